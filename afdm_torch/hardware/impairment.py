"""The contract of an impairment: what else a radio does to the signal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import is_dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from afdm_torch.core.describing import settings_of
from afdm_torch.core.errors import InputError, check_kind, check_number
from afdm_torch.core.rebuilding import Rebuildable
from afdm_torch.core.seeding import uniform
from afdm_torch.core.tensors import FullPrecisionModule
from afdm_torch.hardware.course import Course
from afdm_torch.hardware.state import Hardware


class Stage(IntEnum):
    """Where an impairment acts, in the order that the signal meets them.

    >>> Stage.AFTER_TX_MIXER < Stage.BEFORE_RX_MIXER
    True
    """

    BEFORE_TX_MIXER = -1
    AFTER_TX_MIXER = 0
    BEFORE_RX_MIXER = 1
    """Behind the channel and the noise."""
    AFTER_RX_MIXER = 2


class Range(NamedTuple):
    """A setting that is drawn anew for each frame, uniformly.

    Args:
        low: The lower end, in the setting's unit.
        high: The upper end.

    >>> from afdm_torch import RappAmplifier
    >>> RappAmplifier(backoff_db=[3, 7]).backoff_db
    Range(low=3.0, high=7.0)
    """

    low: float
    high: float


Setting = float | Sequence[float]


def check_setting(
    key: str, value: Setting, low: float = -1e12, high: float = 1e12
) -> float | Range:
    """Check an impairment's setting, and raise `InputError` if it is out of bounds.

    Args:
        key: Its name, for the error.
        value: A number, or a range [low, high].
        low: The least that is allowed.
        high: The most that is allowed.

    Returns:
        The number as a float, or the two as a `Range`.

    >>> check_setting("backoff_db", [3, 7])
    Range(low=3.0, high=7.0)
    """
    if not isinstance(value, Sequence) or isinstance(value, str):
        return check_number(key, value, low, high)
    ends = [check_number(key, end, low, high) for end in value]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"must be a number or a range [low, high], got {list(value)}", key)
    return Range(*ends)


class Impairment(FullPrecisionModule, Rebuildable):
    """A distortion of the samples, with its randomness drawn apart from applying it.

    A subclass sets `stage` and implements `forward`, and `draw` if it is random. It may have an
    ordinary `__init__` and parameters, or be a frozen dataclass. Impairments of one stage act in
    the order in which a link lists them.

    >>> from afdm_torch import CarrierOffset
    >>> CarrierOffset([-0.1, 0.1]).draw(5, 64, torch.Generator()).shape  # one for each frame
    torch.Size([5, 1])
    """

    stage: Stage
    """Where in the chain it acts."""
    commutes = False
    """Whether it only turns the phase, so that its order among others that do is immaterial."""
    is_unmodelled = False
    """Whether it is left to a `Suppressor`. `RobustGenie` is told what those change in all."""
    drawn_for = "antenna"
    """With several antennas, it is drawn for each `antenna`, `oscillator` or `frame`."""
    lasts = False
    """Whether the frames of a sequence share what it draws, as they share their radios."""

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        impairment = super().__new__(cls, *arguments, **keywords)
        nn.Module.__init__(impairment)  # which the `__init__` of a dataclass does not call
        if is_dataclass(cls) and cls.__setattr__.__module__ != __name__:
            _unfreeze_mode(cls)
        return impairment

    def draw(self, frames: int, length: int, generator: torch.Generator) -> Tensor:
        """Draw what varies, `[frames, ...]`, for `length` samples with their prefix.

        By default that is one column for each attribute that is a `Range`. A subclass with
        ranges puts its own draws behind these columns.
        """
        ends = torch.tensor(list(self._ranges().values()), dtype=torch.float32).view(-1, 2)
        return torch.lerp(ends[:, 0], ends[:, 1], uniform(frames, len(ends), generator=generator))

    def draw_in_sequences(
        self, course: Course, frames: int, length: int, generator: torch.Generator
    ) -> Any:
        """`draw`, for frames in sequences. Override it if only a part of the draw lasts."""
        if not self.lasts:
            return self.draw(frames, length, generator)
        return course.follow(
            lambda rows, source: self.draw(rows, length, source), frames, generator
        )

    def setting(self, name: str, drawn: Tensor) -> Any:
        """The attribute `name`; if it is a `Range`, each frame's value, `[..., 1]`."""
        ranges = list(self._ranges())
        return drawn[..., ranges.index(name), None] if name in ranges else getattr(self, name)

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        """Distort samples, and return them in the same shape.

        Args:
            samples: Complex, with any prefix, `[frames, length]`.
            drawn: What `draw` gave for these frames.
            size: N. The last N samples are the frame.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement forward")

    def reveal(self, hardware: Hardware, drawn: Tensor, size: int) -> Hardware | None:
        """Add this impairment, as `drawn` for frames of `size` samples, to what a genie is told.

        By default it cannot be, and the result is None.
        """
        return None

    def for_training(self) -> Impairment:
        """What training and calibration see of it: itself, unless it holds data back for tests."""
        return self

    def describe(self) -> dict[str, Any]:
        """The settings, as plain values: by default the public attributes."""
        return {"name": type(self).__name__} | settings_of(self)

    def train(self, mode: bool = True) -> Self:
        """As for any module, also in a frozen dataclass."""
        return super().train(mode)

    def __repr__(self) -> str:
        numbers = {k: v for k, v in settings_of(self).items() if isinstance(v, int | float)}
        listed = (f"{key}={value:g}" for key, value in numbers.items())
        ranges = (f"{key}={list(ends)}" for key, ends in self._ranges().items())
        return f"{type(self).__name__}({', '.join([*listed, *ranges])})"

    def _ranges(self) -> dict[str, Range]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Range)}


def check_impairment(impairment: Impairment) -> None:
    """Refuse one that has no place in the chain, or that torch cannot hold."""
    name = type(check_kind("", impairment, Impairment, "RappAmplifier()")).__name__
    if not isinstance(getattr(impairment, "stage", None), Stage):
        raise InputError(f"{name} must set stage, as in Stage.AFTER_TX_MIXER")
    if type(impairment).__hash__ is None:
        raise InputError(f"{name} is a dataclass, so it must be frozen")


def _unfreeze_mode(kind: Any) -> None:
    """Let torch and Lightning assign to a frozen dataclass's `training`."""
    frozen = kind.__setattr__

    def assign(self: Impairment, name: str, value: Any) -> None:
        (object.__setattr__ if name == "training" else frozen)(self, name, value)

    kind.__setattr__ = assign
