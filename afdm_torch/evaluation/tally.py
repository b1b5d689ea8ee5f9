"""Error counts, their confidence intervals, and the rule that ends a point."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from afdm_torch.core.errors import check_field, check_flag, check_integer, check_number

MAX_FRAMES = 10**12
_TAIL = 0.025  # each side of a 95% interval
T = TypeVar("T")


@dataclass(frozen=True)
class Sums:
    """Named sums and maxima over some frames, for a metric or a pair of receivers."""

    frames: int = 0
    totals: Mapping[str, float] = field(default_factory=dict)
    peaks: Mapping[str, float] = field(default_factory=dict)

    def __add__(self, other: Sums) -> Sums:
        return Sums(
            self.frames + other.frames,
            _merged(self.totals, other.totals, operator.add),
            _merged(self.peaks, other.peaks, max),
        )


@dataclass(frozen=True)
class Tally:
    """Sums over frames, from which the BER and its interval follow."""

    frames: int = 0
    bits: int = 0
    bit_errors: int = 0
    squared_errors: int = 0
    """The sum of each frame's error count squared."""
    worst_frame: int = 0
    frame_errors: int = 0
    cross_entropy: float = 0.0
    """The sum of each frame's mean, in bits."""
    seconds: float = 0.0
    extras: Mapping[str, Sums] = field(default_factory=dict)
    """Of the metrics and the reference, where they were asked for."""
    wrong_llrs: int = 0
    """The LLRs of the wrong sign, ahead of any decoder. Runs before version 4 counted none."""
    squared_wrong_llrs: int = 0
    predicted_errors: float = 0.0
    """The sum of the error probabilities that those frames' LLRs state."""
    sequences: Sums = field(default_factory=Sums)
    """Where there are any, they are the units of `squared_errors` and `worst_frame`."""

    @classmethod
    def count(
        cls, errors: np.ndarray, bits: int, cross_entropy: float = 0.0, seconds: float = 0.0
    ) -> Tally:
        """Count from how many of its `bits` each frame has wrong."""
        return cls(
            len(errors),
            len(errors) * bits,
            int(errors.sum()),
            int(errors @ errors),
            int(errors.max()),
            int((errors > 0).sum()),
            cross_entropy,
            seconds,
        )

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any]) -> Tally:
        """The inverse of `dataclasses.asdict`."""
        extras = {key: Sums(**sums) for key, sums in stored.get("extras", {}).items()}
        return replace(cls(**stored), extras=extras, sequences=Sums(**stored.get("sequences", {})))

    def __add__(self, other: Tally) -> Tally:
        sums = {
            key: one + getattr(other, key) for key, one in vars(self).items() if key != "extras"
        }
        sums["worst_frame"] = max(self.worst_frame, other.worst_frame)
        return Tally(**sums, extras=_merged(self.extras, other.extras, operator.add))

    @property
    def counted(self) -> int:
        """The frames, less those of preambles and warm-ups."""
        return self.frames - int(self.sequences.totals.get("uncounted", 0))

    def extra(self, key: str) -> Sums:
        """One of the extras, which has no frames if it was never counted."""
        return self.extras.get(key, Sums())

    def without(self, key: str) -> Tally:
        """Less one of the extras."""
        return replace(self, extras={name: one for name, one in self.extras.items() if name != key})

    def llr_calibration(self) -> tuple[float | None, float]:
        """The errors over those that the LLRs predict; and its lower end, at 2.5 deviations."""
        if not self.predicted_errors:
            return None, 0.0
        lowest = self.wrong_llrs - 2.5 * math.sqrt(self.squared_wrong_llrs)
        return self.wrong_llrs / self.predicted_errors, lowest / self.predicted_errors

    def ber_interval(self) -> tuple[float, float]:
        """The 95% gamma interval of Fay and Feuer (1997), with frames or sequences as the units.

        Errors cluster in faded frames. The upper end therefore allows for one more bad frame: as
        bad as the worst so far or, while few have failed, a share of a frame lost outright.
        """
        from scipy.special import gammaincinv

        def quantile(mean: float, variance: float, probability: float) -> float:
            return gammaincinv(mean**2 / variance, probability) * variance / mean / self.bits

        total, frames = self.bit_errors, self.sequences.frames or self.frames
        # Dividing by frames + 1 keeps a spread when the few frames so far happen to agree.
        spread = self.squared_errors - total**2 / (frames + 1)
        unseen = max(self.worst_frame, self.bits / frames / 2 / (1 + self.frame_errors))
        low = quantile(total, spread, _TAIL) if total else 0.0
        return float(low), min(float(quantile(total + unseen, spread + unseen**2, 1 - _TAIL)), 1.0)

    def bler_interval(self) -> tuple[float, float]:
        """The 95% Clopper–Pearson interval of the share of frames with an error."""
        from scipy.special import betaincinv

        if count := self.sequences.frames:  # Lost frames come together, as wrong bits do.
            squared, worst = self.sequences.totals["squared_lost"], self.sequences.peaks["lost"]
            lost = (self.frame_errors, int(squared), int(worst) or self.frames // count)
            return Tally(count, self.frames, *lost, self.frame_errors).ber_interval()
        wrong, right = self.frame_errors, self.frames - self.frame_errors
        return (
            float(betaincinv(wrong, right + 1, _TAIL)) if wrong else 0.0,
            float(betaincinv(wrong + 1, right, 1 - _TAIL)) if right else 1.0,
        )


@dataclass(frozen=True)
class StopRule:
    """When a point ends: once its BER is precise enough, or at the cap.

    Args:
        min_frames: From so many frames on, the rule is checked after each batch.
        max_frames: The cap.
        precision: The most that half the BER's interval may be, over the BER. 0 runs to the cap.
        skip_after_no_errors: Whether a receiver skips the SNRs above one where it made no error.

    >>> StopRule(max_frames=1e6, precision=0.1).max_frames
    1000000
    """

    min_frames: int = 4096
    max_frames: int = 200_000
    precision: float = 0.05
    skip_after_no_errors: bool = False

    def __post_init__(self) -> None:
        check_field(self, "min_frames", check_integer, 0, MAX_FRAMES)
        check_field(self, "max_frames", check_integer, 1, MAX_FRAMES)
        check_field(self, "precision", check_number, 0, 10)
        check_flag("skip_after_no_errors", self.skip_after_no_errors)

    def is_precise(self, tally: Tally) -> bool:
        """Whether these counts end a point ahead of the cap."""
        if tally.frames < min(self.min_frames, self.max_frames) or not tally.bit_errors:
            return False
        low, high = tally.ber_interval() if self.precision else (0, math.inf)
        return (high - low) / 2 <= self.precision * tally.bit_errors / tally.bits


def _merged(
    first: Mapping[str, T], second: Mapping[str, T], combine: Callable[[T, T], T]
) -> dict[str, T]:
    shared = {key: combine(value, second[key]) for key, value in first.items() if key in second}
    return {**first, **second, **shared}
