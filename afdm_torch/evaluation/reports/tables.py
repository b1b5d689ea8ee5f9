"""Results as rows of text, and as Markdown or LaTeX."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence

from afdm_torch.evaluation.cost import COST_COLUMNS
from afdm_torch.evaluation.crossings import Interval, gain_db, nearest, required_snr
from afdm_torch.evaluation.points import RATES, Point, labels_of

Rows = list[list[str]]
_LATEX_ESCAPES = {mark: f"\\{mark}" for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these would be read as options of the line break before it.
    "[": "{[}",
    "*": "{*}",
    # These would form ligatures.
    "-": "{-}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "×": r"$\times$",
}
# pdfLaTeX stops at a Greek letter in text. Those that look Latin have no command.
_LATEX_ESCAPES |= {
    letter: f"$\\{name.capitalize() if letter.isupper() else name}$"
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
    for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
}


class Numbers(str):
    """A cell of numbers, which LaTeX sets as mathematics. Any other cell stays text."""


def result_tables(
    curves: Sequence[Sequence[Point]],
    metric: str,
    target: float,
    snrs: Sequence[float] | None,
    width: int | None,
) -> list[Rows]:
    """A row for each curve: in one table, or in as many as it takes to keep within `width`."""
    labels = labels_of(curve[0] for curve in curves)
    if metric == "cost" and not any("cost" in curve[0].metrics for curve in curves):
        points = [nearest(curve, target) for curve in curves]
        costs = [[name, *(_cost(point.value(name)) for point in points)] for name in COST_COLUMNS]
        needed = [f"dB for BER {target:g}", *(_required(c, "ber", target) for c in curves)]
        return _fitted(["receiver", *labels.values()], [*costs, needed], width)
    reference = next((c for c in curves if any(p.reference == p.receiver for p in c)), None)
    present = {point.snr_db for curve in curves for point in curve}
    shown = sorted(present if snrs is None else present & set(snrs))
    title = metric.upper() if metric in RATES else metric
    if metric == "ratio" and reference is not None:
        title = f"BER over {labels[reference[0].receiver]}"
        curves = [curve for curve in curves if curve is not reference]
    if metric not in RATES:
        curves = [one for one in curves if any(point.value(metric) is not None for point in one)]
    names = [labels[curve[0].receiver] for curve in curves]
    by_snr = [{point.snr_db: _cell(point, metric) for point in curve} for curve in curves]
    values = [[f"{snr:g} dB", *(cells.get(snr, "") for cells in by_snr)] for snr in shown]
    if metric not in RATES:
        return _fitted([title, *names], values, width)

    knows = ["knows", *(curve[0].knows for curve in curves)]
    summary = [[f"dB for {title} {target:g}", *(_required(c, metric, target) for c in curves)]]
    if reference is not None:
        gains = (
            ""
            if curve is reference
            else _interval(gain_db(curve, reference, metric, target), ".2f")
            for curve in curves
        )
        summary.append([f"dB gained on {labels[reference[0].receiver]}", *gains])
    first = ["receiver", *names]
    if len(whole := _fitted(first, [knows, *values, *summary], width)) == 1:
        return whole
    if len(closing := _fitted(first, [knows, *summary], width)) == 1:
        return _fitted([title, *names], values, width) + closing
    return _fitted([title, *names], [knows, *values], width) + _fitted(first, summary, width)


def sweep_table(title: str, rows: Mapping[str, Mapping[str, Point]], metric: str) -> Rows:
    """A row for each curve, and a column for each value of a key."""
    values = dict.fromkeys(value for row in rows.values() for value in row)
    return [[title, *values]] + [
        [label, *(_cell(row[value], metric) if value in row else "" for value in values)]
        for label, row in rows.items()
    ]


def warnings_of(points: Sequence[Point]) -> list[str]:
    """A sentence for each receiver that is outside its training range anywhere."""
    found = {
        label: dict.fromkeys(x for p in points if p.receiver == name for x in p.warning.split("; "))
        for name, label in labels_of(points).items()
    }
    return [
        f"{label} is outside its training range: {text}."
        for label, phrases in found.items()
        if (text := "; ".join(filter(None, phrases)))
    ]


def latex_text(text: str) -> str:
    """Text that LaTeX sets as it is."""
    return "".join(_LATEX_ESCAPES.get(one, one if one.isprintable() else " ") for one in text)


def markdown_table(rows: Sequence[Sequence[str]]) -> str:
    """Rows with a header, padded so that they read well in a terminal too."""
    rows = [[cell.replace("|", "\\|") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    header, *body = rows
    return "\n".join(
        "| " + " | ".join(map(str.ljust, row, widths)) + " |"
        for row in (header, ["-" * width for width in widths], *body)
    )


def latex_table(rows: Rows) -> str:
    """Rows with a header, as a `tabular` for the booktabs package."""
    columns = zip(*rows, strict=True)
    sides = "".join("r" if any(isinstance(c, Numbers) for c in one) else "l" for one in columns)
    header, *body = (" & ".join(map(_latex_cell, row)) + r" \\" for row in rows)
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", header, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _latex_cell(cell: str) -> str:
    if not isinstance(cell, Numbers):
        return latex_text(cell)
    powers = re.sub(r"e([-+]\d+)", lambda power: rf"{{\times}}10^{{{int(power[1])}}}", cell)
    return "$" + powers.replace("≤", r"\le").replace("±", r"\pm").replace(" [", r"\;[") + "$"


def _fitted(first: list[str], columns: list[list[str]], width: int | None) -> list[Rows]:
    """Share the columns evenly among the fewest tables that fit, each led by `first`."""
    tables: list[Rows] = []
    for count in range(1, len(columns) + 1):
        ends = [-(-part * len(columns) // count) for part in range(count + 1)]
        tables = [
            [list(row) for row in zip(first, *columns[ends[part] : ends[part + 1]], strict=True)]
            for part in range(count)
        ]
        if width is None or all(markdown_table(rows).index("\n") <= width for rows in tables):
            break
    return tables


def _cell(point: Point, metric: str) -> str:
    value = point.value(metric)
    if not point.frames:
        return "skipped"
    if metric == "ratio":
        return _interval((point.ratio, point.ratio_low, point.ratio_high), "#.3g")
    if metric not in RATES:
        style = ".2f" if metric.endswith("_db") else ".3g"
        return "" if value is None else Numbers(format(value, style))
    text = f"{value:.2e}" if point.bit_errors else f"<{point.value(f'{metric}_high'):.1e}"
    if spread := point.value(f"{metric}_std"):
        text += f" ± {spread:.1e}"
    return Numbers(text.replace("e-0", "e-"))


def _cost(value: float | None) -> str:
    if value is None:
        return ""
    text = f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.3g}"
    return Numbers(text.replace("e+0", "e+"))


def _interval(interval: Interval, style: str) -> str:
    estimate, low, high = (
        "?" if one is None else format(one, style).rstrip(".") for one in interval
    )
    return "" if interval[0] is None else Numbers(f"{estimate} [{low}, {high}]")


def _required(curve: Sequence[Point], metric: str, target: float) -> str:
    if text := _interval(required_snr(curve, metric, target), ".2f"):
        return text
    curve = [point for point in curve if point.frames]
    if sure := [point.snr_db for point in curve if point.value(f"{metric}_high") <= target]:
        return Numbers(f"≤ {sure[0]:g}")
    maybe = any(point.value(metric) <= target for point in curve)
    return "unresolved" if maybe or not curve else "not reached"
