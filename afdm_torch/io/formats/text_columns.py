"""Deciding which columns of a table hold I and Q."""

from __future__ import annotations

import itertools
import re
import statistics
from dataclasses import dataclass
from pathlib import Path

from afdm_torch.core.errors import InputError
from afdm_torch.core.text_numbers import is_complex, is_number, is_real, real_values
from afdm_torch.io.formats.text_rows import Row

_I_WORDS = {"i", "re", "real", "inphase"}
_Q_WORDS = {"q", "im", "imag", "imaginary", "quadrature"}
_AXIS_WORDS = {"t", "time", "timestamp", "date", "n", "index", "sample", "seconds"}
_OTHER_QUANTITIES = {"mag", "magnitude", "amplitude", "abs", "phase", "angle", "power", "db"}
_OTHER_QUANTITIES |= {"freq", "frequency"} | _AXIS_WORDS
_FEWEST_ROWS_OF_A_TREND = 16


@dataclass(frozen=True)
class Columns:
    """Where the samples lie in each row."""

    indices: tuple[int, ...]
    """Those of I and Q, or of one complex column."""
    width: int
    """How many cells a row may have."""
    warnings: tuple[str, ...] = ()


def choose_columns(path: Path, above: list[Row], body: list[Row], wanted: str | None) -> Columns:
    """Follow `wanted`, or else a header among the rows `above` the numbers, or else the numbers."""
    width = statistics.median_high(len(row.cells) for row in body)
    table = list(itertools.zip_longest(*(row.cells for row in body), fillvalue=""))[:width]
    headers = [row for row in above[::-1] if len(row.cells) >= width and not row.has_numbers]
    named = next((row for row in headers if named_pair(row.cells)), None)
    header = named or next((row for row in headers if not row.is_comment), None)
    names = header.cells if header else []
    labels = [(names[index] if names else "") or str(index + 1) for index in range(width)]
    most = max(width, len(names))
    if wanted:
        return Columns(_wanted_indices(wanted, labels, table), most)

    numeric = [index for index, cells in enumerate(table) if _mostly_numbers(cells)]
    complex_ones = [index for index in numeric if any(map(is_complex, table[index]))]
    chosen = complex_ones or named_pair(names) or numeric
    listing = ", ".join(labels[:12])
    ask = "pass --columns with those of I and Q, such as --columns 2,3"
    if not complex_ones and len(chosen) < 2:
        raise InputError(f"{path} has one column of real numbers, not I/Q; write I and Q per line")
    if len(chosen) != (1 if complex_ones else 2):
        raise InputError(f"{path} has {width} columns ({listing}); {ask}")
    if max(chosen) >= width:
        raise InputError(f"{path}: the column {names[max(chosen)]} is empty")
    warnings = []
    if not complex_ones and not named:
        words = {word for index in chosen for word in _words(labels[index])}
        if words & _OTHER_QUANTITIES or any(_rises(table[index]) for index in chosen):
            raise InputError(f"{path}: its columns ({listing}) do not look like I and Q; {ask}")
        if names:
            first, second = (labels[index] for index in chosen)
            warnings.append(f"The columns {first!r} and {second!r} are taken for I and Q.")
    unread = [
        labels[index]
        for index in numeric
        if index not in chosen and not _is_axis(labels[index], table[index])
    ]
    if unread:
        warnings.append(f"These columns are not read: {', '.join(unread)}.")
    return Columns(tuple(chosen), most, tuple(warnings))


def _mostly_numbers(cells: tuple[str, ...]) -> bool:
    return 2 * sum(map(is_number, cells)) > len(cells)


def _words(name: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"(?i)in[-_ ]?phase", "inphase", name))
    return set(re.findall(r"[a-z]+", spaced.lower()))


def named_pair(names: list[str]) -> list[int]:
    """Return the columns named I and Q, if there is one of each."""
    i, q = (
        [
            index
            for index, name in enumerate(names)
            if _words(name) & own and not _words(name) & other
        ]
        for own, other in ((_I_WORDS, _Q_WORDS), (_Q_WORDS, _I_WORDS))
    )
    return i + q if len(i) == len(q) == 1 else []


def _rises(cells: tuple[str, ...]) -> bool:
    values = real_values([cell for cell in cells if is_real(cell)])
    rising = all(earlier < later for earlier, later in itertools.pairwise(values))
    return rising and len(values) >= _FEWEST_ROWS_OF_A_TREND


def _is_axis(label: str, cells: tuple[str, ...]) -> bool:
    return bool(_words(label) & _AXIS_WORDS) or _rises(cells)


def _wanted_indices(
    wanted: str, labels: list[str], table: list[tuple[str, ...]]
) -> tuple[int, ...]:
    known = {label.casefold(): index for index, label in enumerate(labels)}
    known |= {str(index + 1): index for index in range(len(labels))}
    names = [name.strip() for name in wanted.split(",")]
    for name in names:
        if name.casefold() not in known:
            held = ", ".join(labels[:12])
            raise InputError(f"there is no column {name!r}; the file has {held}", "--columns")
    indices = tuple(known[name.casefold()] for name in names)
    needed = 1 if any(map(is_complex, table[indices[0]])) else 2
    if not len(indices) == len(set(indices)) == needed:
        raise InputError("name the columns of I and Q, or one complex column", "--columns")
    return indices
