"""Runs of frames that share their radios."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.core.errors import InputError, check_field, check_integer, check_number
from afdm_torch.core.seeding import uniform
from afdm_torch.hardware.course import Course

_MOST_FRAMES = 4096


@dataclass(frozen=True)
class Places:
    """Where each frame of a flat batch lies in its sequence, `[frames]`.

    Args:
        index: From 0. The frames of a sequence follow each other.
        is_preamble: Whether a receiver that remembers may know its bits.
        is_counted: Whether its errors count.

    >>> Sequences(2, warm_up=1).places(4).is_counted
    tensor([False,  True, False,  True])
    """

    index: Tensor
    is_preamble: Tensor
    is_counted: Tensor

    @classmethod
    def of(cls, numbers: Tensor, warm_up: int = 0, preamble: int = 0) -> Places:
        """From the number of each frame's sequence. A new one begins wherever that changes."""
        lengths = numbers.unique_consecutive(return_counts=True)[1]
        starts = (lengths.cumsum(0) - lengths).repeat_interleave(lengths)
        index = torch.arange(len(numbers), device=numbers.device) - starts
        return cls(index, index < preamble, index >= max(warm_up, preamble))

    @property
    def sequence(self) -> Tensor:
        """The number of each frame's sequence in the batch, from 0."""
        return (self.index == 0).cumsum(0) - 1


@dataclass(frozen=True)
class Sequences:
    """Runs of frames that share their mixers, and each impairment that `lasts`.

    The channel, the noise, the phase noise and interference are new in each frame.

    Args:
        frames: How many a sequence has.
        drift: The correlation time in frames, with which each lasting setting wanders over its
            range. Without it, they stay as they are.
        jump: The probability, in each frame, that the radios are replaced without notice.
        warm_up: The first so many frames are detected, but not counted.
        preamble: A receiver that remembers may know the bits of the first so many frames. They are
            not counted, and their energy and time are overhead.

    >>> from afdm_torch import Link, Radios, seeded_generator
    >>> link = Link(radios=Radios.random(), sequence=Sequences(2))
    >>> images = link.draw(4, seeded_generator(0)).rx.image[:, 0]
    >>> (images[1:] == images[:-1]).tolist()
    [True, False, True]
    """

    frames: int = 16
    drift: float | None = None
    jump: float = 0.0
    warm_up: int = 0
    preamble: int = 0

    def __post_init__(self) -> None:
        check_field(self, "frames", check_integer, 1, _MOST_FRAMES)
        if self.drift is not None:
            check_field(self, "drift", check_number, 1e-2, 1e12)
        check_field(self, "jump", check_number, 0, 1)
        for key in ("warm_up", "preamble"):
            check_field(self, key, check_integer, 0, _MOST_FRAMES)
            if getattr(self, key) >= self.frames:
                raise InputError(f"leaves none of a sequence's {self.frames} frames to count", key)

    def places(self, frames: int) -> Places:
        """Those of a batch, whose last sequence may be cut short."""
        return Places.of(torch.arange(frames) // self.frames, self.warm_up, self.preamble)

    def check_words(self, frames_per_word: int) -> None:
        """Refuse a code whose words would straddle two sequences, or the start of the count."""
        for key in ("frames", "warm_up", "preamble"):
            if getattr(self, key) % frames_per_word:
                raise InputError(f"must be a multiple of code.frames, {frames_per_word}", key)

    def course(self, frames: int, generator: torch.Generator) -> Course:
        """Draw the jumps of a batch."""
        jumps = uniform(frames, generator=generator) < self.jump
        correlation = 1.0 if self.drift is None else math.exp(-1 / self.drift)
        return Course(jumps | (self.places(frames).index == 0), self.frames, correlation)

    def summary(self) -> str:
        """One line for people."""
        details = {
            f"a correlation time of {self.drift or 0:g} frames": self.drift,
            f"a jump in {100 * self.jump:g}% of the frames": self.jump,
            f"a preamble of {self.preamble}": self.preamble,
            f"counted from frame {self.warm_up + 1}": self.warm_up > self.preamble,
        }
        stated = (text for text, is_set in details.items() if is_set)
        return ", ".join([f"sequences of {self.frames} frames that share their radios", *stated])
