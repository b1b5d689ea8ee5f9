"""The DC offset that a receiver's oscillator leaks into its output."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from afdm_torch.core.accelerators import numbers
from afdm_torch.core.errors import check_field
from afdm_torch.core.seeding import uniform
from afdm_torch.hardware.device import Device
from afdm_torch.hardware.impairment import Impairment, Setting, Stage, check_setting
from afdm_torch.hardware.piece import Piece
from afdm_torch.hardware.state import Hardware
from afdm_torch.phy.samples import (
    mean_energy,
    phasor,
)

_SPREAD = 0.08  # of the prior, on which trained weights rely


@dataclass(frozen=True, repr=False)
class DCOffset(Impairment):
    """The receiver's oscillator leakage: a constant at a random phase, behind the Rx mixer.

    Args:
        level_db: Its power over unit power, in dB. A number or a range.

    >>> offset = DCOffset(-20)
    >>> offset(torch.zeros(1, 2), offset.draw(1, 2, torch.Generator()), 2).abs()
    tensor([[0.1000, 0.1000]])
    """

    level_db: Setting = -30.0
    stage = Stage.AFTER_RX_MIXER
    lasts = True

    def __post_init__(self) -> None:
        check_field(self, "level_db", check_setting, -200, 40)

    def draw(self, frames: int, length: int, generator: torch.Generator) -> Tensor:
        angle = 2 * math.pi * uniform(frames, 1, generator=generator)
        return torch.cat([super().draw(frames, length, generator), angle], -1)

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        return samples + 10 ** (self.setting("level_db", drawn) / 20) * phasor(drawn[..., -1:])

    def reveal(self, hardware: Hardware, drawn: Tensor, size: int) -> Hardware:
        return replace(hardware, dc=self(hardware.dc, drawn, size))


@dataclass(frozen=True)
class DCPiece(Piece):
    """A DC offset, `[..., 1]`."""

    level: Tensor

    def __call__(self, samples: Tensor) -> Tensor:
        return samples + self.level

    def undo(self, stream: Tensor) -> Tensor:
        return stream - self.level

    def refer_to_input(self, changes: Tensor, output: Tensor) -> Tensor:
        return changes


class UnknownDC(Device):
    """The real and the imaginary part of a DC offset."""

    stage, unknowns = Stage.AFTER_RX_MIXER, 2

    def at(self, values: Tensor, size: int) -> DCPiece:
        return DCPiece(_SPREAD * torch.complex(values[..., :1], values[..., 1:]))

    def sensitivities(self, piece: Piece, entering: Tensor) -> Tensor:
        axes = numbers(((_SPREAD,), (1j * _SPREAD,)), entering)
        return axes.expand(*entering.shape[:-1], 2, entering.shape[-1])

    def first_guess(self, mean: Tensor, spread: Tensor, leaving: Tensor, is_proper: bool) -> Tensor:
        variance = (_SPREAD * spread).square()
        weight = variance / (variance + mean_energy(leaving) / (2 * leaving.shape[-1]))
        return torch.lerp(mean, torch.view_as_real(leaving.mean(-1)) / _SPREAD, weight)

    def reveal(self, hardware: Hardware, drawn: Tensor, size: int) -> Hardware:
        return replace(hardware, dc=self.at(drawn, size).level)
