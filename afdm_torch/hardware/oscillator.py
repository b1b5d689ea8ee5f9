"""The oscillators: carrier offset and phase noise, and their unknowns."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.core.errors import check_field
from afdm_torch.core.seeding import normal
from afdm_torch.core.tensors import computed_once, constant, real_type
from afdm_torch.hardware.device import Device, Modulated, products_of
from afdm_torch.hardware.impairment import Impairment, Setting, Stage, check_setting
from afdm_torch.hardware.piece import Piece
from afdm_torch.hardware.state import Hardware
from afdm_torch.phy.samples import (
    phasor,
)

# Trained weights rely on this prior.
_OFFSET_SPREAD, _LINEWIDTH, _PHASE_TERMS = 0.06, 0.01, 24


def offset_phasor(offset: Tensor, size: int) -> Tensor:
    """e^(−j2πνn/N) over a frame, for offsets ν, `[..., 1]`."""
    return phasor(offset * torch.arange(size).to(offset) * (-2 * math.pi / size))


@dataclass(frozen=True, repr=False)
class CarrierOffset(Impairment):
    r"""A residual carrier frequency offset (CFO), with the sign of the Doppler shifts.

    .. math::
        z[n] \mapsto z[n] e^{-j 2 \pi \nu n / N}

    Args:
        offset: ν, in subcarrier spacings. A number or a range.

    >>> CarrierOffset(0.25)(torch.ones(2) + 0j, torch.zeros(0), 2).angle().rad2deg().round()[1]
    tensor(-45.)
    """

    offset: Setting = 0.02
    stage, lasts = Stage.BEFORE_RX_MIXER, True
    commutes, drawn_for = True, "oscillator"

    def __post_init__(self) -> None:
        check_field(self, "offset", check_setting, -100, 100)

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        time = torch.arange(size - samples.shape[-1], size, dtype=drawn.dtype, device=drawn.device)
        return samples * phasor(time * (-2 * math.pi * self.setting("offset", drawn) / size))

    def reveal(self, hardware: Hardware, drawn: Tensor, size: int) -> Hardware:
        offset = hardware.carrier_offset + self.setting("offset", drawn)
        return replace(hardware, carrier_offset=offset)


@dataclass(frozen=True, repr=False)
class PhaseNoise(Impairment):
    r"""The Wiener phase noise of a free-running oscillator.

    .. math::
        z[n] \mapsto z[n] e^{j \varphi[n]}, \quad
        \varphi[n] - \varphi[n - 1] \sim \mathcal{N}(0, 2 \pi \beta / N)

    The phase walks from 0 at the frame's first sample: a common phase is part of the channel.

    Args:
        linewidth: The 3 dB linewidth β, in subcarrier spacings. A number or a range.

    >>> noise = PhaseNoise(0.01)
    >>> noise(torch.ones(1, 8) + 0j, noise.draw(1, 8, torch.Generator()), 8)[0, 0]
    tensor(1.+0.j)
    """

    linewidth: Setting = 0.001
    stage = Stage.BEFORE_RX_MIXER
    commutes, drawn_for = True, "oscillator"

    def __post_init__(self) -> None:
        check_field(self, "linewidth", check_setting, 0, 100)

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


@dataclass(frozen=True)
class OscillatorPiece(Piece):
    """A phase for each sample of the frame."""

    angle: Tensor

    def __call__(self, samples: Tensor) -> Tensor:
        return samples * self._back.conj()

    def undo(self, stream: Tensor) -> Tensor:
        return stream[..., -self.angle.shape[-1] :] * self._back

    def refer_to_input(self, changes: Tensor, output: Tensor) -> Tensor:
        return changes * self._back[..., None, :]

    @computed_once
    def _back(self) -> Tensor:
        return phasor(-self.angle)


class UnknownOscillator(Device):
    """A carrier offset, and the first Karhunen–Loève terms of a phase that walks from 0."""

    stage, unknowns = Stage.BEFORE_RX_MIXER, 1 + _PHASE_TERMS

    def at(self, values: Tensor, size: int) -> OscillatorPiece:
        return OscillatorPiece(values @ _phase_shapes(size, values.dtype, values.device))

    def sensitivities(self, piece: Piece, entering: Tensor) -> Modulated:
        kind = entering.shape[-1], real_type(entering.dtype), entering.device
        return Modulated(1j * entering, _phase_shapes(*kind), _phase_pairs(*kind))

    def reveal(self, hardware: Hardware, drawn: Tensor, size: int) -> Hardware:
        walk = drawn[..., 1:] @ _phase_shapes(size, drawn.dtype, drawn.device)[1:]
        return replace(hardware, phase=walk, carrier_offset=_OFFSET_SPREAD * drawn[..., :1])


@constant
def _phase_shapes(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`[1 + terms, N]`."""
    time = torch.arange(size, dtype=torch.float64) / size
    rates = (torch.arange(_PHASE_TERMS, dtype=torch.float64)[:, None] + 0.5) * math.pi
    walk = math.sqrt(4 * math.pi * _LINEWIDTH) * torch.sin(rates * time) / rates
    return torch.cat([-2 * math.pi * _OFFSET_SPREAD * time[None], walk]).to(device, dtype)


@constant
def _phase_pairs(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return products_of(_phase_shapes(size, dtype, device))
