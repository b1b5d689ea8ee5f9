"""The chance in the circularity of a waveform that repeats, which no comparison of blocks sees.

Σz² is Σ Z(f)·Z(−f) over the spectrum. For a proper signal those terms have random phases, so its
variance is 2·Σ |Z(f)|²·|Z(−f)|². A loop gathers its power in lines that meet their mirrors, and
that sum then exceeds the one over a smoothed spectrum, however often the loop is played.
"""

from __future__ import annotations

import numpy as np

_LONGEST_STRETCH = 2**21  # a whole number of chunks
_SMOOTHED_BINS = 65
# Two rounds of a loop give a ratio of 1.5, whose surplus is half of what they add.
_CLEAR_RATIO = 1.3


class LoudestStretch:
    """The stretch of a recording that has the most energy. All work stays within two buffers."""

    def __init__(self) -> None:
        self._loudest, self._filling = np.empty((2, _LONGEST_STRETCH), np.complex64)
        self._length = self._filled = 0
        self._most_energy, self._energy = -1.0, 0.0

    def add(self, chunk: np.ndarray) -> None:
        """Take in I and Q, `[2, n]`."""
        part = self._filling[self._filled :][: chunk.shape[1]]
        part.real, part.imag = chunk
        self._filled += len(part)
        self._energy += len(part) * float(chunk.var(1).sum())
        if self._filled == _LONGEST_STRETCH:
            self._close()

    def variance_of_repeats(self, image_ratio: complex) -> float:
        """What they add to that of ρ, once a mixer with this ratio is undone. It ends the use."""
        import scipy.fft
        import scipy.ndimage

        self._close()
        samples, spare = self._loudest[: self._length], self._filling[: self._length]
        power, smooth = spare.view(np.float32).reshape(2, -1)
        samples /= np.abs(samples, out=power).max() or 1
        samples -= samples.mean()
        samples -= np.multiply(np.conj(samples, out=spare), image_ratio, out=spare)
        np.square(np.abs(scipy.fft.fft(samples, overwrite_x=True), out=power), out=power)
        power /= power.sum() or 1
        scipy.ndimage.uniform_filter1d(power, _SMOOTHED_BINS, output=smooth, mode="wrap")
        sharp, blurred = (
            2 * np.einsum("f,f", one[1:], one[:0:-1], dtype=float) for one in (power, smooth)
        )
        return float(2 * (sharp - blurred)) if sharp > _CLEAR_RATIO * blurred else 0.0

    def _close(self) -> None:
        if self._energy > self._most_energy:
            self._loudest, self._filling = self._filling, self._loudest
            self._length, self._most_energy = self._filled, self._energy
        self._filled, self._energy = 0, 0.0
