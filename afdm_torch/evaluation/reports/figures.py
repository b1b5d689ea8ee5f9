"""The frame of every figure: its size, its lines' looks, its legend and its file."""

from __future__ import annotations

import textwrap
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from afdm_torch.core.errors import check_choice, check_kind
from afdm_torch.core.storage import atomic_path

# Okabe and Ito's colours, then Tol's: told apart with any colour vision, and by marker in grey.
COLOURS = (
    *("#000000", "#E69F00", "#56B4E9", "#0072B2", "#009E73", "#D55E00", "#CC79A7"),
    *("#332288", "#999933", "#882255", "#44AA99", "#888888"),
)
MARKERS = "osD^P*Xph<>"
# For receivers of users' own.
_OWN_COLOURS = (
    "#B2182B",
    "#8C510A",
    "#01665E",
    "#762A83",
    "#4D9221",
    "#C51B7D",
    "#2166AC",
    "#B8860B",
)
# Those that are often drawn together lie within twelve places, so that their colours differ.
_SHIPPED = """
    ideal mmse wl_mmse_rx cascade wl_mmse learned_unfolded vamp blind_em learned_cascade
    front_end_em learned_front_end front_end_genie robust_genie blanking fir_cascade robust_em
    vamp_turbo learned_robust front_end_turbo learned_front_end_wide ep learned_oamp
    learned_transformer learned_resnet ml ml_paper ml_unaware cascade_mrc cascade_ep circularity
    tracking_em learned_tracking preamble_cascade robust_tracking learned_blind learned_vamp
""".split()  # noqa: SIM905
LINES = ("-", "--", "-.", ":")
# Publishers refuse matplotlib's default, Type 3.
_TRUETYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
_LONGEST_LABEL = 200


@dataclass(frozen=True)
class Size:
    """A figure without its legend, in inches, and its fonts in points."""

    width: float
    height: float
    font: float
    legend_font: float


SIZES = {"page": Size(6.4, 4.2, 10, 8), "column": Size(3.5, 2.5, 8, 7)}


class PrintFigure(Figure):
    """A figure that embeds TrueType fonts, whoever saves it."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with matplotlib.rc_context(_TRUETYPE):
            super().savefig(*arguments, **keywords)


class Chart:
    """Axes to draw on: the caller's `ax`, or those of a new figure of a named `size`."""

    def __init__(self, ax: Axes | None, size: str) -> None:
        self.size, self._is_ours = SIZES[check_choice("size", size, SIZES)], ax is None
        if ax is None:
            figure = PrintFigure((self.size.width, self.size.height), layout="constrained")
            ax = figure.subplots()
            ax.tick_params(which="both", labelsize=self.size.font)
            for axis in (ax.xaxis, ax.yaxis):
                axis.label.set_fontsize(self.size.font)
        self.axes: Axes = check_kind("ax", ax, Axes, "figure.subplots()")

    def finish(
        self, x_label: str, y_label: str, entries: Sequence[tuple[Line2D, str]], caption: str = ""
    ) -> Figure:
        """Add the titles, the grid and the legend. A figure of ours has the caption on top."""
        axes, figure, size = self.axes, self.axes.figure.figure, self.size
        axes.set_xlabel(_wrapped(x_label, size.width - 0.9, size.font), parse_math=False)
        axes.set_ylabel(_wrapped(y_label, size.height - 0.3, size.font), parse_math=False)
        axes.grid(which="major", color="0.85")
        axes.grid(which="minor", color="0.95")
        axes.set_axisbelow(True)
        if not self._is_ours:
            for handle, label in entries:
                handle.set_label(label)  # for a legend of the caller's own
            _legend(axes, entries, fontsize=size.legend_font)
            return figure
        entries = [
            (one, _wrapped(text, size.width - 0.5, size.legend_font)) for one, text in entries
        ]
        for columns in (2, 1) if len(entries) > 3 else (1,):
            figure.legends.clear()
            placing = {"loc": "outside lower center", "ncols": columns, "frameon": False}
            legend = _legend(figure, entries, fontsize=size.legend_font, **placing)
            width, height = (pixels / figure.dpi for pixels in legend.get_window_extent().size)
            if width < size.width:
                break
        if caption:
            caption = _wrapped(caption, size.width - 0.4, size.legend_font, longest=400)
            axes.set_title(caption, fontsize=size.legend_font, parse_math=False)
            height += (caption.count("\n") + 1) * size.legend_font / 60
        figure.set_figheight(size.height + height)
        return figure


def line_style(colour: int, line: int) -> dict[str, Any]:
    """The looks of a curve. Its marker goes with its colour."""
    return {
        "color": COLOURS[colour % len(COLOURS)],
        "linestyle": LINES[line % len(LINES)],
        "marker": MARKERS[colour % len(MARKERS)],
        "markersize": 4,
        "linewidth": 1.3,
    }


def receiver_styles(receivers: Sequence[Sequence[str]]) -> list[dict[str, Any]]:
    """For each receiver, from the first of its names that is a shipped one, or else from its last.

    So it looks the same in every figure, unless another in the figure has taken its colour.
    """
    styles: list[dict[str, Any]] = []
    for names in receivers:
        shipped = (_SHIPPED.index(name) for name in names if name in _SHIPPED)
        start = zlib.crc32(names[-1].encode(errors="replace"))
        own = [
            line_style(place, place // len(_OWN_COLOURS))
            | {"color": _OWN_COLOURS[place % len(_OWN_COLOURS)]}
            for place in range(start, start + len(receivers))
        ]
        own.sort(key=lambda one: any(one["color"] == other["color"] for other in styles))
        choices = [*(line_style(place, place) for place in shipped), *own]
        styles.append(next((one for one in choices if one not in styles), choices[-1]))
    return styles


def save_figure(figure: Figure, path: Path) -> None:
    """Write any figure atomically, with TrueType fonts and about a thousand pixels across."""
    with atomic_path(path) as scratch, matplotlib.rc_context(_TRUETYPE):
        figure.savefig(scratch, dpi=160 if figure.get_figwidth() > 4 else 300)


def _legend(owner: Axes | Figure, entries: Sequence[tuple[Line2D, str]], **looks: Any) -> Legend:
    # The texts are set afterwards, or matplotlib would drop one that starts with an underscore.
    handles = [handle for handle, _ in entries]
    legend = owner.legend(handles, ["-"] * len(handles), handlelength=3, **looks)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False)
    return legend


def _wrapped(text: str, inches: float, font: float, longest: int = _LONGEST_LABEL) -> str:
    if len(text) > longest:
        text = "…" + text[-longest:]
    # A letter is a little over half as wide as the font is high.
    return textwrap.fill(text, int(inches * 72 / (0.57 * font)))
