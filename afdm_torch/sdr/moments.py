"""One pass over a recording, which leaves a fixed number of sums however long it is."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from afdm_torch.core.errors import InputError
from afdm_torch.io.formats.recording import CHUNK, Encoding, Recording
from afdm_torch.sdr.repeats import LoudestStretch

FEWEST_SAMPLES = 256
_BLOCKS = 32
_MOST_CELLS = 2048
_LONGEST_SEGMENT = 64
# A clean tone dwells at its peak too, but at most 2.4 times as long as one level below.
_PILE_UP = 4


class Peaks:
    """The two outermost levels on each side of I and Q, and how often they occur.

    They show clipping also where the converter's range is not the file format's.
    """

    def __init__(self) -> None:
        # Lows are negated, so that all four sides look for maxima.
        self._levels: dict[tuple[int, int], Counter[float]] = {
            (branch, sign): Counter() for branch in (0, 1) for sign in (-1, 1)
        }
        self._values = 0

    def add(self, chunk: np.ndarray) -> None:
        """Take in I and Q, `[2, n]`."""
        self._values += chunk.size
        for (branch, sign), levels in self._levels.items():
            values = sign * chunk[branch]
            if len(levels) == 2:
                values = values[values >= min(levels)]
            distinct, counts = np.unique(values, return_counts=True)
            levels.update(dict(zip(distinct[-2:].tolist(), counts[-2:].tolist(), strict=True)))
            for level in sorted(levels)[:-2]:
                del levels[level]

    def bounds(self) -> np.ndarray:
        """Return the lowest and highest value of I and of Q, `[branch, side]`."""
        extremes = [sign * max(levels) for (_, sign), levels in self._levels.items()]
        return np.reshape(extremes, (2, 2))

    def clipped_fraction(self, encoding: Encoding) -> float:
        """Return the share of values at a rail of the format or piled up at an extreme."""
        clipped = 0
        for (_, sign), levels in self._levels.items():
            outer, inner = levels[max(levels)], levels[min(levels)]
            if sign * max(levels) in encoding.rails or outer > _PILE_UP * (inner + 1):
                clipped += outer
        return clipped / self._values


@dataclass(frozen=True)
class Moments:
    """Sums over consecutive blocks of about equal energy, with the DC offset taken out.

    Blocks of equal length would leave a burst in one of them and its error unseen.
    """

    products: np.ndarray
    """Sums of products of (1, I, Q, I², IQ, Q²): every moment up to the fourth, `[block, 6, 6]`."""
    band_products: np.ndarray
    """Sums of products of (1, I, Q) within the frequency bands ±f, `[block, band, 3, 3]`."""
    band_tilt: np.ndarray
    """The energy of each band at +f less that at −f, `[band]`."""
    dc_offset: complex
    peaks: Peaks
    repeats_variance: float
    """What a looped waveform adds to the variance of ρ."""


def gather_moments(recording: Recording) -> Moments:
    """Read the whole recording once."""
    if recording.samples < FEWEST_SAMPLES:
        raise InputError(
            f"{recording.path} is too short or truncated: it has {recording.samples} samples, "
            f"and measuring takes at least {FEWEST_SAMPLES}"
        )
    # Powers of two, so that segments, cells and chunks nest.
    segment = min(_LONGEST_SEGMENT, 1 << (recording.samples // (2 * _BLOCKS)).bit_length() - 1)
    cell = max(segment, 1 << ((recording.samples - 1) // _MOST_CELLS).bit_length())
    cells = -(-recording.samples // cell)
    products = np.zeros((cells, 6, 6))
    band_products = np.zeros((cells, segment // 2 + 1, 3, 3))
    band_tilt, peaks, loudest = np.zeros(segment // 2 + 1), Peaks(), LoudestStretch()
    for index, chunk in enumerate(recording.chunks("measuring")):
        if not index:
            # Sums about a rough mean keep their precision under a large DC offset.
            pivot = chunk.mean(1)
        peaks.add(chunk)
        loudest.add(centred := chunk - pivot[:, None])
        terms = _terms(centred, min(cell, CHUNK))
        rows = slice(first := index * CHUNK // cell, first + terms.shape[1])
        products[rows] += _gram(terms.swapaxes(0, 1))
        bins = _bins(terms[:3], segment)
        band_products[rows] += _gram(bins.view(np.float64))
        band_tilt += 2 * np.vecdot(bins[:, :, 2], bins[:, :, 1]).imag.sum(0)

    mean = products[:, 0, 1:3].sum(0) / recording.samples
    shift = _centring(*mean)
    products = shift @ products @ shift.T
    band_products = shift[:3, :3] @ band_products @ shift[:3, :3].T
    energy = np.maximum(products[:, 1, 1] + products[:, 2, 2], 0)
    if np.ptp(peaks.bounds(), axis=1).max() < 1e-60:
        raise InputError(f"{recording.path} holds no signal: every sample is the same")
    block = ((energy.cumsum() - energy / 2) / energy.sum() * _BLOCKS).astype(int)
    starts = np.unique(block.clip(max=_BLOCKS - 1), return_index=True)[1]
    return Moments(
        np.add.reduceat(products, starts),
        np.add.reduceat(band_products, starts),
        band_tilt,
        complex(*(pivot + mean)),
        peaks,
        loudest.variance_of_repeats(image_ratio(circularity(products.sum(0)[None])).item()),
    )


def power(products: np.ndarray) -> np.ndarray:
    """Σ|z|² from sums of products."""
    return products[..., 1, 1] + products[..., 2, 2]


def circularity(products: np.ndarray) -> np.ndarray:
    """ρ = Σz² / Σ|z|², which is 0 for a proper signal and has size 1 for a real one."""
    squares = products[..., 1, 1] - products[..., 2, 2] + 2j * products[..., 1, 2]
    total = power(products)
    return np.divide(squares, total, out=np.zeros_like(squares), where=total > 0)


def image_ratio(rho: np.ndarray) -> np.ndarray:
    """υ/μ* of the mixer that gives a proper signal the circularity ρ."""
    rho = rho / np.maximum(np.abs(rho), 1)
    return rho / (1 + np.sqrt(np.maximum(1 - np.abs(rho) ** 2, 0)))


def _terms(chunk: np.ndarray, cell: int) -> np.ndarray:
    """(1, I, Q, I², IQ, Q²), `[6, cells, cell]`, with zeros after the last sample."""
    count = chunk.shape[1]
    terms = np.zeros((6, count + -count % cell))
    terms[0, :count], terms[1:3, :count] = 1, chunk
    np.multiply(terms[1], terms[1:3], out=terms[3:5])
    np.square(terms[2], out=terms[5])
    return terms.reshape(6, -1, cell)


def _bins(terms: np.ndarray, segment: int) -> np.ndarray:
    """Short-time spectra, `[cell, band, term, segment]`."""
    import scipy.fft

    window = np.hanning(segment + 1)[:-1]
    bins = scipy.fft.rfft(terms.reshape(*terms.shape[:2], -1, segment) * window)
    # The bins at 0 and at half the sample rate have no twin.
    bins[..., [0, -1]] *= np.sqrt(0.5)
    return np.ascontiguousarray(bins.transpose(1, 3, 0, 2))


def _gram(rows: np.ndarray) -> np.ndarray:
    return rows @ rows.swapaxes(-1, -2)


def _centring(i: float, q: float) -> np.ndarray:
    """The matrix that takes the six terms of (I, Q) to those of (I − i, Q − q)."""
    return np.array(
        [
            [1, 0, 0, 0, 0, 0],
            [-i, 1, 0, 0, 0, 0],
            [-q, 0, 1, 0, 0, 0],
            [i * i, -2 * i, 0, 1, 0, 0],
            [i * q, -q, -i, 0, 1, 0],
            [q * q, 0, -2 * q, 0, 0, 1],
        ]
    )
