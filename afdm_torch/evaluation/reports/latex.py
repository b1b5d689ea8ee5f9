"""Tables as LaTeX, for the booktabs package."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from afdm_torch.evaluation.reports.tables import Numbers, Rows

_ESCAPES = {mark: f"\\{mark}" for mark in "&%$#_{}"} | {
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
}
# pdfLaTeX stops at a Greek letter in text. Those that look Latin have no command.
_ESCAPES |= {
    letter: f"$\\{name.capitalize() if letter.isupper() else name}$"
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
    for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
}


def latex_tables(tables: Sequence[Rows]) -> str:
    """A `tabular` for each table, one under the other."""
    return "\\par\\medskip\n".join(map(_tabular, tables))


def _tabular(rows: Rows) -> str:
    columns = zip(*rows, strict=True)
    sides = "".join("r" if any(isinstance(c, Numbers) for c in one) else "l" for one in columns)
    header, *body = (" & ".join(map(_cell, row)) + r" \\" for row in rows)
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", header, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _cell(cell: str) -> str:
    if not isinstance(cell, Numbers):
        return "".join(_ESCAPES.get(one, one if one.isprintable() else " ") for one in cell)
    powers = re.sub(r"e([-+]\d+)", lambda power: rf"{{\times}}10^{{{int(power[1])}}}", cell)
    return "$" + powers.replace("≤", r"\le").replace(" [", r"\;[") + "$"
