"""Each frame's noise variance, and the SNR point that the frame counts towards."""

from __future__ import annotations

import numpy as np

from afdm_torch.core.errors import InputError, check_number
from afdm_torch.io.frames.fields import Fields
from afdm_torch.link.link import MAX_SNR_DB, MIN_SNR_DB

_MOST_POINTS = 100


def states_noise(fields: Fields) -> bool:
    """Whether the file says how strong its noise is."""
    return "noise_variance" in fields or "snr_db" in fields


def read_noise(
    fields: Fields, snr_db: float | None, symbol_energy: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the noise variance over Es, `[frames or 1, 1]`, and the SNR point, `[frames]`."""
    if snr_db is not None:
        if states_noise(fields):
            raise InputError(f"is only for files that state no noise; {fields.path} does", "snr_db")
        snrs = np.array([[check_number("snr_db", snr_db, MIN_SNR_DB, MAX_SNR_DB)]])
        decimals = 6
    elif "snr_db" in fields:
        snrs = _within(fields, "snr_db", MIN_SNR_DB, MAX_SNR_DB)
        decimals = 6 if snrs.itemsize == 8 else 4
    elif "noise_variance" not in fields:
        raise InputError(
            f"{fields.path} has no field noise_variance; add it, or give the one SNR of all "
            "its frames here",
            "snr_db",
        )
    if "noise_variance" in fields:
        low, high = (symbol_energy * 10 ** (-snr / 10) for snr in (MAX_SNR_DB, MIN_SNR_DB))
        variance = _within(fields, "noise_variance", low, high).astype(np.float64) / symbol_energy
        if "snr_db" not in fields:
            # People type 0.0316 for 15 dB.
            snrs, decimals = -10 * np.log10(variance), 2
    else:
        variance = 10 ** (-snrs.astype(np.float64) / 10)

    snrs = np.broadcast_to(snrs.astype(np.float64)[:, 0], fields.frames)
    distinct = len(np.unique(snrs.round(4)))
    scattered = distinct > min(_MOST_POINTS, max(1, fields.frames / 2))
    if scattered and "simulation_seed" not in fields:
        decimals = 0
    # Adding zero turns −0 into 0.
    return variance, snrs.round(decimals) + 0.0


def _within(fields: Fields, name: str, low: float, high: float) -> np.ndarray:
    values = fields.per_frame(name)
    exact = values.astype(np.float64)
    if (outside := (exact < low - 1e-5 * abs(low)) | (exact > high + 1e-5 * high)).any():
        raise fields.error(name, f"must lie from {low:g} to {high:g}, got {exact[outside][0]:g}")
    return values
