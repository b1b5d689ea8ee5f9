"""Samples that a driver made up. No receiver's noise repeats itself exactly."""

from __future__ import annotations

import numpy as np

from afdm_torch.sdr.bursts.stream import HISTORY, Stream

_RUN = 16
# Any odd numbers serve, as a checksum of a run's bits.
_WEIGHTS = np.random.default_rng(0).integers(2**63, size=_RUN, dtype=np.uint64) * 2 + 1


def made_up(
    raw: Stream, spans: np.ndarray, period: float, longest_lag: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Which `spans`, `[count, 2]`, hold a run of one value, and which a run that came before.

    A simulated loop repeats itself after `period` samples, and that does not count.
    """
    first = max(0, spans.min() - HISTORY)
    bits = (raw.take(first, spans.max() + 2 * _RUN) + 0).view(np.uint64)  # −0 + 0 is 0
    sums = np.correlate(bits ^ (bits >> 29), _WEIGHTS)
    is_constant = np.correlate(bits[1:] != bits[:-1], np.ones(_RUN - 1, bool)) == 0
    # Every run of twice the length holds one of these.
    known, firsts = np.unique(sums[::_RUN], return_index=True)
    nearest = np.searchsorted(known, sums).clip(max=len(known) - 1)
    lags = np.arange(len(sums)) - _RUN * firsts[nearest]
    is_loop = np.abs((lags + period / 2) % period - period / 2) < _RUN / 2
    is_repeat = (known[nearest] == sums) & (lags > 0) & (lags < longest_lag) & ~is_loop
    # A run that starts just ahead of a span reaches into it, and a repeat's ends go unseen.
    reaches = (spans - first + [-2 * _RUN, _RUN]).clip(0)
    constant, repeated = (
        np.array([runs[start:stop].any() for start, stop in reaches])
        for runs in (is_constant, is_repeat & ~is_constant)
    )
    return constant, repeated
