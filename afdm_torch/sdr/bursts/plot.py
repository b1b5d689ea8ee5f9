"""The figure of a reception."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from afdm_torch.core.storage import atomic_path
from afdm_torch.sdr.bursts.reception import Reception

_SHOWN_SYMBOLS = 8000
# Each panel's field, label, divisor and smallest span, which keeps jitter from filling it.
_PANELS = (
    ("level_db", "level (dBFS)", 1, 4),
    ("offset_hz", "offset (kHz)", 1e3, 0.2),
    ("drift_ppm", "drift (ppm)", 1, 10),
    ("snr_db", "SNR (dB)", 1, 4),
)


def save_reception_plot(reception: Reception, path: Path) -> None:
    """Draw each copy's measures over time, beside the constellation."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 5), layout="constrained")
    axes = figure.subplot_mosaic([[name, "symbols"] for name, *_ in _PANELS])
    copies, to_ms = reception.copies, 1e3 / reception.sample_rate
    times = [copy.start * to_ms for copy in copies]
    for name, label, divisor, span in _PANELS:
        panel, values = axes[name], np.array([getattr(copy, name) for copy in copies]) / divisor
        panel.plot(times, values, "o", ms=4)
        panel.set_xlim(np.array([-0.02, 1.02]) * reception.recorded_samples * to_ms)
        panel.set_ylim(values.min() - span / 2, values.max() + span / 2)
        panel.set_ylabel(label)
        panel.ticklabel_format(useOffset=False)
        panel.tick_params(labelbottom=name == "snr_db")
        panel.grid(alpha=0.3)
    top, title = axes["level_db"], f"whole copies: {len(copies):,}"
    if reception.left_out:
        top.vlines(np.array(reception.left_out) * to_ms, *top.get_ylim(), "C3", ":")
        title += f"; left out (dotted): {len(reception.left_out):,}"
    top.set_title(title)
    axes["snr_db"].set_xlabel("time in the recording (ms)")

    heard, sent = reception.equalised
    shown, points = heard.ravel()[:: max(1, heard.size // _SHOWN_SYMBOLS)], np.unique(sent)
    panel, limit = axes["symbols"], 1.4 * np.abs(points).max()
    panel.plot(shown.real, shown.imag, ".", ms=2, alpha=0.4)
    panel.plot(points.real, points.imag, "+", color="black")
    panel.set(xlim=(-limit, limit), ylim=(-limit, limit), xlabel="I", ylabel="Q", aspect="equal")
    panel.set_title(f"behind mmse: EVM {reception.evm_db:.1f} dB")
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=110)
