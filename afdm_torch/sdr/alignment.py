"""Aligning a device's output with its input in time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

# At each end, a fractional delay draws on samples that were not recorded.
_EDGE = 32


def lag_of(given: np.ndarray, taken: np.ndarray) -> float:
    """By how many samples `taken` is late: the peak of their band-limited correlation."""
    import scipy.optimize
    import scipy.signal

    correlation = scipy.signal.correlate(taken - taken.mean(), given - given.mean())
    whole = int(np.abs(correlation).argmax()) - len(given) + 1
    given, taken = _overlap(given, taken, whole)
    cross, turns = np.fft.fft(taken) * np.fft.fft(given).conj(), np.fft.fftfreq(len(given))
    peak = scipy.optimize.minimize_scalar(
        lambda fraction: -abs(cross @ np.exp(2j * np.pi * turns * fraction)), bounds=(-0.6, 0.6)
    )
    return whole + round(float(peak.x), 3)


def aligned(
    given: np.ndarray, taken: np.ndarray, lag: float
) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """Ways to take the lag out, the plainest first, each with the lag that it allows for.

    Only a signal that the sample rate holds can be delayed exactly, and either may be that one.
    """
    whole = round(lag)
    yield 0, *_overlap(given, taken, 0)
    yield whole, *_overlap(given, taken, whole)
    for ends in ((_delayed(given, lag - whole), taken), (given, _delayed(taken, whole - lag))):
        early, late = _overlap(*ends, whole)
        yield lag, early[_EDGE:-_EDGE], late[_EDGE:-_EDGE]


def _overlap(given: np.ndarray, taken: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    given, taken = given[max(-lag, 0) :], taken[max(lag, 0) :]
    return given[: len(taken)], taken[: len(given)]


def _delayed(samples: np.ndarray, delay: float) -> np.ndarray:
    import scipy.ndimage

    return np.fft.ifft(scipy.ndimage.fourier_shift(np.fft.fft(samples), delay))
