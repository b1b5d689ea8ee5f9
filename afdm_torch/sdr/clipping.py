"""Counting clipped values, also where the converter's range is not the file format's."""

from __future__ import annotations

from collections import Counter

import numpy as np

from afdm_torch.io.formats.recording import Encoding

# A clean tone dwells at its peak too, but at most 2.4 times as long as one level below.
_PILE_UP = 4


class Peaks:
    """The two outermost levels on each side of I and Q, and how often they occur."""

    def __init__(self) -> None:
        # Lows are negated, so that all four sides look for maxima.
        self._levels: dict[tuple[int, int], Counter[float]] = {
            (branch, sign): Counter() for branch in (0, 1) for sign in (-1, 1)
        }
        self._values = 0

    def add(self, chunk: np.ndarray) -> None:
        """Take in I and Q, `[2, n]`."""
        self._values += chunk.size
        for (branch, sign), levels in self._levels.items():
            values = sign * chunk[branch]
            if len(levels) == 2:
                values = values[values >= min(levels)]
            for _ in range(2):
                if values.size:
                    below = values[values < (top := float(values.max()))]
                    levels[top] += values.size - below.size
                    values = below
            for level in sorted(levels)[:-2]:
                del levels[level]

    def bounds(self) -> np.ndarray:
        """Return the lowest and highest value of I and of Q, `[branch, side]`."""
        extremes = [sign * max(levels) for (_, sign), levels in self._levels.items()]
        return np.reshape(extremes, (2, 2))

    def clipped_fraction(self, encoding: Encoding) -> float:
        """Return the share of values at a rail of the format or piled up at an extreme."""
        clipped = 0
        for (_, sign), levels in self._levels.items():
            outer, inner = levels[max(levels)], levels[min(levels)]
            if sign * max(levels) in encoding.rails or outer > _PILE_UP * (inner + 1):
                clipped += outer
        return clipped / self._values
