"""Recordings kept as text, one sample to a line."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from afdm_torch.core.errors import InputError
from afdm_torch.core.text_numbers import (
    DecimalMarks,
    complex_values,
    is_number,
    is_real,
    real_values,
)
from afdm_torch.io.formats.files import parsing
from afdm_torch.io.formats.recording import CHUNK, Encoding, Recording
from afdm_torch.io.formats.text_columns import choose_columns, named_pair
from afdm_torch.io.formats.text_rows import HEAD_LINES, Row, TextRows

_LONGEST_FOOTER = 10
_FEWEST_CELLS_OF_A_VECTOR = 64


def open_text(path: Path, columns: str | None = None) -> Recording:
    """Open a table of I and Q, or of complex numbers. It is read once to check and count it."""
    with parsing(path, "text file"):
        table = _Table(TextRows(path), columns)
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


def as_lines(stored: np.ndarray, delimiter: str) -> bytes:
    """Return pairs of floats as lines of I and Q, with the digits that restore them exactly."""
    return "".join(f"{i}{delimiter}{q}\n" for i, q in stored.astype(str).tolist()).encode()


class _Table:
    """The samples among a file's rows: after any titles and header, and before any footer."""

    def __init__(self, rows: TextRows, wanted: str | None) -> None:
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
        self._columns = choose_columns(rows.path, self._above, body, wanted)

    def batches(self) -> Iterator[list[str]]:
        """Yield the cells of `CHUNK` samples at a time."""
        cells = itertools.chain.from_iterable(self._cells())
        while batch := list(itertools.islice(cells, CHUNK * len(self._columns.indices))):
            yield batch

    def values(self, cells: list[str]) -> np.ndarray:
        """Return I and Q, `[n, 2]`."""
        is_pair = len(self._columns.indices) == 2
        return (real_values(cells) if is_pair else complex_values(cells).view(float)).reshape(-1, 2)

    def warnings(self) -> tuple[str, ...]:
        """Report what a whole pass left out."""
        above = [row for row in self._above if row.has_numbers and not row.is_comment]
        return self._columns.warnings + tuple(
            f"Not read as samples: {_quoted(skipped[0])}"
            + (f" and {len(skipped) - 1} more." if len(skipped) > 1 else ".")
            for skipped in (above, self._footer)
            if skipped
        )

    def _cells(self) -> Iterator[Iterable[str]]:
        indices, width = self._columns.indices, self._columns.width
        # Files that were joined repeat their header.
        headers = [row.cells for row in self._above if not row.has_numbers]
        faulty: list[Row] = []
        for item in self._vector or self._rows.from_line(self._first_line, width):
            cells: Iterable[str]
            if isinstance(item, list):
                columns = (item[index::width] for index in indices)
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
        indices = self._columns.indices
        if not max(indices) < len(row.cells) <= self._columns.width:
            return []
        cells = [row.cells[index] for index in indices]
        return cells if all(map(is_real if len(cells) == 2 else is_number, cells)) else []

    def _error(self, row: Row) -> InputError:
        places = " or ".join(str(index + 1) for index in self._columns.indices)
        fault = (
            f"has {len(row.cells)} cells, where the table has {self._columns.width}"
            if len(row.cells) > self._columns.width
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
        below_header |= not count and bool(named_pair(row.cells))
    return row


def _transposed(path: Path, body: list[Row]) -> list[Row]:
    """A row vector, or a row of I above a row of Q, as one sample to a row."""
    if len({len(row.cells) for row in body}) > 1:
        raise InputError(f"{path}: its rows of I and Q differ in length")
    samples = zip(*(row.cells for row in body), strict=True)
    return [Row(body[0].line, list(cells), is_comment=False) for cells in samples]


def _quoted(row: Row) -> str:
    return f"line {row.line:,} ({' | '.join(row.cells)[:60]!r})"
