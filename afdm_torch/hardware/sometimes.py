"""An impairment that only some frames have."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from afdm_torch.core.errors import check_number, under_key
from afdm_torch.core.seeding import uniform
from afdm_torch.core.tensors import map_tensors, tensors_in
from afdm_torch.hardware.course import Course
from afdm_torch.hardware.impairment import Impairment, check_impairment
from afdm_torch.hardware.state import Hardware


class Sometimes(Impairment):
    """An impairment that only some frames have.

    Args:
        impairment: What those frames suffer.
        probability: That a frame has it.

    >>> from afdm_torch import DCOffset
    >>> Sometimes(DCOffset(-20), 0.35)
    DCOffset(level_db=-20) in 35% of the frames
    """

    def __init__(self, impairment: Impairment, probability: float) -> None:
        super().__init__()
        with under_key("impairment"):
            check_impairment(impairment)
        self.impairment = impairment
        self.probability = check_number("probability", probability, 0, 1)
        self.stage, self.is_unmodelled = impairment.stage, impairment.is_unmodelled
        self.drawn_for, self.lasts = impairment.drawn_for, impairment.lasts

    def draw(self, frames: int, length: int, generator: torch.Generator) -> Any:
        """Whether each frame has it, `[frames, 1]`, and what it draws for all of them."""
        is_present = uniform(frames, 1, generator=generator) < self.probability
        return is_present, self.impairment.draw(frames, length, generator)

    def draw_in_sequences(
        self, course: Course, frames: int, length: int, generator: torch.Generator
    ) -> Any:
        is_present = uniform(frames, 1, generator=generator) < self.probability
        is_present = course.lasting(is_present, is_present) if self.lasts else is_present
        return is_present, self.impairment.draw_in_sequences(course, frames, length, generator)

    def forward(self, samples: Tensor, drawn: Any, size: int) -> Tensor:
        is_present, own = drawn
        return torch.where(is_present, self.impairment(samples, own, size), samples)

    def reveal(self, hardware: Hardware, drawn: Any, size: int) -> Hardware | None:
        is_present, own = drawn
        told = self.impairment.reveal(hardware, own, size)
        if told is None or len(told.devices) > len(hardware.devices):
            return None
        without = iter(tensors_in(hardware))
        mixed = map_tensors(
            lambda part: torch.where(is_present, part, next(without)), replace(told, devices=())
        )
        return replace(mixed, devices=hardware.devices)

    def for_training(self) -> Impairment:
        inner = self.impairment.for_training()
        return self if inner is self.impairment else Sometimes(inner, self.probability)

    def describe(self) -> dict[str, Any]:
        return self.impairment.describe() | {"probability": self.probability}

    def __repr__(self) -> str:
        return f"{self.impairment!r} in {100 * self.probability:g}% of the frames"
