"""Samples that a driver made up. No receiver's noise repeats itself exactly."""

from __future__ import annotations

import numpy as np

_RUN = 16
# Any odd numbers serve, as a checksum of a run's bits.
_WEIGHTS = np.random.default_rng(0).integers(2**63, size=_RUN, dtype=np.uint64) * 2 + 1


def made_up(samples: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Which samples lie in a run of one value, and which in a run that came before.

    A simulated loop repeats itself after `period` samples, and that does not count.
    """
    import scipy.ndimage

    bits = samples.view(np.uint64)
    sums = np.correlate(bits ^ (bits >> 29), _WEIGHTS)
    is_constant = np.correlate(bits[1:] != bits[:-1], np.ones(_RUN - 1, bool)) == 0
    # Every run of twice the length holds one of these.
    known, firsts = np.unique(sums[::_RUN], return_index=True)
    nearest = np.searchsorted(known, sums).clip(max=len(known) - 1)
    lags = np.arange(len(sums)) - _RUN * firsts[nearest]
    is_loop = np.abs((lags + period / 2) % period - period / 2) < _RUN / 2
    is_repeat = (known[nearest] == sums) & (lags > 0) & ~is_loop & ~is_constant
    constant, repeated = (
        scipy.ndimage.maximum_filter1d(np.pad(starts, (_RUN // 2, _RUN // 2 - 1)), _RUN + 1)
        for starts in (is_constant, is_repeat)
    )
    return constant, repeated
