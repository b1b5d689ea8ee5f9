"""A measurement as text, as JSON, as an `iqi` config and as a plot."""

from __future__ import annotations

import math
import warnings
from dataclasses import astuple
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from afdm_torch.core.errors import InputError
from afdm_torch.sdr.jackknife import CONFIDENCE
from afdm_torch.sdr.measurement import Band, Measurement, Mismatch, rejection_by_band
from afdm_torch.sdr.moments import power

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def as_dict(measurement: Measurement) -> dict[str, Any]:
    """Return values for strict JSON. What cannot be told is None."""
    mismatch, dc_offset = measurement.mismatch, measurement.moments.dc_offset
    verdict = "imbalance" if measurement.significant else "none" if mismatch else "improper"
    return {
        "file": str(measurement.recording.path),
        "samples": measurement.recording.samples,
        "sample_rate_hz": measurement.recording.sample_rate,
        "verdict": verdict,
        "message": _verdict(measurement),
        "significant": measurement.significant,
        "confidence": CONFIDENCE,
        "image_rejection_db": mismatch and mismatch.rejection.db,
        "image_rejection_low_db": mismatch and mismatch.rejection.low_db,
        "image_rejection_high_db": mismatch and mismatch.rejection.high_db,
        "gain_db": mismatch and mismatch.gain_db,
        "gain_uncertainty_db": mismatch and mismatch.gain_uncertainty_db,
        "gain_paper_db": mismatch and mismatch.paper_gain_db,
        "alpha": mismatch and mismatch.alpha,
        "phase_deg": mismatch and mismatch.phase_deg,
        "phase_uncertainty_deg": mismatch and mismatch.phase_uncertainty_deg,
        "dc_offset_i": dc_offset.real,
        "dc_offset_q": dc_offset.imag,
        "dc_offset_dbc": _dc_offset_dbc(measurement),
        "clipped_fraction": measurement.clipped_fraction,
        "warnings": measurement.warnings,
    }


def as_text(measurement: Measurement) -> str:
    """Return the report that people read."""
    recording, dc_offset = measurement.recording, measurement.moments.dc_offset
    rate = f" at {recording.sample_rate / 1e6:g} MS/s" if recording.sample_rate else ""
    rows = _mismatch_rows(measurement.mismatch) if measurement.mismatch else {}
    level, clipped = _dc_offset_dbc(measurement), measurement.clipped_fraction
    rows["DC offset"] = (
        "none"
        if level is None
        else f"I {dc_offset.real:+.3g}, Q {dc_offset.imag:+.3g} ({level:.1f} dBc)"
    )
    rows["clipping"] = f"{100 * clipped:.3g}% of I and Q values" if clipped else "none"
    lines = [f"{recording.path}: {recording.samples:,} samples{rate}", _verdict(measurement)]
    lines += [f"  {name:<17}{value}" for name, value in rows.items()]
    return "\n".join(lines + [f"Warning: {warning}" for warning in measurement.warnings])


def as_config(measurement: Measurement) -> str:
    """Return the YAML of an `iqi` config with this receiver and an ideal transmitter."""
    if (mismatch := measurement.mismatch) is None:
        raise InputError(f"no config is written: {measurement.recording.path} is too improper")
    return (
        "defaults:\n  - none\n  - _self_\nconvention: datasheet\nrx:\n"
        f"  amplitude_db: {mismatch.gain_db:z.5f}\n  phase_deg: {mismatch.phase_deg:z.5f}\n"
    )


def _verdict(measurement: Measurement) -> str:
    if measurement.mismatch is None:
        return (
            f"The signal is too improper to tell: {measurement.improper_because}. "
            "Record noise, or tune a little off the carrier."
        )
    if measurement.significant:
        return "Significant IQ imbalance."
    return "No measurable IQ imbalance."


def _mismatch_rows(mismatch: Mismatch) -> dict[str, str]:
    rejection, confidence = mismatch.rejection, f"{CONFIDENCE:.0%} confidence"
    return {
        "image rejection": f"at least {rejection.low_db:.1f} dB ({confidence})"
        if rejection.high_db is None
        else f"{rejection.db:.1f} dB ({rejection.low_db:.1f} to {rejection.high_db:.1f}, "
        f"{confidence})",
        "gain": f"{_with_margin(mismatch.gain_db, mismatch.gain_uncertainty_db)} dB "
        f"(paper convention {mismatch.paper_gain_db:+z.4f} dB, alpha {mismatch.alpha:+z.5f})",
        "phase": f"{_with_margin(mismatch.phase_deg, mismatch.phase_uncertainty_deg)} deg",
    }


def _with_margin(value: float, margin: float) -> str:
    decimals = max(0, 1 - math.floor(math.log10(margin)))
    return f"{value:+z.{decimals}f} +/- {margin:.{decimals}f}"


def _dc_offset_dbc(measurement: Measurement) -> float | None:
    ratio = abs(measurement.moments.dc_offset) ** 2 / measurement.signal_power
    return 10 * math.log10(ratio) if ratio else None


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
    from afdm_torch.evaluation.reports.figures import save_figure

    with warnings.catch_warnings():
        # A file's name may be in a script that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        save_figure(draw_rejection(measurement), path)


def _draw_bands(axes: Axes, bands: list[Band], rate: float) -> None:
    # A band is measured against its mirror, so one result serves +f and −f.
    rows = [
        (side * (band.start + band.stop), band.stop - band.start, *astuple(band.rejection))
        for side in (-1, 1)
        for band in bands
    ]
    centre, reach, value, low, high = np.array(rows, float).T
    centre, reach, shows = centre * rate / 2, reach * rate / 2, np.isfinite(high)
    if shows.any():
        errors = np.abs([value - low, high - value])[:, shows]
        label = f"measured, {CONFIDENCE:.0%} interval"
        axes.errorbar(
            centre[shows], value[shows], errors, reach[shows], "o", ms=4, lw=1, label=label
        )
    if not shows.all():
        label = "no image seen: at least this"
        axes.errorbar(
            centre[~shows],
            low[~shows],
            None,
            reach[~shows],
            "^",
            color="gray",
            lw=1,
            label=label,
        )


def _spectrum_db(measurement: Measurement) -> np.ndarray:
    both_sides = power(measurement.moments.band_products.sum(0))
    both_sides[[0, -1]] *= 2
    tilt = measurement.moments.band_tilt
    spectrum = np.concatenate([(both_sides - tilt)[:0:-1], both_sides + tilt])
    return 10 * np.log10(np.maximum(spectrum / spectrum.max(), 1e-12))
