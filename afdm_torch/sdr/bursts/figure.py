"""The report on a reception, as a figure."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from afdm_torch.sdr.bursts.findings import Cause
from afdm_torch.sdr.bursts.reception import Reception

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_SYMBOLS = 8000
# Each panel's field, label, divisor and smallest span, which keeps jitter from filling it.
_PANELS = (
    ("level_db", "level (dBFS)", 1, 4),
    ("offset_hz", "offset (kHz)", 1e3, 0.2),
    ("drift_ppm", "drift (ppm)", 1, 10),
)
_COLOURS = dict(zip(Cause, ("C5", "C4", "C2", "C8", "C1", "C6", "C9"), strict=True))


def save_reception_plot(reception: Reception, path: Path) -> None:
    """Draw each copy's measures and each frame's noise over time, beside the constellation."""
    from matplotlib.figure import Figure

    from afdm_torch.evaluation.reports.figures import save_figure

    figure = Figure(figsize=(10, 5.5), layout="constrained")
    names = [*(name for name, *_ in _PANELS), "frames"]
    axes = figure.subplot_mosaic([[name, "symbols"] for name in names], height_ratios=(1, 1, 1, 2))
    copies, to_ms = reception.copies, 1e3 / reception.sample_rate
    for name, label, divisor, span in _PANELS:
        values = np.array([getattr(copy, name) for copy in copies]) / divisor
        axes[name].plot([copy.start * to_ms for copy in copies], values, "o", ms=4)
        axes[name].set(ylim=(values.min() - span / 2, values.max() + span / 2), ylabel=label)
    _draw_frames(axes["frames"], reception, to_ms)
    for name in names:
        axes[name].set_xlim(np.array([-0.02, 1.02]) * reception.recorded_samples * to_ms)
        axes[name].ticklabel_format(useOffset=False)
        axes[name].tick_params(labelbottom=name == "frames")
        axes[name].grid(alpha=0.3)
    top, title = axes["level_db"], f"whole copies: {len(copies):,}"
    if reception.left_out:
        top.vlines(np.array(reception.left_out) * to_ms, *top.get_ylim(), "C3", ":")
        title += f"; left out (dotted): {len(reception.left_out):,}"
    top.set_title(title)
    _draw_symbols(axes["symbols"], reception)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    save_figure(figure, path)


def _draw_frames(panel: Axes, reception: Reception, to_ms: float) -> None:
    copies = reception.copies
    times = np.concatenate([copy.evidence.edges.mean(1) for copy in copies]) * to_ms
    kept = np.concatenate([copy.kept for copy in copies])
    stated, residual = (
        10 * np.log10(np.concatenate([getattr(copy, name) for copy in copies]).clip(1e-6))
        for name in ("noise_variance", "residual")
    )
    panel.plot(times[kept], residual[kept], ".", ms=3, label="a frame's residual")
    panel.plot(times[kept], stated[kept], "_", ms=2, color="black", label="its stated noise")
    if not kept.all():
        panel.plot(times[~kept], residual[~kept], "x", ms=5, color="C3", label="left out")
    findings = [one for copy in copies for one in copy.findings]
    for cause, colour in _COLOURS.items():
        spans = [(one.first, one.last - one.first) for one in findings if one.cause is cause]
        if spans:
            style: dict[str, Any] = {"color": colour, "alpha": 0.35, "lw": 2, "label": cause.value}
            bars = [(first * to_ms, width * to_ms) for first, width in spans]
            panel.broken_barh(bars, (0, 1), transform=panel.get_xaxis_transform(), **style)
    both = np.concatenate([stated, residual])
    panel.set_ylim(both.min() - 3, both.max() + 3)
    panel.set(xlabel="time in the recording (ms)", ylabel="over the signal (dB)")


def _draw_symbols(panel: Axes, reception: Reception) -> None:
    detected, evm_db = reception.equalised[0], reception.evm_db
    shown = detected.ravel()[:: max(1, detected.size // _SHOWN_SYMBOLS)]
    points = reception.burst.frame_format.constellation.points().numpy(force=True)
    limit = 1.4 * np.abs(points).max()
    panel.plot(shown.real, shown.imag, ".", ms=2, alpha=0.4)
    panel.plot(points.real, points.imag, "+", color="black")
    panel.set(xlim=(-limit, limit), ylim=(-limit, limit), xlabel="I", ylabel="Q", aspect="equal")
    panel.set_title("behind mmse" + ("" if evm_db is None else f": EVM {evm_db:.1f} dB"))
