"""Error-rate figures fit for a paper."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter, MaxNLocator

from afdm_torch.core.errors import InputError
from afdm_torch.evaluation.crossings import nearest, required_snr
from afdm_torch.evaluation.points import RATES, Point, labels_of
from afdm_torch.evaluation.reports.figures import LINES, Chart, receiver_styles

Lines = Mapping[str, tuple[Sequence[float], Sequence[float]]]
_TITLES = {
    "ber": "Bit error rate",
    "bler": "Block error rate",
    "bmi": "Bitwise mutual information (bit/symbol)",
    "ser": "Symbol error rate",
    "evm_db": "EVM (dB)",
    "channel_nmse_db": "Channel NMSE (dB)",
    "tx_nmse_db": "Tx imbalance NMSE (dB)",
    "rx_nmse_db": "Rx imbalance NMSE (dB)",
    "tx_image_rejection_db": "Tx image rejection (dB)",
    "rx_image_rejection_db": "Rx image rejection (dB)",
}
_LOGARITHMIC = (*RATES, "ratio", "ser")
_OFF_THE_AXES = 1e12


@dataclass(frozen=True)
class Curve:
    """Points to draw as one line, in a style as from `line_style`."""

    label: str
    positions: Sequence[float]
    points: Sequence[Point]
    style: Mapping[str, Any]


class _PlainNumbers(LogFormatter):
    """Labels the ticks that a logarithmic axis would, as 0.95 and not as a power of ten."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def snr_label(ebn0: bool) -> str:
    """The title of the SNR axis."""
    return "Eb/N0 (dB)" if ebn0 else "Es/N0 (dB)"


def plot_curves(
    curves: Sequence[Curve],
    metric: str,
    axis_label: str,
    theory: Lines | None = None,
    *,
    ax: Axes | None = None,
    size: str = "page",
    caption: str = "",
) -> Figure:
    """Draw a column with any 95% intervals. A point without errors is an upper bound's triangle."""
    points = [point for curve in curves for point in curve.points]
    title = _ratio_title(points) if metric == "ratio" else _TITLES.get(metric, metric)
    chart = Chart(ax, size)
    axes = chart.axes
    if metric in _LOGARITHMIC:
        axes.set_yscale("log")
    if metric == "ratio":
        axes.yaxis.set_major_formatter(_PlainNumbers())
        axes.yaxis.set_minor_formatter(_PlainNumbers(minor_thresholds=(2, 0.5)))
    entries = [
        (_draw(axes, curve, metric), curve.label)
        for curve in curves
        if metric in RATES or any(point.value(metric) is not None for point in curve.points)
    ]
    simulated = axes.get_ylim()
    for index, (label, (x, y)) in enumerate((theory or {}).items()):
        grey = str(0.3 + 0.1 * (index % 4))
        entries.append((axes.plot(x, y, LINES[1 + index % 3], color=grey, lw=1.1)[0], label))
    if theory and metric in RATES:
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, simulated[0] / 30), min(high, 1.0))
    if any(_is_bound(point, metric) for point in points):
        triangle = Line2D([], [], color="0.3", marker="v", mfc="none", ls="none")
        entries.append((triangle, "no errors: 95% upper bound"))
    return chart.finish(axis_label, title, entries, caption)


def plot_cost(
    curves: Sequence[Curve], target: float, *, ax: Axes | None, size: str, caption: str
) -> Figure:
    """A marker for each receiver: the SNR that it needs for a BER, against its operations there."""
    chart, entries = Chart(ax, size), []
    chart.axes.set_xscale("log")
    for curve in curves:
        (snr, low, high), point = (
            required_snr(curve.points, "ber", target),
            nearest(curve.points, target),
        )
        looks = {**curve.style, "linestyle": "none", "markersize": 7}
        if snr is None or not (flops := point.value("flops")):
            entries.append((Line2D([], [], **looks), f"{curve.label}: no value"))
            continue
        entries.append((chart.axes.plot(flops, snr, **looks)[0], curve.label))
        chart.axes.vlines(flops, low or snr, high or snr, colors=looks["color"], linewidths=0.9)
    titles = "Real operations for one frame", f"Es/N0 for a BER of {target:g} (dB)"
    return chart.finish(*titles, entries, caption)


def plot_by_place(
    points: Sequence[Point], values: Sequence[Sequence[Any]], metric: str, size: str, caption: str
) -> Figure:
    """A line for each point's receiver, with a gap where a frame has no value or no errors."""
    chart, entries, labels = Chart(None, size), [], labels_of(points)
    chart.axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    for point, own, style in zip(points, values, receiver_styles([*labels.items()]), strict=True):
        if own:
            (line,) = chart.axes.plot(range(1, len(own) + 1), [y or math.nan for y in own], **style)
            entries.append((line, f"{labels[point.receiver]} ({point.knows})"))
    if metric in _LOGARITHMIC and any(map(any, values)):
        chart.axes.set_yscale("log")
    return chart.finish("Frame of the sequence", _TITLES[metric], entries, caption)


def _ratio_title(points: Sequence[Point]) -> str:
    references = list(dict.fromkeys(point.reference for point in points if point.reference))
    if len(references) > 1:
        raise InputError(f"the ratios have different references: {', '.join(references)}")
    names = (labels_of(points).get(name, name) for name in references)
    return f"BER over that of {next(names, 'the reference')}"


def _is_bound(point: Point, metric: str) -> bool:
    return point.value(metric) == 0 and point.value(f"{metric}_high") is not None


def _draw(axes: Axes, curve: Curve, metric: str) -> Line2D:
    colour, values = curve.style["color"], [point.value(metric) for point in curve.points]
    # NaN breaks the line, which would otherwise claim a value at a point that has none.
    shown = [math.nan if y is None or (metric in _LOGARITHMIC and not y) else y for y in values]
    (line,) = axes.plot(curve.positions, shown, **curve.style)
    if metric not in (*RATES, "ratio"):
        return line
    if any(point.value(f"{metric}_max") for point in curve.points):  # of several seeds
        least, most = (
            [p.value(f"{metric}_{end}") or math.nan for p in curve.points] for end in ("min", "max")
        )
        axes.fill_between(curve.positions, least, most, color=colour, alpha=0.2, linewidth=0)
    bounds = []
    for x, y, point in zip(curve.positions, shown, curve.points, strict=True):
        low, high = point.value(f"{metric}_low"), point.value(f"{metric}_high")
        if not math.isnan(y):
            # An interval without an end runs off the axes, and must not stretch them.
            ends = [(x, low or y / _OFF_THE_AXES), (x, high or y * _OFF_THE_AXES)]
            bar = LineCollection([ends], colors=colour, linewidths=0.9)
            axes.add_collection(bar, autolim=bool(low and high))
        elif _is_bound(point, metric):
            bounds.append((x, high))
    triangles = {"color": colour, "markerfacecolor": "none"}
    axes.plot([x for x, _ in bounds], [y for _, y in bounds], "v", **triangles)
    return line
