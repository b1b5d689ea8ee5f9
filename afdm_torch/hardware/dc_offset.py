"""The DC offset that a receiver's oscillator leaks into its output."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from afdm_torch.core.seeding import uniform
from afdm_torch.hardware.impairment import Impairment, Setting, Stage, check_setting
from afdm_torch.hardware.state import Hardware
from afdm_torch.phy.samples import phasor


@dataclass(frozen=True, repr=False)
class DCOffset(Impairment):
    """The receiver's oscillator leakage, `level_db` from unit power, at a random phase."""

    level_db: Setting = -30.0
    stage = Stage.AFTER_RX_MIXER

    def __post_init__(self) -> None:
        vars(self).update(level_db=check_setting("level_db", self.level_db, -200, 40))

    def draw(self, frames: int, length: int, generator: torch.Generator) -> Tensor:
        angle = 2 * math.pi * uniform(frames, 1, generator=generator)
        return torch.cat([super().draw(frames, length, generator), angle], -1)

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        return samples + 10 ** (self.setting("level_db", drawn) / 20) * phasor(drawn[..., -1:])

    def reveal(self, hardware: Hardware, drawn: Tensor, size: int) -> Hardware:
        return replace(hardware, dc=self(hardware.dc, drawn, size))
