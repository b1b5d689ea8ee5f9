"""The plot of image rejection over frequency."""

from __future__ import annotations

import warnings
from dataclasses import astuple
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from afdm_torch.core.storage import atomic_path
from afdm_torch.sdr.jackknife import CONFIDENCE
from afdm_torch.sdr.measurement import Band, Measurement, rejection_by_band
from afdm_torch.sdr.moments import power

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def draw_rejection(measurement: Measurement) -> Figure:
    """Draw each band's image rejection above the spectrum that it was measured from."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter

    figure = Figure(figsize=(7.5, 5.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(5, 2))
    rate, mismatch = measurement.recording.sample_rate, measurement.mismatch
    _draw_bands(top, rejection_by_band(measurement.moments), rate or 1)
    if mismatch and measurement.significant:
        label = f"whole signal: {mismatch.rejection.db:.1f} dB"
        top.axhline(mismatch.rejection.db, color="C1", label=label)
    top.margins(y=0.15)
    top.set_ylabel("image rejection (dB)")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    name = measurement.recording.path.name.encode(errors="replace").decode()
    remark = "" if mismatch else "\ntoo improper: this shows the signal, not the radio"
    top.set_title(name + remark, parse_math=False, usetex=False)

    spectrum = _spectrum_db(measurement)
    bottom.plot(np.linspace(-0.5, 0.5, len(spectrum)) * (rate or 1), spectrum, color="black", lw=1)
    bottom.set_ylabel("spectrum (dB)")
    bottom.set_xlabel(f"frequency from the centre ({'Hz' if rate else 'cycles per sample'})")
    if rate:
        bottom.xaxis.set_major_formatter(EngFormatter())
    for axes in (top, bottom):
        axes.grid(alpha=0.3)
    return figure


def save_rejection_plot(measurement: Measurement, path: Path) -> None:
    """Write the plot in the format of the extension."""
    with atomic_path(path) as scratch, warnings.catch_warnings():
        # A file's name may be in a script that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw_rejection(measurement).savefig(scratch, dpi=130)


def _draw_bands(axes: Axes, bands: list[Band], rate: float) -> None:
    # A band is measured against its mirror, so one result serves +f and −f.
    rows = [
        (side * (band.start + band.stop), band.stop - band.start, *astuple(band.rejection))
        for side in (-1, 1)
        for band in bands
    ]
    centre, reach, value, low, high = np.array(rows, float).T
    centre, reach, seen = centre * rate / 2, reach * rate / 2, np.isfinite(high)
    if seen.any():
        errors = np.abs([value - low, high - value])[:, seen]
        label = f"measured, {CONFIDENCE:.0%} interval"
        axes.errorbar(centre[seen], value[seen], errors, reach[seen], "o", ms=4, lw=1, label=label)
    if not seen.all():
        label = "no image seen: at least this"
        axes.errorbar(
            centre[~seen], low[~seen], None, reach[~seen], "^", color="gray", lw=1, label=label
        )


def _spectrum_db(measurement: Measurement) -> np.ndarray:
    both_sides = power(measurement.moments.band_products.sum(0))
    both_sides[[0, -1]] *= 2
    tilt = measurement.moments.band_tilt
    spectrum = np.concatenate([(both_sides - tilt)[:0:-1], both_sides + tilt])
    return 10 * np.log10(np.maximum(spectrum / spectrum.max(), 1e-12))
