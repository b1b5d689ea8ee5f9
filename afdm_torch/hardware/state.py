"""A frame's hardware beside the mixers: what a genie is told, and what a receiver finds."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.phy.samples import interpolate, magnitude

# Files of frames and trained weights rely on this grid.
CURVE_KNOTS = 41
_MIDDLE, _LAST_PLACE = 2.0, 0.8


@dataclass(frozen=True)
class Hardware:
    r"""A frame's PA, oscillators, DC offset and ADC, as a genie is told or a receiver finds them.

    With u the samples behind the Tx mixer, and M the Rx mixer,

    .. math::
        r = M\left( e^{j \varphi} (H g(|u|) u + w) \right) + d

    Args:
        gain_curve: The PA's complex gain g at `curve_amplitudes()`, `[..., 41]`.
        phase: The oscillators' phase in radians, without the CFO, `[..., N]`.
        carrier_offset: The CFO in subcarrier spacings, with the sign of the Doppler shifts,
            `[..., 1]`.
        dc: The DC offset d, `[..., 1]`.
        converter_noise: The ADC's error over the received power, `[..., 1]`.
        devices: Each `Device` of your own, with the values of its unknowns, `[..., unknowns]`.

    >>> Hardware.ideal(torch.zeros(8, dtype=torch.complex64)).amplify(torch.tensor([3 + 4j]))
    tensor([3.+4.j])
    """

    gain_curve: Tensor
    phase: Tensor
    carrier_offset: Tensor
    dc: Tensor
    converter_noise: Tensor
    devices: tuple[tuple[Any, Tensor], ...] = ()

    @classmethod
    def ideal(cls, like: Tensor) -> Hardware:
        """Hardware that changes nothing, for the complex samples `like`, `[..., N]`."""
        zero = torch.zeros_like(like[..., :1])
        curve = like.new_ones(*like.shape[:-1], CURVE_KNOTS)
        return cls(curve, torch.zeros_like(like.real), zero.real, zero, zero.real)

    @staticmethod
    def curve_amplitudes() -> Tensor:
        """The gain curve's 41 amplitudes, in float64: 0 to 8, closest around unit power."""
        place = torch.linspace(0, _LAST_PLACE, CURVE_KNOTS, dtype=torch.float64)
        return (_MIDDLE * place / (1 - place)).clamp_min(0.01)

    def amplify(self, samples: Tensor) -> Tensor:
        """Put `[..., N]` samples through the amplifier."""
        return samples * interpolate(self.gain_curve, curve_place(magnitude(samples)))

    def rotation(self) -> Tensor:
        """φ, the phase with the CFO, in radians, `[..., N]`."""
        size = self.phase.shape[-1]
        time = torch.arange(size, dtype=self.phase.dtype, device=self.phase.device)
        return self.phase - self.carrier_offset * time * (2 * math.pi / size)


@fused
def curve_place(amplitude: Tensor) -> Tensor:
    """Where an amplitude lies along a gain curve, from 0 to 1."""
    return amplitude / (amplitude + _MIDDLE) / _LAST_PLACE
