"""Recordings kept as text: which rows of a table are samples, and which columns I and Q."""

from __future__ import annotations

import itertools
import re
import statistics
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from afdm_torch.core.errors import InputError
from afdm_torch.core.text_numbers import (
    DecimalMarks,
    complex_values,
    is_complex,
    is_number,
    is_real,
    real_values,
)
from afdm_torch.io.formats.files import parsing
from afdm_torch.io.formats.recording import CHUNK, Encoding, Recording
from afdm_torch.io.formats.text_rows import HEAD_LINES, Row, TextRows

_LONGEST_FOOTER = 10
_FEWEST_CELLS_OF_A_VECTOR = 64
_I_WORDS = {"i", "re", "real", "inphase"}
_Q_WORDS = {"q", "im", "imag", "imaginary", "quadrature"}
_AXIS_WORDS = {"t", "time", "timestamp", "date", "n", "index", "sample", "seconds"}
_OTHER_QUANTITIES = {"mag", "magnitude", "amplitude", "abs", "phase", "angle", "power", "db"}
_OTHER_QUANTITIES |= {"freq", "frequency"} | _AXIS_WORDS
_FEWEST_ROWS_OF_A_TREND = 16


def open_text(path: Path, columns: str | None = None) -> Recording:
    """Open a table of I and Q, or of complex numbers. It is read once to check and count it."""
    with parsing(path, "text file"):
        table = _Table(TextRows(path))
        table.choose(columns)
        samples, marks = 0, DecimalMarks()
        for cells in table.batches():
            marks.add(cells)
            samples += len(table.values(cells))
    if not samples:
        raise InputError(f"{path} holds no samples: no line has I and Q as numbers")
    marks.check(path)

    def read() -> Iterator[np.ndarray]:
        return map(table.values, table.batches())

    return Recording((path,), samples, Encoding(np.dtype(float)), read, warnings=table.warnings())


def column_names(path: Path) -> list[str]:
    """Those of a table's header, with "" for a column that has none."""
    with parsing(path, "text file"):
        return _Table(TextRows(path)).names


def as_lines(stored: np.ndarray, delimiter: str) -> bytes:
    """Return pairs of floats as lines of I and Q, with the digits that restore them exactly."""
    return "".join(f"{i}{delimiter}{q}\n" for i, q in stored.astype(str).tolist()).encode()


class _Table:
    """The samples among a file's rows: after any titles and header, and before any footer."""

    def __init__(self, rows: TextRows) -> None:
        self._rows = rows
        head = list(itertools.islice(rows, HEAD_LINES))
        first = _first_sample(rows.path, head)
        self._above = head[: head.index(first)]
        self._first_line = first.line
        self._footer: list[Row] = []
        body = [row for row in head[len(self._above) :] if not row.is_comment]
        is_vector = len(body) <= 2 and len(first.cells) >= _FEWEST_CELLS_OF_A_VECTOR
        self._vector = _transposed(rows.path, body) if is_vector else []
        body = self._vector[:HEAD_LINES] or body
        width = statistics.median_high(len(row.cells) for row in body)
        self._head = list(itertools.zip_longest(*(row.cells for row in body), fillvalue=""))[:width]
        self._header = _header(self._above, width)
        self._width = max(width, len(self._header))
        self.names = self._header[:width] or [""] * width

    def choose(self, wanted: str | None) -> None:
        """Settle the columns to read."""
        labels = [name or str(index + 1) for index, name in enumerate(self.names)]
        self._indices, self._warnings = (
            (_wanted_indices(wanted, labels, self._head), [])
            if wanted
            else _likely_indices(self._rows.path, self._header, labels, self._head)
        )

    def batches(self) -> Iterator[list[str]]:
        """Yield the cells of `CHUNK` samples at a time."""
        cells = itertools.chain.from_iterable(self._cells())
        while batch := list(itertools.islice(cells, CHUNK * len(self._indices))):
            yield batch

    def values(self, cells: list[str]) -> np.ndarray:
        """Return I and Q, `[n, 2]`."""
        is_pair = len(self._indices) == 2
        return (real_values(cells) if is_pair else complex_values(cells).view(float)).reshape(-1, 2)

    def warnings(self) -> tuple[str, ...]:
        """Report what a whole pass left out."""
        above = [row for row in self._above if row.has_numbers and not row.is_comment]
        return tuple(self._warnings) + tuple(
            f"Not read as samples: {_quoted(skipped[0])}"
            + (f" and {len(skipped) - 1} more." if len(skipped) > 1 else ".")
            for skipped in (above, self._footer)
            if skipped
        )

    def _cells(self) -> Iterator[Iterable[str]]:
        # Files that were joined repeat their header.
        headers = [row.cells for row in self._above if not row.has_numbers]
        faulty: list[Row] = []
        for item in self._vector or self._rows.from_line(self._first_line, self._width):
            cells: Iterable[str]
            if isinstance(item, list):
                columns = (item[index :: self._width] for index in self._indices)
                cells = itertools.chain.from_iterable(zip(*columns, strict=True))
            elif item.is_comment or item.cells in headers:
                continue
            elif not (cells := self._sample_in(item)):
                faulty.append(item)
                if len(faulty) <= _LONGEST_FOOTER:
                    continue
            if faulty:
                raise self._error(faulty[0])
            yield cells
        self._footer = faulty

    def _sample_in(self, row: Row) -> list[str]:
        """The cells of a row's sample, or none if it holds no sample."""
        if not max(self._indices) < len(row.cells) <= self._width:
            return []
        cells = [row.cells[index] for index in self._indices]
        return cells if all(map(is_real if len(cells) == 2 else is_number, cells)) else []

    def _error(self, row: Row) -> InputError:
        places = " or ".join(str(index + 1) for index in self._indices)
        fault = (
            f"has {len(row.cells)} cells, where the table has {self._width}"
            if len(row.cells) > self._width
            else f"lacks a plain number in column {places}"
        )
        return InputError(f"{self._rows.path}: {_quoted(row)} {fault}")


def _first_sample(path: Path, head: list[Row]) -> Row:
    rows = [row for row in head if not row.is_comment]
    counts = [sum(map(is_number, row.cells)) for row in rows]
    if not any(counts):
        raise InputError(f"{path} holds no samples: its first lines have no numbers")
    usual = statistics.median_high(filter(None, counts))
    opens_with_number = 2 * sum(is_number(row.cells[0]) for row in rows) > len(rows)
    below_header = False
    for row, count in zip(rows, counts, strict=True):
        # Settings, such as "rate,1e6", have fewer numbers than the table's rows, or a label.
        is_setting = count < usual or (opens_with_number and not is_number(row.cells[0]))
        if count and (below_header or not is_setting):
            break
        below_header |= not count and all(named_branches(row.cells))
    return row


def _header(above: list[Row], width: int) -> list[str]:
    """The columns' names: the nearest row that names I and Q, or else that is no comment."""
    headers = [row for row in above[::-1] if len(row.cells) >= width and not row.has_numbers]
    named = [row.cells for row in headers if all(named_branches(row.cells))]
    return next(iter(named or [row.cells for row in headers if not row.is_comment]), [])


def _transposed(path: Path, body: list[Row]) -> list[Row]:
    """A row vector, or a row of I above a row of Q, as one sample to a row."""
    if len({len(row.cells) for row in body}) > 1:
        raise InputError(f"{path}: its rows of I and Q differ in length")
    samples = zip(*(row.cells for row in body), strict=True)
    return [Row(body[0].line, list(cells), is_comment=False) for cells in samples]


def _quoted(row: Row) -> str:
    return f"line {row.line:,} ({' | '.join(row.cells)[:60]!r})"


def words_in(name: str) -> set[str]:
    """Those of a column's name, in lower case.

    >>> sorted(words_in("paOut_I")), sorted(words_in("Qin"))
    (['i', 'out', 'pa'], ['in', 'q'])
    """
    name = re.sub(r"(?i)\b([iq])(?=(in|out)\b)|\b(in|out)(?=[iq]\b)", r"\g<0> ", name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"(?i)in[-_ ]?phase", "inphase", name))
    return set(re.findall(r"[a-z]+", spaced.lower()))


def named_branches(names: list[str]) -> tuple[list[int], list[int]]:
    """Return the columns named I, and those named Q."""
    words = [words_in(name) for name in names]
    i = [index for index, own in enumerate(words) if own & _I_WORDS and not own & _Q_WORDS]
    q = [index for index, own in enumerate(words) if own & _Q_WORDS and not own & _I_WORDS]
    return i, q


def _named_pair(names: list[str]) -> list[int]:
    """Return the columns named I and Q, if there is one of each."""
    i, q = named_branches(names)
    return i + q if len(i) == len(q) == 1 else []


def _rises(cells: tuple[str, ...]) -> bool:
    values = real_values([cell for cell in cells if is_real(cell)])
    rising = all(earlier < later for earlier, later in itertools.pairwise(values))
    return rising and len(values) >= _FEWEST_ROWS_OF_A_TREND


def _likely_indices(
    path: Path, names: list[str], labels: list[str], table: list[tuple[str, ...]]
) -> tuple[list[int], list[str]]:
    """The columns that the header's `names` or else the numbers point to, and any warnings."""
    numeric = [n for n, cells in enumerate(table) if 2 * sum(map(is_number, cells)) > len(cells)]
    complex_ones = [index for index in numeric if any(map(is_complex, table[index]))]
    chosen = complex_ones or _named_pair(names) or numeric
    listing = ", ".join(labels[:12])
    ask = "pass --columns with those of I and Q, such as --columns 2,3"
    if not complex_ones and len(chosen) < 2:
        raise InputError(f"{path} has one column of real numbers, not I/Q; write I and Q per line")
    if len(chosen) != (1 if complex_ones else 2):
        raise InputError(f"{path} has {len(table)} columns ({listing}); {ask}")
    if max(chosen) >= len(table):
        raise InputError(f"{path}: the column {names[max(chosen)]} is empty")
    warnings = []
    if not complex_ones and not _named_pair(names):
        words = {word for index in chosen for word in words_in(labels[index])}
        if words & _OTHER_QUANTITIES or any(_rises(table[index]) for index in chosen):
            raise InputError(f"{path}: its columns ({listing}) do not look like I and Q; {ask}")
        if names:
            first, second = (labels[index] for index in chosen)
            warnings.append(f"The columns {first!r} and {second!r} are taken for I and Q.")
    unread = [
        labels[index]
        for index in numeric
        if not (index in chosen or words_in(labels[index]) & _AXIS_WORDS or _rises(table[index]))
    ]
    if unread:
        warnings.append(f"These columns are not read: {', '.join(unread)}.")
    return chosen, warnings


def _wanted_indices(wanted: str, labels: list[str], table: list[tuple[str, ...]]) -> list[int]:
    known = {label.casefold(): index for index, label in enumerate(labels)}
    known |= {str(index + 1): index for index in range(len(labels))}
    names = [name.strip() for name in wanted.split(",")]
    for name in names:
        if name.casefold() not in known:
            held = ", ".join(labels[:12])
            raise InputError(f"there is no column {name!r}; the file has {held}", "--columns")
    indices = [known[name.casefold()] for name in names]
    needed = 1 if any(map(is_complex, table[indices[0]])) else 2
    if not len(indices) == len(set(indices)) == needed:
        raise InputError("name the columns of I and Q, or one complex column", "--columns")
    return indices
