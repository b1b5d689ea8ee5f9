"""The root-raised-cosine pulse, at any number of samples per symbol and any timing."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from afdm_torch.sdr.bursts.stream import Stream

ROLLOFF = 0.5
REACH = 8
"""Symbols on each side at which the pulse is cut."""
SPILL = 3
"""Taps on each side of a path beyond which both filters together leave less than −40 dB."""
_PHASES_PER_SYMBOL = 2048
_ENTRIES_PER_CHUNK = 2**17


def pulse(time: np.ndarray) -> np.ndarray:
    """The pulse of unit energy, at times in symbols."""
    # Its spectrum's flat part and two cosine edges, as sincs, which leaves no 0/0.
    edges = sum(
        np.sinc(ROLLOFF * time + side) * np.cos(np.pi * (time + side)) for side in (0.25, -0.25)
    )
    flat = (1 - ROLLOFF) * np.sinc((1 - ROLLOFF) * time)
    return (flat + ROLLOFF * edges) * (np.abs(time) <= REACH)


def shaped(symbols: np.ndarray, spacing: float) -> np.ndarray:
    """Symbol k as a pulse centred on sample k·`spacing`."""
    padded = np.pad(symbols, REACH + 1)
    lags = np.arange(-REACH, REACH + 1)
    samples = np.empty(round(len(symbols) * spacing), np.complex64)
    step = _ENTRIES_PER_CHUNK // len(lags)
    for start in range(0, len(samples), step):
        whole, fraction = np.divmod(np.arange(start, min(start + step, len(samples))) / spacing, 1)
        phases, which = np.unique(fraction, return_inverse=True)
        near = padded[whole.astype(int)[:, None] + lags + REACH + 1]
        samples[start : start + step] = (near * pulse(phases[:, None] - lags)[which]).sum(-1)
    return samples


def matched(stream: Stream, positions: np.ndarray, spacing: float) -> np.ndarray:
    """The matched filter's output at rising, fractional sample positions.

    The filter is real and stays centred on 0 Hz, so it commutes with the Rx mixer and keeps the
    noise white. What that does to an offset signal is one more linear filter, within `SPILL`.
    """
    bank = _bank(spacing)
    phases, width = bank.shape
    whole, phase = np.divmod(np.rint(positions * phases).astype(np.int64), phases)
    output = np.empty(len(positions), np.complex64)
    step = max(1, _ENTRIES_PER_CHUNK // width)
    for start in range(0, len(positions), step):
        part = slice(start, start + step)
        first = whole[part] - width // 2
        windows = sliding_window_view(stream.take(first[0], first[-1] + width), width)
        output[part] = np.einsum("kn,kn->k", windows[first - first[0]], bank[phase[part]])
    return output


@lru_cache(maxsize=4)
def _bank(spacing: float) -> np.ndarray:
    """The filter for each fraction of a sample, `[phases, width]`."""
    phases, half = math.ceil(_PHASES_PER_SYMBOL / spacing), math.ceil(REACH * spacing)
    lags = np.arange(-half, half + 1) - np.arange(phases)[:, None] / phases
    return (pulse(lags / spacing) / spacing).astype(np.complex64)
