"""Measuring one marker: where it lies, its carrier offset and the channel that it met."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from afdm_torch.sdr.bursts.layout import Layout
from afdm_torch.sdr.bursts.pulse import SPILL, matched
from afdm_torch.sdr.bursts.stream import Stream

FINE = 16
"""Points per symbol of a marker's response."""
_PADDING = 4


class Sighting(NamedTuple):
    """The strongest path of a marker."""

    position: float
    """In samples of the recording."""
    offset: float
    """In cycles per symbol."""
    strength: float
    """The correlation's power over its mean in noise."""


class Sounding(NamedTuple):
    """All paths of a marker."""

    position: float
    """Of the centre of their power, in samples of the recording."""
    offset: float
    response: np.ndarray
    """At `FINE` points per symbol, with that centre in the middle."""


def sight(
    stream: Stream,
    marker: np.ndarray,
    spacing: float,
    position: float,
    reach: float,
    offsets: tuple[float, float],
) -> Sighting:
    """Search `reach` symbols around a position, in a range of offsets."""
    lags, length = 2 * math.ceil(reach), len(marker)
    positions = position + np.arange(-lags, lags + 2 * length - 1) * (spacing / 2)
    heard = _standardised(matched(stream, positions, spacing))
    windows = sliding_window_view(heard, 2 * length - 1)[:, ::2].copy()
    bins = _PADDING * length
    tried = np.arange(math.floor(offsets[0] * bins), math.ceil(offsets[1] * bins) + 1)
    turns = np.exp(-2j * np.pi / bins * np.arange(bins))[np.outer(np.arange(length), tried) % bins]
    spectra = windows @ (marker.conj()[:, None] * turns).astype(np.complex64)
    energy = np.square(windows.view(np.float32)).sum(-1, keepdims=True) + 1e-6
    strengths = np.abs(spectra) ** 2 / energy
    lag, peak = np.unravel_index(strengths.argmax(), strengths.shape)
    return Sighting(float(positions[lag]), float(tried[peak] / bins), float(strengths[lag, peak]))


def sound(stream: Stream, layout: Layout, index: int, spacing: float, seen: Sighting) -> Sounding:
    """Fit the taps around a sighting by least squares, at two samples per symbol."""
    marker, reach = layout.marker(index), layout.taps - SPILL
    # Only the samples that the marker alone makes, whatever lies beside it.
    sent = sliding_window_view(marker, 2 * reach + 1)[:, ::-1].copy()
    time = reach + np.arange(2 * len(sent)).reshape(-1, 2) / 2
    heard = matched(stream, seen.position + time.ravel() * spacing, spacing).reshape(-1, 2)
    heard, offset = _standardised(heard), seen.offset
    solver = np.linalg.inv(sent.conj().T @ sent) @ sent.conj().T
    centred = time - time.mean()
    for _ in range(3):
        still = heard * np.exp(-2j * np.pi * offset * centred)
        taps = solver @ still
        fitted = sent @ taps
        # One Gauss–Newton step on the offset.
        slope = 2j * np.pi * centred * fitted
        offset += float(np.vdot(slope, still - fitted).real / np.vdot(slope, slope).real)
    response = taps.ravel()
    power = np.abs(response) ** 2
    centre = float(np.arange(len(power)) @ power / power.sum())
    return Sounding(
        seen.position + (centre / 2 - reach) * spacing,
        offset,
        _interpolated(response, centre, layout),
    )


def _standardised(samples: np.ndarray) -> np.ndarray:
    centred = samples - samples.mean()
    return centred / (np.abs(centred).max() or 1)


def _interpolated(response: np.ndarray, centre: float, layout: Layout) -> np.ndarray:
    reach = layout.taps * FINE
    places = centre + np.arange(-reach, reach + 1) * (2 / FINE)
    return np.sinc(places[:, None] - np.arange(len(response))) @ response
