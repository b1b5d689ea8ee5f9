"""From a chirp to the timing, the clock and the carrier offset of one copy of the burst.

It sees the layout alone, so the frames' bits cannot help it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise

import numpy as np

from afdm_torch.sdr.bursts.detection import Detector, Match
from afdm_torch.sdr.bursts.layout import CHIRP, PAD, Layout, chirp
from afdm_torch.sdr.bursts.markers import FINE, Sighting, Sounding, sight, sound
from afdm_torch.sdr.bursts.pulse import SPILL, shaped
from afdm_torch.sdr.bursts.stream import Stream

CERTAIN = 36.0
"""The strength of markers that noise does not reach."""
# Both are low, since the markers that follow must confirm them.
_CHIRP_THRESHOLD, _MARKER_THRESHOLD = 16.0, 12.0
_CLEAR_CHIRP = 0.1
_SEARCHED_SYMBOLS = 16
# In symbols: two measurements of one channel agree to within this.
_TIMING_TOLERANCE = 0.1


@dataclass(frozen=True)
class Timing:
    """Symbol k of the burst reaches the first tap at sample `start + k·spacing`."""

    start: float
    spacing: float
    offset: float
    """Of the carrier, in cycles per symbol."""


class Fault(Enum):
    """Why a chirp leads to no whole copy."""

    FOREIGN = auto()
    CUT = auto()
    LOST = auto()
    JUMP = auto()


@dataclass(frozen=True)
class Failure:
    """A fault between two samples. A jump has a size, which is negative for missing samples."""

    fault: Fault
    first: int
    last: int
    jump: float = 0.0


class Synchroniser:
    """Finds bursts at `spacing` samples per symbol. Frequencies are in cycles per symbol."""

    def __init__(
        self, layout: Layout, spacing: float, max_offset: float, max_doppler: float
    ) -> None:
        self._layout, self._spacing, self._max_offset = layout, spacing, max_offset
        self._moves = max_doppler > 0
        self._wander = 2 * max_doppler + 0.25 / layout.marker_length
        self.detector = Detector(shaped(chirp(), spacing), max_offset / spacing, _CHIRP_THRESHOLD)

    def search(self, stream: Stream) -> Iterator[Timing | Failure]:
        """Yield what each burst comes to, while the stream still holds it."""
        free_from = -np.inf
        for match in self.detector.search(stream):
            if match.start < free_from or (result := self._follow(stream, match)) is None:
                continue
            if isinstance(result, Timing):
                free_from = result.start + self._layout.marker_starts[-1] * result.spacing
            yield result

    def first_marker(self, stream: Stream, match: Match) -> Sighting:
        """Tell delay from offset, which the chirp confounds."""
        slip = (self._max_offset + abs(match.offset) * self._spacing) * CHIRP
        return sight(
            stream,
            self._layout.marker(0),
            self._spacing,
            match.start + CHIRP * self._spacing,
            slip + self._layout.taps,
            (-self._max_offset, self._max_offset),
        )

    def _follow(self, stream: Stream, match: Match) -> Timing | Failure | None:
        layout, spacing = self._layout, self._spacing
        seen, evidence, soundings = self.first_marker(stream, match), 0.0, list[Sounding]()
        reached = match.start
        for index, gap in enumerate(np.diff(layout.marker_starts, prepend=PAD + CHIRP)):
            if soundings:
                offset = float(np.mean([one.offset for one in soundings[-8:]]))
                seen = sight(
                    stream,
                    layout.marker(index),
                    spacing,
                    expected := soundings[-1].position + gap * spacing,
                    _SEARCHED_SYMBOLS + layout.taps,
                    (offset - self._wander, offset + self._wander),
                )
            else:
                expected = match.start + CHIRP * spacing
            is_seen = seen.strength > _MARKER_THRESHOLD
            end = round((seen.position if is_seen else expected) + layout.marker_length * spacing)
            if not is_seen or end > stream.length:
                if evidence < CERTAIN and match.score < _CLEAR_CHIRP:
                    return None
                fault = Fault.LOST if evidence >= CERTAIN else Fault.FOREIGN
                return Failure(Fault.CUT if end > stream.length else fault, reached, end)
            soundings.append(sound(stream, layout, index, spacing, seen))
            evidence, reached = evidence + seen.strength, round(seen.position)
        if evidence < CERTAIN:
            return None
        if soundings[0].position < (CHIRP - layout.taps) * spacing:
            return Failure(Fault.CUT, 0, reached)
        return self._jump(soundings) or self._timing(soundings)

    def _jump(self, soundings: list[Sounding]) -> Failure | None:
        """The step between two markers that no clock and no change of the channel explains."""
        layout, positions = self._layout, np.array([one.position for one in soundings])
        gaps, steps = np.diff(layout.marker_starts), np.diff(positions)
        jumps = steps - gaps * np.median(steps / gaps)
        change = np.array([_change(*pair) for pair in pairwise(soundings)])
        # A marker that changes far more than the others has a gap itself.
        change = change.clip(np.median(change), 3 * np.median(change))
        # As the paths fade, the centre of their power moves across the delay spread.
        allowed = _TIMING_TOLERANCE + (layout.taps - 2 * SPILL) * (1 if self._moves else change)
        worst = int((excess := np.abs(jumps) / (allowed * self._spacing)).argmax())
        if excess[worst] < 1:
            return None
        last = positions[worst + 1] + layout.marker_length * self._spacing
        return Failure(Fault.JUMP, round(positions[worst]), round(last), float(jumps[worst]))

    def _timing(self, soundings: list[Sounding]) -> Timing:
        layout, positions = self._layout, np.array([one.position for one in soundings])
        middles = layout.marker_starts + layout.marker_length / 2
        positions += layout.marker_length / 2 * self._spacing
        spacing, centre = np.polyfit(middles, positions, 1)
        # Place the taps where they gather the most power, and away from their ends among equals.
        profile = np.sum([np.abs(one.response) ** 2 for one in soundings], 0)
        from_end = np.minimum(np.arange(layout.taps), np.arange(layout.taps)[::-1])
        comb = np.zeros((layout.taps - 1) * FINE + 1)
        comb[::FINE] = 1 - 0.2 ** (from_end + 1.0)
        first_tap = np.correlate(profile, comb).argmax() / FINE - layout.taps
        offset = np.mean([one.offset for one in soundings]) * spacing / self._spacing
        return Timing(float(centre + first_tap * spacing), float(spacing), float(offset))


def _change(first: Sounding, second: Sounding) -> float:
    """The sine of the angle between two responses."""
    norms = np.linalg.norm(first.response) * np.linalg.norm(second.response)
    return float(np.sqrt(max(0, 1 - abs(np.vdot(first.response, second.response) / norms) ** 2)))
