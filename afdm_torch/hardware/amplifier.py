"""Power amplifiers without memory. Each setting is a number or a range [low, high]."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

from afdm_torch.hardware.impairment import Impairment, Setting, Stage, check_setting
from afdm_torch.hardware.state import Hardware
from afdm_torch.phy.samples import energy, phasor


class Amplifier(Impairment):
    """Behind the Tx mixer, a complex gain that depends on each sample's amplitude alone.

    A subclass implements `forward`. A genie can be told about any such curve.
    """

    stage = Stage.AFTER_TX_MIXER

    def reveal(self, hardware: Hardware, drawn: Tensor, size: int) -> Hardware:
        amplitudes = Hardware.curve_amplitudes().to(hardware.phase)
        output = self(hardware.gain_curve * amplitudes, drawn, len(amplitudes))
        return replace(hardware, gain_curve=output / amplitudes)


@dataclass(frozen=True, repr=False)
class RappAmplifier(Amplifier):
    """z / (1 + (|z|/A)^(2p))^(1/2p), which saturates `backoff_db` above unit power.

    >>> import torch
    >>> RappAmplifier(backoff_db=0)(torch.tensor([100 + 0j]), torch.zeros(0), 1).abs().round()
    tensor([1.])
    """

    backoff_db: Setting = 8.0
    smoothness: Setting = 3.0

    def __post_init__(self) -> None:
        vars(self).update(
            backoff_db=check_setting("backoff_db", self.backoff_db, -10, 100),
            smoothness=check_setting("smoothness", self.smoothness, 1, 10),
        )

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        drive = energy(samples) * 10 ** (-self.setting("backoff_db", drawn) / 10)
        smoothness = self.setting("smoothness", drawn)
        return samples * (1 + drive**smoothness) ** (-0.5 / smoothness)


@dataclass(frozen=True, repr=False)
class AMPM(Amplifier):
    """A phase that grows with the power, by Saleh's law: `phase_deg` at unit power, twice at most.

    >>> import torch
    >>> AMPM(10)(torch.tensor([1 + 0j]), torch.zeros(0), 1).angle().rad2deg().round()
    tensor([10.])
    """

    phase_deg: Setting = 5.0

    def __post_init__(self) -> None:
        vars(self).update(phase_deg=check_setting("phase_deg", self.phase_deg, -90, 90))

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        power = energy(samples)
        return samples * phasor(
            self.setting("phase_deg", drawn) * math.radians(2) * power / (1 + power)
        )
