"""An impairment that differs from antenna to antenna."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from afdm_torch.core.errors import InputError, under_key
from afdm_torch.core.tensors import map_tensors, tensors_in
from afdm_torch.hardware.course import Course
from afdm_torch.hardware.device import Device
from afdm_torch.hardware.impairment import Impairment, check_impairment
from afdm_torch.hardware.state import Hardware


class PerAntenna(Impairment):
    """An impairment that differs between the antennas of an end.

    Args:
        impairments: One for each antenna, all at one stage.

    >>> from afdm_torch import DCOffset
    >>> PerAntenna([DCOffset(-20), DCOffset(-30)])
    DCOffset(level_db=-20) | DCOffset(level_db=-30)
    """

    def __init__(self, impairments: Sequence[Impairment]) -> None:
        super().__init__()
        with under_key("impairments"):
            if not isinstance(impairments, Sequence) or not impairments:
                raise InputError("must list one impairment for each antenna")
            for one in impairments:
                check_impairment(one)
            if len({(one.stage, one.is_unmodelled) for one in impairments}) > 1:
                raise InputError("must all act at one stage, and be modelled or not alike")
            if any(isinstance(one, Device) for one in impairments):
                raise InputError("cannot hold a Device, which draws each antenna's own unknowns")
        self.impairments: Any = nn.ModuleList(impairments)
        self.stage, self.is_unmodelled = impairments[0].stage, impairments[0].is_unmodelled
        self.lasts = all(one.lasts for one in impairments)

    def draw(self, frames: int, length: int, generator: torch.Generator) -> Any:
        """Each row's antenna, and what all of the impairments draw for it.

        A link hands an impairment each frame's antennas in consecutive rows.
        """
        antenna = torch.arange(frames)[:, None] % len(self.impairments)
        return antenna, *(one.draw(frames, length, generator) for one in self.impairments)

    def draw_in_sequences(
        self, course: Course, frames: int, length: int, generator: torch.Generator
    ) -> Any:
        antenna = torch.arange(frames)[:, None] % len(self.impairments)
        return antenna, *(
            one.draw_in_sequences(course, frames, length, generator) for one in self.impairments
        )

    def forward(self, samples: Tensor, drawn: Any, size: int) -> Tensor:
        antenna, *own = drawn
        return _chosen(
            antenna, [one(samples, own[k], size) for k, one in enumerate(self.impairments)]
        )

    def reveal(self, hardware: Hardware, drawn: Any, size: int) -> Hardware | None:
        antenna, *own = drawn
        told = [one.reveal(hardware, own[k], size) for k, one in enumerate(self.impairments)]
        if not all(told):
            return None
        chosen = _chosen(antenna, [replace(one, devices=()) for one in told])
        return replace(chosen, devices=hardware.devices)

    def for_training(self) -> Impairment:
        inner = [one.for_training() for one in self.impairments]
        is_same = all(ours is theirs for ours, theirs in zip(self.impairments, inner, strict=True))
        return self if is_same else PerAntenna(inner)

    def describe(self) -> dict[str, Any]:
        return {"name": "PerAntenna", "impairments": [one.describe() for one in self.impairments]}

    def __repr__(self) -> str:
        return " | ".join(map(repr, self.impairments))


def _chosen(antenna: Tensor, options: list[Any]) -> Any:
    """From nests of tensors `[rows, ·]`, each row of the nest that its antenna names."""
    stacks = (torch.stack(parts) for parts in zip(*map(tensors_in, options), strict=True))
    return map_tensors(lambda _: next(stacks).take_along_dim(antenna[None], 0)[0], options[0])
