"""From a chirp to the timing, the clock and the carrier offset of one copy of the burst.

It sees the layout alone, so the frames' bits cannot help it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from afdm_torch.sdr.bursts.buffers import made_up
from afdm_torch.sdr.bursts.detection import Detector, Match
from afdm_torch.sdr.bursts.layout import CHIRP, PAD, Layout, chirp
from afdm_torch.sdr.bursts.pulse import SPILL, matched, shaped
from afdm_torch.sdr.bursts.stream import Stream

CERTAIN = 36.0
"""The strength of markers that noise does not reach."""
# Both are low, since the markers that follow must confirm them.
_CHIRP_THRESHOLD, _MARKER_THRESHOLD = 16.0, 12.0
_CLEAR_CHIRP = 0.1
_SEARCHED_SYMBOLS = 16
# A fault may hide the first markers. So many are tried after a chirp, and after a whole copy.
_ANCHORS, _ANCHORS_IN_A_LOOP = 3, 12
# Times the usual marker's: the misfit of one that is hit, and the power of one under a packet.
_HIT, _DROWNED = 4.0, 1.4
# A misfit that moves no estimate. Taking out a marker's own mean can leave this much.
_HARMLESS = 0.03
# In symbols: two measurements of one channel agree to within this.
_TIMING_TOLERANCE = 0.1
# Points per symbol of a marker's response.
_FINE = 16
_PADDING = 4


@dataclass(frozen=True)
class Timing:
    """Symbol k of the burst reaches the first tap at sample `start + k·spacing`."""

    start: float
    spacing: float
    offset: float
    """Of the carrier, in cycles per symbol."""
    marker_seed: str | None = None
    """Of the markers that were found."""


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


class MarkerPeak(NamedTuple):
    """The correlation peak of a marker: its strongest path."""

    position: float
    """In samples of the recording."""
    offset: float
    """In cycles per symbol."""
    strength: float
    """The correlation's power over its mean in noise."""


class _Sounding(NamedTuple):
    """All paths of a marker."""

    position: float
    """Of the centre of their power, in samples of the recording."""
    offset: float
    response: np.ndarray
    """At `_FINE` points per symbol, with that centre in the middle."""
    misfit: float
    """The power that the paths leave unexplained, over theirs."""


class Synchroniser:
    """Finds bursts at `spacing` samples per symbol. Frequencies are in cycles per symbol.

    Where the layout's own markers do not follow a chirp, it tries those of `other_seeds`.
    """

    def __init__(
        self,
        layout: Layout,
        spacing: float,
        max_offset: float,
        max_doppler: float,
        other_seeds: Sequence[str] = (),
    ) -> None:
        self._layout, self._spacing, self._max_offset = layout, spacing, max_offset
        self._layouts = [layout, *(replace(layout, marker_seed=seed) for seed in other_seeds)]
        self._moves = max_doppler > 0
        self._wander = 2 * max_doppler + 0.25 / layout.marker_length
        self.detector = Detector(
            shaped(chirp(), spacing), max_offset / spacing, _CHIRP_THRESHOLD, limits=True
        )

    def search(self, stream: Stream) -> Iterator[Timing | Failure]:
        """Yield what each burst comes to, while the stream still holds it."""
        layout, free_from, last = self._layout, -np.inf, None
        for match in self.detector.search(stream):
            if match.start >= free_from and (result := self._identify(stream, match, _ANCHORS)):
                yield result
                if isinstance(result, Timing):
                    last = result
            # In a loop the next copy follows at once, even if a fault took its chirp. Staying
            # one copy ahead of the detector bounds what the stream holds.
            if last and match.start > last.start - CHIRP * last.spacing:
                ended, start = last, round(last.start + (layout.length + PAD) * last.spacing)
                free_from, last = ended.start + layout.marker_starts[-1] * ended.spacing, None
                if start < match.start + CHIRP * ended.spacing:
                    continue
                result = self._identify(stream, Match(start, 0.0, 0.0), _ANCHORS_IN_A_LOOP)
                if isinstance(result, Timing):
                    last = result
                    free_from += layout.length * ended.spacing
                elif result:
                    free_from = start + CHIRP * ended.spacing
                if result:
                    yield result

    def has_first_marker(self, stream: Stream, match: Match) -> bool:
        """Whether the chirp is beyond doubt that of a burst."""
        peaks = (self._after_chirp(stream, match, layout, 0) for layout in self._layouts)
        return any(peak.strength > CERTAIN for peak in peaks)

    def _identify(self, stream: Stream, match: Match, anchors: int) -> Timing | Failure | None:
        foreign = None
        for layout in self._layouts:
            result = self._follow(stream, match, layout, anchors)
            if isinstance(result, Failure) and result.fault is Fault.FOREIGN:
                foreign = foreign or result
            elif result is not None:
                return result
        return foreign

    def _after_chirp(self, stream: Stream, match: Match, layout: Layout, index: int) -> MarkerPeak:
        """Tell delay from offset, which the chirp confounds."""
        slip = (self._max_offset + abs(match.offset) * self._spacing) * CHIRP
        return _find_peak(
            stream,
            layout.marker(index),
            self._spacing,
            match.start + (layout.marker_starts[index] - PAD) * self._spacing,
            slip + layout.taps,
            (-self._max_offset, self._max_offset),
        )

    def _follow(
        self, stream: Stream, match: Match, layout: Layout, anchors: int
    ) -> Timing | Failure | None:
        """Start from the first marker that is certain, or else from the very first."""
        tried = range(min(anchors, len(layout.marker_starts)))
        peaks = ((index, self._after_chirp(stream, match, layout, index)) for index in tried)
        first, spacing = next(peaks), self._spacing
        certain = (one for one in chain([first], peaks) if one[1].strength > CERTAIN)
        anchor, peak = next(certain, first)
        span = layout.marker_length * spacing
        places = match.start + (layout.marker_starts - PAD) * spacing
        evidence, found = 0.0, dict[int, _Sounding]()
        if peak.strength > _MARKER_THRESHOLD:
            places += peak.position - places[anchor]
            evidence, found = self._track(stream, layout, places, {anchor: peak}, anchors)
        whole = int(np.sum(places + span <= stream.length))
        if evidence < CERTAIN:
            fault = Fault.FOREIGN if whole > len(found) else Fault.CUT
            is_clear = match.score >= _CLEAR_CHIRP
            return Failure(fault, match.start, round(places[0] + span)) if is_clear else None
        if places[0] < (CHIRP - layout.taps) * spacing:
            return Failure(Fault.CUT, 0, round(places[max(found)]))
        trusted = self._trusted(stream, found, places[:whole])
        if isinstance(trusted, Failure):
            return trusted
        if whole < len(places):
            return Failure(Fault.CUT, round(places[max(found)]), stream.length)
        return self._jump(trusted) or self._timing(trusted, layout)

    def _track(
        self,
        stream: Stream,
        layout: Layout,
        places: np.ndarray,
        known: dict[int, MarkerPeak],
        patience: int,
    ) -> tuple[float, dict[int, _Sounding]]:
        """The total strength of the markers near `places`, which it corrects, and their paths."""
        evidence, found, offsets = 0.0, dict[int, _Sounding](), list[float]()
        last_place = stream.length - layout.marker_length * self._spacing
        for index in range(len(places)):
            # A chirp that noise made up is not worth following to its end.
            if places[index] > last_place or (evidence < CERTAIN and index > len(found) + patience):
                break
            offset = float(np.median(offsets[-8:] or [one.offset for one in known.values()]))
            peak = known.get(index) or _find_peak(
                stream,
                layout.marker(index),
                self._spacing,
                places[index],
                _SEARCHED_SYMBOLS + layout.taps,
                (offset - self._wander, offset + self._wander),
            )
            if peak.strength > _MARKER_THRESHOLD:
                places[index:] += peak.position - places[index]
                if peak.position <= last_place:
                    found[index] = _sound(stream, layout, index, self._spacing, peak)
                    places[index + 1 :] += found[index].position - peak.position
                    offsets.append(found[index].offset)
                    evidence += peak.strength
        return evidence, found

    def _trusted(
        self, stream: Stream, found: dict[int, _Sounding], places: np.ndarray
    ) -> dict[int, _Sounding] | Failure:
        """The markers that nothing hit.

        One between two others is not needed. One at an end vouches that no samples were dropped,
        so it may be missing only where a packet or a driver's fault shows in its place.
        """
        span = round(self._layout.marker_length * self._spacing)
        period = self._layout.length * self._spacing
        usual = np.quantile([one.misfit for one in found.values()], 0.5, method="lower")
        clean = [index for index, one in found.items() if one.misfit <= _HIT * usual + _HARMLESS]
        if not (ends := [one for one in range(len(places)) if not clean[0] <= one <= clean[-1]]):
            return {index: found[index] for index in clean}
        starts = np.rint(places).astype(int)
        powers = np.array(
            [stream.take(start, start + span).astype(complex).var() for start in starts]
        )
        # After a gap, a simulated loop repeats itself a little sooner than a period.
        is_made_up = np.any(
            made_up(stream.raw, starts[:, None] + [0, span], period, period / 1.3), 0
        )
        for index in ends:
            is_drowned = powers[index] > _DROWNED * np.median(powers[clean])
            is_excused = is_drowned or is_made_up[index]
            if index in found and (not is_excused or len(clean) < 2):
                clean.append(index)
            elif not is_excused or len(found) < min(2, len(places)):
                before, after = max(index - 1, 0), max(index, 1)
                return Failure(Fault.LOST, int(starts[before]), int(starts[after]) + span)
        return {index: found[index] for index in sorted(clean)}

    def _jump(self, found: dict[int, _Sounding]) -> Failure | None:
        """The step between two markers that no clock and no change of the channel explains."""
        layout, soundings = self._layout, list(found.values())
        positions = np.array([one.position for one in soundings])
        gaps, steps = np.diff(layout.marker_starts[list(found)]), np.diff(positions)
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

    def _timing(self, found: dict[int, _Sounding], layout: Layout) -> Timing:
        soundings = list(found.values())
        positions = np.array([one.position for one in soundings])
        middles = layout.marker_starts[list(found)] + layout.marker_length / 2
        positions += layout.marker_length / 2 * self._spacing
        spacing, centre = np.polyfit(middles, positions, 1)
        # Place the taps where they gather the most power, and away from their ends among equals.
        profile = np.sum([np.abs(one.response) ** 2 for one in soundings], 0)
        from_end = np.minimum(np.arange(layout.taps), np.arange(layout.taps)[::-1])
        comb = np.zeros((layout.taps - 1) * _FINE + 1)
        comb[::_FINE] = 1 - 0.2 ** (from_end + 1.0)
        first_tap = np.correlate(profile, comb).argmax() / _FINE - layout.taps
        offset = np.mean([one.offset for one in soundings]) * spacing / self._spacing
        start = centre + first_tap * spacing
        return Timing(float(start), float(spacing), float(offset), layout.marker_seed)


def _change(first: _Sounding, second: _Sounding) -> float:
    """The sine of the angle between two responses."""
    norms = np.linalg.norm(first.response) * np.linalg.norm(second.response)
    return float(np.sqrt(max(0, 1 - abs(np.vdot(first.response, second.response) / norms) ** 2)))


def _find_peak(
    stream: Stream,
    marker: np.ndarray,
    spacing: float,
    position: float,
    reach: float,
    offsets: tuple[float, float],
) -> MarkerPeak:
    """Search `reach` symbols around a position, in a range of offsets."""
    lags, length = 2 * math.ceil(reach), len(marker)
    positions = position + np.arange(-lags, lags + 2 * length - 1) * (spacing / 2)
    received = _standardised(matched(stream, positions, spacing))
    windows = sliding_window_view(received, 2 * length - 1)[:, ::2].copy()
    bins = _PADDING * length
    tried = np.arange(math.floor(offsets[0] * bins), math.ceil(offsets[1] * bins) + 1)
    turns = np.exp(-2j * np.pi / bins * np.arange(bins))[np.outer(np.arange(length), tried) % bins]
    spectra = windows @ (marker.conj()[:, None] * turns).astype(np.complex64)
    energy = np.square(windows.view(np.float32)).sum(-1, keepdims=True) + 1e-6
    strengths = np.abs(spectra) ** 2 / energy
    lag, best = np.unravel_index(strengths.argmax(), strengths.shape)
    return MarkerPeak(float(positions[lag]), float(tried[best] / bins), float(strengths[lag, best]))


def _sound(
    stream: Stream, layout: Layout, index: int, spacing: float, peak: MarkerPeak
) -> _Sounding:
    """Fit the taps around a peak by least squares, at two samples per symbol."""
    marker, reach = layout.marker(index), layout.taps - SPILL
    # Only the samples that the marker alone makes, whatever lies beside it.
    sent = sliding_window_view(marker, 2 * reach + 1)[:, ::-1].copy()
    time = reach + np.arange(2 * len(sent)).reshape(-1, 2) / 2
    received = matched(stream, peak.position + time.ravel() * spacing, spacing).reshape(-1, 2)
    received, offset = _standardised(received), peak.offset
    solver = np.linalg.inv(sent.conj().T @ sent) @ sent.conj().T
    centred = time - time.mean()
    for _ in range(3):
        derotated = received * np.exp(-2j * np.pi * offset * centred)
        taps = solver @ derotated
        fitted = sent @ taps
        # One Gauss–Newton step on the offset.
        tangent = 2j * np.pi * centred * fitted
        offset += float(np.vdot(tangent, derotated - fitted).real / np.vdot(tangent, tangent).real)
    response = taps.ravel()
    power = np.abs(response) ** 2
    centre = float(np.arange(len(power)) @ power / power.sum())
    places = centre + np.arange(-layout.taps * _FINE, layout.taps * _FINE + 1) * (2 / _FINE)
    interpolated = np.sinc(places[:, None] - np.arange(len(response))) @ response
    misfit = float(np.linalg.norm(derotated - fitted) / np.linalg.norm(fitted)) ** 2
    return _Sounding(peak.position + (centre / 2 - reach) * spacing, offset, interpolated, misfit)


def _standardised(samples: np.ndarray) -> np.ndarray:
    centred = samples - samples.mean()
    return centred / (np.abs(centred).max() or 1)
