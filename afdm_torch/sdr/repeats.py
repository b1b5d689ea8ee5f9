"""The chance in the circularity of a waveform that repeats, which no comparison of blocks sees.

Σz² is Σ Z(f)·Z(−f) over the spectrum. For a proper signal those terms have random phases, so its
variance is 2·Σ |Z(f)|²·|Z(−f)|². A loop gathers its power in lines that meet their mirrors, and
that sum then exceeds the one over a smoothed spectrum, however often the loop is played.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from afdm_torch.io.formats.recording import CHUNK

_LONGEST_STRETCH = 2**21
_SMOOTHED_BINS = 65
# Two rounds of a loop give 1.5 at the least, and without the surplus doubled, half its variance.
_CLEAR_SURPLUS = 1.3


class LoudestStretch:
    """The consecutive chunks of a recording that have the most energy."""

    def __init__(self) -> None:
        self._latest = deque[tuple[float, np.ndarray]](maxlen=_LONGEST_STRETCH // CHUNK)
        self._energy, self._loudest = -1.0, list[np.ndarray]()

    def add(self, chunk: np.ndarray) -> None:
        """Take in I and Q, `[2, n]`."""
        pairs = chunk.T.astype(np.float32, order="C")
        self._latest.append((chunk.size * float(chunk.var(1).sum()), pairs.view(np.complex64)))
        if (energy := sum(energy for energy, _ in self._latest)) >= self._energy:
            self._energy, self._loudest = energy, [samples for _, samples in self._latest]

    def variance_of_repeats(self, image_ratio: complex) -> float:
        """What they add to that of ρ, once a mixer with this ratio is undone."""
        import scipy.fft
        import scipy.ndimage

        samples = np.concatenate(self._loudest).ravel()
        self._latest.clear()
        self._loudest.clear()
        samples /= np.abs(samples.view(np.float32)).max() or 1
        samples -= samples.mean()
        samples -= image_ratio * samples.conj()
        power = np.abs(scipy.fft.fft(samples, overwrite_x=True)[1:]) ** 2
        power /= power.sum() or 1
        smooth = scipy.ndimage.uniform_filter1d(power, _SMOOTHED_BINS)
        sharp, blurred = (2 * float(one @ one[::-1]) for one in (power, smooth))
        return 2 * (sharp - blurred) if sharp > _CLEAR_SURPLUS * blurred else 0.0
