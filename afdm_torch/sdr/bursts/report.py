"""The report on a reception, as text and as JSON."""

from __future__ import annotations

from typing import Any

import numpy as np

from afdm_torch.sdr.bursts.reception import Reception

REPORT_VERSION = 1
_MEASURES = ("start", "offset_hz", "drift_ppm", "level_db", "snr_db", "clipped_fraction")


def as_dict(reception: Reception) -> dict[str, Any]:
    """Plain values, with one entry for each copy."""
    return {
        "format_version": REPORT_VERSION,
        "samples": reception.recorded_samples,
        "sample_rate_hz": reception.sample_rate,
        "frames": len(reception.copies) * len(reception.burst.bits),
        "snr_db": reception.snr_db,
        "evm_db": reception.evm_db,
        "copies": [
            {name: float(getattr(copy, name)) for name in _MEASURES}
            | {"dc_i": copy.dc.real, "dc_q": copy.dc.imag}
            for copy in reception.copies
        ],
        "left_out": reception.left_out,
        "warnings": reception.warnings,
    }


def as_text(reception: Reception) -> str:
    """The median of each measure, with its range over the copies."""
    copies, evm_db = reception.copies, reception.evm_db

    def row(label: str, name: str, style: str, unit: str) -> str:
        low, middle, high = np.quantile([getattr(copy, name) for copy in copies], [0, 0.5, 1])
        span = f" ({low:{style}} to {high:{style}})" if len(copies) > 1 else ""
        return f"  {label:<8}{middle:{style}} {unit}{span}"

    found = f"{len(copies):,} whole {'copy' if len(copies) == 1 else 'copies'}"
    left_out = f"; {len(reception.left_out):,} left out as not whole" * bool(reception.left_out)
    return "\n".join(
        [
            f"{reception.recorded_samples:,} samples at {reception.sample_rate / 1e6:g} MS/s: "
            f"{found}, {len(copies) * len(reception.burst.bits):,} frames{left_out}",
            row("offset", "offset_hz", "+,.0f", "Hz"),
            row("drift", "drift_ppm", "+.1f", "ppm"),
            row("level", "level_db", ".1f", "dBFS"),
            row("SNR", "snr_db", ".1f", "dB"),
            f"  EVM     {evm_db:.1f} dB ({10 ** (evm_db / 20):.1%}), behind mmse",
        ]
    )
