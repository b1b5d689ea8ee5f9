"""The analogue-to-digital converter."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from afdm_torch.core.errors import check_field, check_integer
from afdm_torch.hardware.impairment import Impairment, Range, Setting, Stage, check_setting
from afdm_torch.hardware.state import Hardware
from afdm_torch.phy.samples import (
    mean_energy,
)


@dataclass(frozen=True, repr=False)
class ADC(Impairment):
    """A uniform mid-rise converter on each of I and Q, behind an ideal gain control (AGC).

    The gain is set for each frame, and divided out again. The gradient is that of the clipping
    alone, since that of rounding is 0.

    Args:
        bits: The resolution. A number, or a range whose draws are rounded.
        headroom_db: The full scale over the RMS value of one branch, in dB. A number or a range.

    >>> ADC(1, 0)(torch.tensor([1 - 1j, -1 + 1j]), torch.zeros(0), 2)
    tensor([ 0.5000-0.5000j, -0.5000+0.5000j])
    """

    bits: Setting = 8
    headroom_db: Setting = 12.0
    stage = Stage.AFTER_RX_MIXER
    lasts = True

    def __post_init__(self) -> None:
        check_field(self, "bits", check_setting, 1, 20)
        if not isinstance(self.bits, Range):
            check_field(self, "bits", check_integer, 1, 20)
        check_field(self, "headroom_db", check_setting, -20, 60)

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        step, top = self._levels(drawn)
        rms = (mean_energy(samples[..., -size:]) / 2).clamp_min(1e-30).sqrt()
        branches = []
        for branch in (samples.real, samples.imag):
            clipped = (branch / rms).clamp(-top, top)
            rounded = (torch.floor(clipped / step) + 0.5) * step
            branches.append(rms * (clipped + (rounded - clipped).detach()))
        return torch.complex(*branches)

    def reveal(self, hardware: Hardware, drawn: Tensor, size: int) -> Hardware:
        step, top = self._levels(drawn)
        # The error of a Gaussian branch: within the range, and beyond the last level.
        outside = torch.erfc(top / math.sqrt(2))
        clipping = (1 + top**2) * outside - top * math.sqrt(2 / math.pi) * torch.exp(-(top**2) / 2)
        error = (1 - outside) * step**2 / 12 + clipping.clamp_min(0)
        return replace(hardware, converter_noise=hardware.converter_noise + error)

    def _levels(self, drawn: Tensor) -> tuple[Tensor, Tensor]:
        """The step and the last level, over the RMS value."""
        zero = drawn.new_zeros(())
        full_scale = 10 ** ((zero + self.setting("headroom_db", drawn)) / 20)
        step = full_scale / 2 ** ((zero + self.setting("bits", drawn)).round() - 1)
        return step, full_scale - step / 2
