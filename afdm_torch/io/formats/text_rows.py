"""Splitting a text file into rows of cells, whichever program wrote it."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from afdm_torch.core.errors import InputError
from afdm_torch.core.text_numbers import PLAIN_NUMBER, is_number, join_complex
from afdm_torch.io.formats.files import read_start
from afdm_torch.io.formats.signatures import START_BYTES, format_by_content, is_text, text_encoding

HEAD_LINES = 1000
"""How many lines decide a file's layout."""
_RUN_LINES = 1024

# Where two fit alike, as `;` and `,` do in 0,5;0,3, the earlier wins.
_DELIMITERS = (";", "\t", "|", " ", ",")
# A spreadsheet's errors, such as #N/A and #DIV/0!, are no comments.
_COMMENT = re.compile(r"\s*(?!#N/A|#[A-Z/0]+[!?]|#+[,;])(#+|%+|//|!)")
# A no-break space in a legacy code page arrives as a surrogate; DOS ends a file with Ctrl-Z.
_PLAIN = str.maketrans("\u00a0\udca0\u202f\u2212\uff0d\uff0e", "   --.", "\ufeff\u200b\x1a")
_BRACKETED_LINE = re.compile(r"\s*[(\[]+([^()\[\]]*)[)\]]+,?\s*")
_UNIT = re.compile(r"(?<=\w) *[(\[][^\d()\[\]]*[)\]]")


@dataclass(frozen=True, slots=True)
class Row:
    """A line with something on it."""

    line: int
    cells: list[str]
    is_comment: bool

    @property
    def has_numbers(self) -> bool:
        """Whether any cell is a number, which no cell of a title or a header is."""
        return any(map(is_number, self.cells))


class TextRows:
    """The rows of a file, which can be read any number of times."""

    def __init__(self, path: Path) -> None:
        start = read_start(path, START_BYTES)
        self.path, self._codec = path, text_encoding(start)
        if (actual := format_by_content(start)) not in (None, "csv"):
            raise InputError(f"{path} is not text; pass --format {actual}")
        if not is_text(start) and "\0" in start[:1024].decode(self._codec, errors="replace"):
            raise InputError(f"{path} is not text; pass the --format of its samples")
        with self._open() as file:
            lines = (_with_plain_characters(line[:START_BYTES]) for line in file if line.strip())
            self._delimiter = _usual_delimiter(list(itertools.islice(lines, HEAD_LINES)))

    def __iter__(self) -> Iterator[Row]:
        with self._open() as file:
            yield from self._rows(file, 1)

    def from_line(self, first: int, width: int) -> Iterator[Row | list[str]]:
        """Yield the rows from line `first` on.

        For speed, a run of lines that hold just `width` plain numbers comes as one list of cells.
        """
        gap = r"[ \t]++" if self._delimiter == " " else rf" *+[{self._delimiter}] *+"
        plain_lines = re.compile(
            rf"(?: *+{PLAIN_NUMBER}(?:{gap}{PLAIN_NUMBER}){{{width - 1}}} *+\n)++"
        )
        with self._open() as file:
            lines = itertools.islice(file, first - 1, None)
            while run := list(itertools.islice(lines, _RUN_LINES)):
                if plain_lines.fullmatch(text := "".join(run)):
                    yield text.replace(self._delimiter, " ").split()
                else:
                    yield from self._rows(run, first)
                first += len(run)

    def _open(self) -> TextIO:
        errors = "surrogateescape" if self._codec == "utf-8-sig" else "replace"
        return self.path.open(encoding=self._codec, errors=errors)

    def _rows(self, lines: Iterable[str], first: int) -> Iterator[Row]:
        for number, line in enumerate(map(_with_plain_characters, lines), first):
            mark = _COMMENT.match(line)
            if cells := _split(line[mark.end() :] if mark else line, self._delimiter):
                yield Row(number, cells, is_comment=bool(mark))


def _with_plain_characters(line: str) -> str:
    return line if line.isascii() and "\x1a" not in line else line.translate(_PLAIN)


def _split(line: str, delimiter: str) -> list[str]:
    if "i" in line or "j" in line:
        line = join_complex(line)
    if "(" in line or "[" in line:
        pair = _BRACKETED_LINE.fullmatch(line)
        line = pair[1] if pair else _UNIT.sub("", line)
    if '"' in line:
        source = line.strip() if delimiter == " " else line
        cells = next(csv.reader([source], delimiter=delimiter, skipinitialspace=True), [])
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    cells = [cell.strip(" \t\n\f'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _usual_delimiter(lines: list[str]) -> str:
    """The delimiter that most often leaves the largest share, and number, of numbers."""

    def fit(line: str, delimiter: str) -> tuple[float, int]:
        cells = [cell for cell in _split(line, delimiter) if cell]
        numbers = sum(map(is_number, cells))
        return numbers / max(len(cells), 1), numbers

    # 0,05 and -0,5 are no pairs of integers, so such a file has one column.
    bare = [line.strip() for line in lines if re.match(r"\s*-?\d", line)]
    if all(re.fullmatch(r"-?(0|[1-9]\d*)(,\d+)?", line) for line in bare) and any(
        re.match(r"-0,|.*,0\d", line) for line in bare
    ):
        return ";"
    votes: Counter[str] = Counter()
    for line in lines:
        fits = {delimiter: fit(line, delimiter) for delimiter in _DELIMITERS}
        if fits["\t"] >= (1, 2):
            # Between tabs, a space separates thousands.
            del fits[" "]
        if (best := max(fits.values()))[1]:
            votes.update(delimiter for delimiter in fits if fits[delimiter] == best)
    return max(_DELIMITERS, key=votes.__getitem__)
