"""Removing strong signals beside the burst's band, which the matched filter alone lets through."""

from __future__ import annotations

import math

import numpy as np

from afdm_torch.io.formats.recording import CHUNK
from afdm_torch.sdr.bursts.stream import Stream

# In cycles per symbol from its centre. Beyond, a burst has under a quarter of its density.
_SKIRT, _FLAT = 0.59, 0.4
# A neighbour that is weaker than this times the density in the band does no harm.
_STRONG = 3.0
_BINS_PER_SYMBOL_RATE, _SEGMENTS = 256, 64
# For a stop band of 80 dB, which the filter reaches this many bins from an edge.
_KAISER_BETA, _TRANSITION = 8.0, 3


class WithoutNeighbours(Stream):
    """A stream behind a band-stop filter that follows its spectrum. Most streams pass unchanged.

    The filter is real, so it commutes with the Rx mixer and stops each neighbour's image too.
    `max_offset` is in cycles per symbol.
    """

    def __init__(self, raw: Stream, spacing: float, max_offset: float) -> None:
        super().__init__(raw.recording)
        self._raw, self._width = raw, 2 ** math.ceil(math.log2(_BINS_PER_SYMBOL_RATE * spacing))
        self._block = max(CHUNK, _SEGMENTS * self._width)
        frequencies = np.fft.rfftfreq(self._width, 1 / spacing)
        self._inside = frequencies < _FLAT
        self._outside = frequencies > np.clip(_SKIRT + max_offset, 0.67, 0.75)

    @property
    def raw(self) -> Stream:
        return self._raw

    def release(self, before: int) -> None:
        super().release(before)
        self._raw.release(before - self._block)

    def _next_chunk(self, start: int) -> np.ndarray:
        import scipy.signal

        stop, half = min(start + self._block, self.length), self._width // 2
        if not (stopped := self._occupied(self._raw.centred(stop - self._block, stop))).any():
            return self._raw.take(start, stop)
        response = np.fft.fftshift(np.fft.irfft(~stopped))[1:]
        response *= np.kaiser(len(response), _KAISER_BETA)
        around = self._raw.take(start - half + 1, stop + half - 1)
        return scipy.signal.oaconvolve(around, response, "valid").astype(np.complex64)

    def _occupied(self, samples: np.ndarray) -> np.ndarray:
        """The bins from 0 Hz up in which either side holds a neighbour."""
        import scipy.fft
        import scipy.ndimage

        window = np.blackman(self._width) / (np.abs(samples.view(np.float32)).max() or 1)
        spectra = scipy.fft.fft(samples.reshape(-1, self._width) * window.astype(np.float32))
        density, bins = (spectra.real**2 + spectra.imag**2).sum(0), np.arange(len(self._inside))
        sides = density[[bins, -bins]]
        strong = self._outside & (sides.max(0) > _STRONG * np.median(sides[:, self._inside]))
        return scipy.ndimage.binary_dilation(strong, iterations=_TRANSITION)
