"""Numbers as programs and spreadsheets spell them."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from afdm_torch.core.errors import InputError

PLAIN_NUMBER = r"[-+]?+[0-9]++(?:\.[0-9]*+)?+(?:[eE][-+]?+[0-9]++)?+"
"""The pattern of what most programs write."""

_UNSIGNED = r"(?:(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:e[-+]?\d+)?|nan|inf)"
_GROUPED = r"\d{1,3}(?:(?:[ ']\d{3})+(?:[.,]\d+)?|(?:,\d{3})+\.\d+|(?:\.\d{3})+,\d+)"
_COMPLEX = rf"(?:[-+]?{_UNSIGNED}(?=[-+]))?[-+]?{_UNSIGNED}[ij]"
# Accountants write -5 as 5- or (5). With a comma, (5,3) is how C++ writes 5 + 3i.
_NEGATIVE = rf"({_UNSIGNED})-|\((\d+\.?\d*)\)"
_IS_COMPLEX = re.compile(_COMPLEX, re.IGNORECASE)
_IS_NUMBER = re.compile(rf"[-+]?(?:{_UNSIGNED}|{_GROUPED})|{_COMPLEX}|{_NEGATIVE}", re.IGNORECASE)
_SPACED_SIGN = re.compile(rf"(?<=[\d.]) *([-+]) +(?={_UNSIGNED}[ij]\b)", re.IGNORECASE)
_BRACKETED_COMPLEX = re.compile(rf"\(({_COMPLEX})\)", re.IGNORECASE)


def is_number(cell: str) -> bool:
    """Whether a cell is a real or complex number, with either decimal mark."""
    return bool(_IS_NUMBER.fullmatch(cell))


def is_real(cell: str) -> bool:
    """Whether a cell is a real number."""
    return is_number(cell) and cell[-1] not in "ijIJ"


def is_complex(cell: str) -> bool:
    """Whether a cell is a number such as `1-2i`."""
    return bool(_IS_COMPLEX.fullmatch(cell))


def join_complex(line: str) -> str:
    """Write each complex number of a line as one word.

    >>> join_complex("1 - 2i, (3+-4j)")
    '1-2i, 3-4j'
    """
    return _BRACKETED_COMPLEX.sub(r"\1", _SPACED_SIGN.sub(r"\1", line).replace("+-", "-"))


def real_values(cells: list[str]) -> np.ndarray:
    """Return the values of cells that are real numbers."""
    try:
        return np.array(cells, float)
    except ValueError:
        return np.array([_plain(cell).replace(",", ".") for cell in cells], float)


def complex_values(cells: list[str]) -> np.ndarray:
    """Return the values of cells that are real or complex numbers."""
    plain = (re.sub("[iI]$", "j", _plain(cell)).replace(",", ".") for cell in cells)
    return np.array([complex(cell) for cell in plain])


class DecimalMarks:
    """Whether a file's points and commas are decimal marks: 1,234 beside 987 may be 1234."""

    def __init__(self) -> None:
        self._ambiguous: dict[str, str] = {}
        self._proven: set[str] = set()
        self._has_whole_numbers = False

    def add(self, cells: list[str]) -> None:
        """Take in more of the file's numbers."""
        text = "\n".join(cells)
        self._has_whole_numbers |= bool(re.search(r"(?m)^[-+]?\d++$", text))
        for mark in {mark for mark in ".," if mark in text} - self._proven:
            for cell in (cell for cell in cells if mark in cell):
                if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}", plain := _plain(cell)):
                    self._ambiguous.setdefault(mark, cell)
                elif mark in plain:
                    self._proven.add(mark)
                    break

    def check(self, path: Path) -> None:
        """Refuse a file that could be read either way."""
        for mark, cell in self._ambiguous.items():
            if mark not in self._proven and (self._has_whole_numbers or self._proven):
                raise InputError(
                    f"{path}: {cell} may be {cell.replace(mark, '')} or a decimal fraction; "
                    "save the file without thousands separators, or with another number of decimals"
                )


def _plain(cell: str) -> str:
    """A number with its sign in front, and without separators that can only be of thousands."""
    if cell.endswith(("-", ")")):
        return "-" + cell.strip("-()")
    if "." in cell and "," in cell and not is_complex(cell):
        cell = cell.replace(min(".,", key=cell.index), "")
    return cell.replace(" ", "").replace("'", "")
