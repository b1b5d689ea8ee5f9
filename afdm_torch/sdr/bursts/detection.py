"""Finding a known waveform in a stream, at an unknown carrier offset."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from afdm_torch.core.errors import InputError, check_number
from afdm_torch.sdr.bursts.stream import Samples, Stream, as_recording

# Noise passes a threshold t with a probability of at most about e^−t in each trial.
_THRESHOLD = 30.0
_SMALLEST_BLOCK, _LONGEST_REFERENCE = 2**15, 2**20
# The share of the correlation's peak that an offset may leave before another one is tried.
_KEPT_PEAK = 0.7
_SIDELOBE = 0.25
# Of a block's mean energy. Below it, the transform's rounding would pass for a match.
_QUIETEST = 1e-7
# So many samples are loud at so many times the median power.
_STRETCH, _LOUD = 64, 4


class Match(NamedTuple):
    """One place at which a recording resembles a reference."""

    start: int
    """The first sample."""
    offset: float
    """The nearest of the carrier offsets that were tried, in cycles per sample."""
    score: float
    """The share of the power there that the reference explains, up to 1."""


def find_copies(recording: Samples, reference: Samples, max_offset: float = 0.0) -> list[Match]:
    """Find every whole copy of a waveform in a recording.

    Args:
        recording: A file that `afdm-iq` reads, or an array.
        reference: The waveform, likewise and at the same rate.
        max_offset: The largest carrier frequency offset (CFO), in cycles per sample.

    Returns:
        A match for each, with the fields `start`, `offset` and `score`.

    >>> known, noise = np.random.default_rng(0).normal(size=(2, 500, 2)) @ [1, 1j]
    >>> [match.start for match in find_copies(np.r_[noise, known, noise], known)]
    [500]
    """
    known, stream = as_recording(reference, "reference"), Stream(as_recording(recording))
    if known.samples > _LONGEST_REFERENCE:
        raise InputError(f"may have {_LONGEST_REFERENCE:,} samples; use its start", "reference")
    detector = Detector(
        Stream(known).centred(0, known.samples), check_number("max_offset", max_offset, 0, 0.5)
    )
    last = stream.length - known.samples
    return [match for match in detector.search(stream) if 0 <= match.start <= last]


class Detector:
    """Normalised correlation, at as many offsets as the reference's ambiguity needs.

    With `limits`, loud stretches are turned down first, so that a packet hides no match.
    """

    def __init__(
        self,
        reference: np.ndarray,
        max_offset: float,
        threshold: float = _THRESHOLD,
        limits: bool = False,
    ) -> None:
        import scipy.fft

        self._length, self._limits = len(reference), limits
        self._block = max(_SMALLEST_BLOCK, 2 ** math.ceil(math.log2(4 * self._length)))
        norm = float(np.linalg.norm(reference.astype(np.complex128)))
        spectrum = scipy.fft.fft((reference / (norm or 1)).astype(np.complex64), self._block)
        # Interference may have the reference's own spectrum, which leaves this many free values.
        independent = self._length / float(np.mean(np.abs(spectrum) ** 4) or math.inf)
        if independent <= threshold:
            raise InputError("is too short or too narrow in band to tell from noise", "reference")
        self._least_score, self._filter = threshold / independent, spectrum.conj()
        self._shifts = self._shifts_for(math.ceil(max_offset * self._block))

    def search(self, stream: Stream) -> Iterator[Match]:
        """Yield matches in order, cut ones too. The stream still holds each when it comes."""
        length, hop = self._length, self._block - self._length + 1
        pending: Match | None = None
        for start in range(-length // 2, stream.length, hop):
            stream.release(start - 2 * length)
            for match in self._peaks(stream.centred(start, start + self._block), start):
                if pending is not None and self._are_rivals(pending, match):
                    match = max(pending, match, key=lambda one: one.score)
                elif pending is not None:
                    yield pending
                pending = match
            if pending is not None and pending.start + length <= start + hop:
                yield pending
                pending = None
        if pending is not None:
            yield pending

    def _are_rivals(self, first: Match, second: Match) -> bool:
        weaker, stronger = sorted((first.score, second.score))
        reach = self._length if weaker < _SIDELOBE * stronger else self._length / 2
        return second.start - first.start < reach

    def _peaks(self, block: np.ndarray, start: int) -> Iterator[Match]:
        import scipy.fft
        import scipy.signal

        if not (largest := np.abs(block.view(np.float32)).max()):
            return
        block /= largest
        if self._limits:
            stretches = block.reshape(-1, _STRETCH)
            powers = np.vecdot(stretches, stretches).real[:, None]
            stretches /= np.sqrt(np.maximum(powers, _LOUD * np.median(powers) + _QUIETEST))
        running = np.zeros(len(block) + 1)
        np.cumsum(_power(block), dtype=np.float64, out=running[1:])
        energy = running[self._length :] - running[: -self._length]
        energy += _QUIETEST * running[-1] * self._length / len(block)
        spectrum = scipy.fft.fft(block, overwrite_x=True)
        best, shifts = (
            self._correlation(spectrum, 0)[: len(energy)],
            np.zeros(len(energy), np.int32),
        )
        for shift in self._shifts:
            power = self._correlation(spectrum, shift)[: len(energy)]
            shifts[power > best] = shift
            best = np.maximum(best, power)
        if (scores := best / energy).max() < self._least_score:
            return
        peaks, _ = scipy.signal.find_peaks(
            np.pad(scores, 1), self._least_score, distance=self._length / 2
        )
        for peak in (peaks - 1).tolist():
            yield Match(start + peak, int(shifts[peak]) / self._block, float(scores[peak]))

    def _correlation(self, spectrum: np.ndarray, shift: int) -> np.ndarray:
        import scipy.fft

        centred = np.roll(spectrum, -shift) if shift else spectrum
        return _power(scipy.fft.ifft(centred * self._filter, overwrite_x=True))

    def _shifts_for(self, widest: int) -> list[int]:
        """The offsets to try beside 0, in bins of a block."""
        step = widest
        while step > 1 and self._correlation(self._filter.conj(), step).max() < _KEPT_PEAK**2:
            step = step * 3 // 4
        if step == widest:
            return []
        return [side * shift for shift in range(step, widest + step, step) for side in (-1, 1)]


def _power(samples: np.ndarray) -> np.ndarray:
    return samples.real**2 + samples.imag**2
