"""Where the parts of a burst lie, in symbols. All of it belongs to the description's version 1.

pad, chirp, marker, silence, frames, marker, frames, …, marker, pad
"""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

PAD, CHIRP, SILENCE = 16, 1024, 512
_SHORTEST_MARKER, _MARKER_INTERVAL = 256, 2048
# With fewer, a gap in the recording would pass for a drifting clock.
_FEWEST_GROUPS = 4
# Beyond the channel's taps, for the echoes of a mixer's filters.
_SPARE_PREFIX = 2


def chirp() -> np.ndarray:
    """A sweep of the band. An offset only moves its correlation peak, so one search finds it."""
    return np.exp(1j * np.pi * (np.arange(CHIRP) - CHIRP / 2) ** 2 / CHIRP)


@dataclass(frozen=True)
class Layout:
    """The places of `frames` frames of `size` samples, for a channel of `taps` taps."""

    frames: int
    size: int
    taps: int
    marker_seed: str

    @property
    def prefix(self) -> int:
        """The length of each frame's prefix."""
        return self.taps - 1 + _SPARE_PREFIX

    @property
    def marker_length(self) -> int:
        """Long enough to fit twice the taps well."""
        return max(_SHORTEST_MARKER, 16 * self.taps)

    @property
    def silence_start(self) -> int:
        """Where noise and DC are measured."""
        return PAD + CHIRP + self.marker_length

    @cached_property
    def frame_starts(self) -> np.ndarray:
        """The first sample of each frame's prefix."""
        index = np.arange(self.frames)
        markers = index // self._group * self.marker_length
        return self.silence_start + SILENCE + index * (self.prefix + self.size) + markers

    @cached_property
    def marker_starts(self) -> np.ndarray:
        """The first follows the chirp, and each other one a group of frames."""
        lasts = [*range(self._group - 1, self.frames - 1, self._group), self.frames - 1]
        return np.array([PAD + CHIRP, *(self.frame_starts[lasts] + self.prefix + self.size)])

    @property
    def length(self) -> int:
        """Of the whole burst."""
        return int(self.marker_starts[-1]) + self.marker_length + PAD

    def marker(self, index: int, seed: str | None = None) -> np.ndarray:
        """Pseudo-random QPSK, which differs between markers and between bursts."""
        name = f"{seed or self.marker_seed}/{index}"
        octets = hashlib.shake_256(name.encode()).digest(self.marker_length)
        return np.exp(0.5j * np.pi * (np.frombuffer(octets, np.uint8) % 4 + 0.5))

    def around(self, frames: np.ndarray) -> np.ndarray:
        """The burst that holds `frames`, `[frames, prefix + size]`."""
        symbols = np.zeros(self.length, np.complex64)
        symbols[PAD : PAD + CHIRP] = chirp()
        for index, start in enumerate(self.marker_starts):
            symbols[start : start + self.marker_length] = self.marker(index)
        for start, frame in zip(self.frame_starts, frames, strict=True):
            symbols[start : start + len(frame)] = frame
        return symbols

    @property
    def _group(self) -> int:
        fitting = math.ceil(_MARKER_INTERVAL / (self.prefix + self.size))
        return max(1, min(fitting, self.frames // _FEWEST_GROUPS))
