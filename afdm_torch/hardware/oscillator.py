"""What else a cheap radio does to the signal. Each setting is a number or a range [low, high]."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.core.seeding import normal
from afdm_torch.hardware.impairment import Impairment, Setting, Stage, check_setting
from afdm_torch.hardware.state import Hardware
from afdm_torch.phy.samples import phasor


@dataclass(frozen=True, repr=False)
class CarrierOffset(Impairment):
    """A residual frequency offset in subcarrier spacings, with the sign of the Doppler shifts."""

    offset: Setting = 0.02
    stage = Stage.BEFORE_RX_MIXER
    commutes = True

    def __post_init__(self) -> None:
        vars(self).update(offset=check_setting("offset", self.offset, -100, 100))

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        time = torch.arange(size - samples.shape[-1], size, dtype=drawn.dtype, device=drawn.device)
        return samples * phasor(time * (-2 * math.pi * self.setting("offset", drawn) / size))

    def reveal(self, hardware: Hardware, drawn: Tensor, size: int) -> Hardware:
        offset = hardware.carrier_offset + self.setting("offset", drawn)
        return replace(hardware, carrier_offset=offset)


@dataclass(frozen=True, repr=False)
class PhaseNoise(Impairment):
    """A free-running oscillator with a 3 dB `linewidth` in subcarrier spacings.

    The phase walks from 0 at the frame's first sample: a common phase is part of the channel.
    """

    linewidth: Setting = 0.001
    stage = Stage.BEFORE_RX_MIXER
    commutes = True

    def __post_init__(self) -> None:
        vars(self).update(linewidth=check_setting("linewidth", self.linewidth, 0, 100))

    def draw(self, frames: int, length: int, generator: torch.Generator) -> Tensor:
        walk = pad(normal(frames, length - 1, generator=generator).cumsum(-1), (1, 0))
        return torch.cat([super().draw(frames, length, generator), walk], -1)

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        return samples * phasor(self._phase(drawn, size)[..., -samples.shape[-1] :])

    def reveal(self, hardware: Hardware, drawn: Tensor, size: int) -> Hardware:
        return replace(hardware, phase=hardware.phase + self._phase(drawn, size)[..., -size:])

    def _phase(self, drawn: Tensor, size: int) -> Tensor:
        step = (2 * math.pi * self.setting("linewidth", drawn) / size) ** 0.5
        return (drawn - drawn[..., -size, None]) * step
