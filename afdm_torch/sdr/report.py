"""A measurement as text, as JSON and as an `iqi` config."""

from __future__ import annotations

import math
from typing import Any

from afdm_torch.core.errors import InputError
from afdm_torch.sdr.jackknife import CONFIDENCE
from afdm_torch.sdr.measurement import Measurement, Mismatch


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
