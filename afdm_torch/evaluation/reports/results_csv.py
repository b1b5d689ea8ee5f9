"""results.csv: writing it, and reading it back from whatever spreadsheet has saved it since."""

from __future__ import annotations

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from afdm_torch.core.errors import InputError, match_choice
from afdm_torch.core.storage import check_format_version, read_text, write_text
from afdm_torch.core.text_numbers import is_real, real_values
from afdm_torch.evaluation.points import Point

FORMAT_VERSION = 1
_KINDS = {field.name: str(field.type) for field in fields(Point) if field.name != "metrics"}
# Files of the first releases lack it, and a metric may have had that name.
_CALIBRATION = "llr_calibration"
_PAIRED = ("reference", "ratio", "ratio_low", "ratio_high")
_ALWAYS = [name for name in _KINDS if name not in ("label", "warning", _CALIBRATION, *_PAIRED)]
COLUMNS = (*(name for name in _KINDS if name != _CALIBRATION), "format_version")
"""The names that no metric may take."""

# A spreadsheet runs a cell that starts with one of these; an apostrophe marks it as text.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_NO_VALUE = ("", "-", "na", "n/a", "#n/a", "nan", "none", "null")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*")
_INVISIBLE = re.compile(r"[\x00\x1a\u200b\u200e\u200f\u2060\ufeff]|\x1b\[[\d;]*m|^```\w*$")
_ROUNDING = 0.1


def table_of(points: Sequence[Point]) -> list[dict[str, Any]]:
    """Each point by column. Labels, warnings, ratios and metrics need not have a column."""
    columns = list(_ALWAYS)
    columns += [text for text in ("label", "warning") if any(p.value(text) for p in points)]
    columns += _PAIRED if any(point.reference for point in points) else []
    columns += [_CALIBRATION] * any(point.llr_calibration is not None for point in points)
    metrics = dict.fromkeys(name for point in points for name in point.metrics)
    return [{name: point.value(name) for name in (*columns, *metrics)} for point in points]


def write_points(
    path: Path, points: Sequence[Point], more: Mapping[str, Sequence[object]] | None = None
) -> None:
    """Write a row for each point, and `more` columns. Those of every file keep their places."""
    rows = [row | {"format_version": FORMAT_VERSION} for row in table_of(points)]
    for index, row in enumerate(rows):
        row |= {name: values[index] for name, values in (more or {}).items()}
    columns = dict.fromkeys([*_ALWAYS, "format_version", *(rows[0] if rows else ())])
    text = io.StringIO()
    csv.writer(text).writerows([columns, *([as_cell(row[key]) for key in columns] for row in rows)])
    write_text(path, text.getvalue())


def as_cell(value: object) -> object:
    """Keep text from being run as a formula, and from being tidied when it is read."""
    if isinstance(value, str) and (value.startswith(_FORMULA_STARTS) or value != _tidy(value)):
        return f"'{value}"
    return value


def read_points(path: Path) -> list[Point]:
    """Read the points. Any further column of numbers counts as a metric."""
    rows = dict(_rows(path))
    if not rows:
        raise InputError(f"{path} holds no results")
    metrics = [
        name
        for name in next(iter(rows.values()))
        if name.isidentifier() and name not in (*COLUMNS, _CALIBRATION)
        if all(_is_empty(row[name]) or is_real(_bare(row[name])) for row in rows.values())
    ]
    kinds = _KINDS | dict.fromkeys(metrics, "float | None")
    numbers = (row.get(name, "") for row in rows.values() for name in kinds if kinds[name] != "str")
    marks = _decimal_marks(list(map(_bare, numbers)))
    points = []
    for line, row in rows.items():
        place = f"{path}, line {line}"
        version = _parse(row, "format_version", "int", marks, place)
        check_format_version(path, version, FORMAT_VERSION)
        values = {key: _parse(row, key, kinds[key], marks, place) for key in kinds if key in row}
        measured = {name: values.pop(name) for name in metrics}
        points.append(_checked(Point(**values, metrics=measured), place))
    return points


def _rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """The rows under the header by line, whatever title stands above it."""
    lines = io.StringIO(read_text(path), newline="").readlines()
    start, delimiter = max(
        ((start, delimiter) for start in range(min(len(lines), 50)) for delimiter in ",;\t|"),
        key=lambda at: sum(_column(cell) in COLUMNS for cell in lines[at[0]].split(at[1])),
        default=(0, ","),
    )
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
    try:
        header = [_column(cell) for cell in next(reader, [])]
        place = f"{path} is no results file: line {start + 1}"
        for name in COLUMNS:
            if header.count(name) > 1:
                raise InputError(f"{place} names the column '{name}' twice")
            if name in (*_ALWAYS, "format_version") and name not in header:
                raise InputError(f"{place} names no column '{name}'")
        while not header[-1]:
            header.pop()
        for cells in reader:
            line, filled = start + reader.line_num, [cell for cell in map(_tidy, cells) if cell]
            if not filled or (_column(filled[0]) in COLUMNS and _column(filled[-1]) == header[-1]):
                continue
            if missing := [name for name in header[len(cells) :] if name in COLUMNS]:
                raise InputError(f"{path}, line {line} ends before the column '{missing[0]}'")
            yield line, dict(zip(header, cells + [""] * len(header), strict=False))
    except csv.Error as error:
        raise InputError(f"{path}, line {start + reader.line_num}: {error}") from None


def _tidy(text: str) -> str:
    """Without the spaces and invisible characters that editing by hand leaves."""
    visible = _INVISIBLE.sub("", text)
    return " ".join(unicodedata.normalize("NFC", visible).split())


def _column(cell: str) -> str:
    name = _tidy(cell).strip('"')
    return match_choice(name, COLUMNS) or (name.lower().replace(" ", "_") if " " in name else name)


def _bare(cell: str) -> str:
    """A number's cell without its marks of text or of per cent."""
    plain = unicodedata.normalize("NFKC", _tidy(cell)).replace("−", "-").replace("’", "'")
    return plain.lstrip("'").removesuffix("%").strip()


def _is_empty(cell: str) -> bool:
    return _bare(cell).lower() in _NO_VALUE


def _decimal_marks(cells: Sequence[str]) -> set[str]:
    """The marks that some number shows to be decimal, as 0,01 does and 12,800 does not."""
    clear = (cell for cell in cells if is_real(cell) and not _MAYBE_THOUSANDS.fullmatch(cell))
    return {marks[-1] for cell in clear if (marks := re.findall("[.,]", cell))}


def _parse(row: Mapping[str, str], column: str, kind: str, marks: set[str], place: str) -> Any:
    cell = row[column]
    if kind == "str":
        text = cell[1:] if cell.startswith("'") else _tidy(cell)
        return text.lower() if column == "status" else text
    if "None" in kind and _is_empty(cell):
        return None
    text = _bare(cell)
    if grouped := _MAYBE_THOUSANDS.fullmatch(text):
        whole = text.replace(grouped[1], "")
        if text.count(grouped[1]) > 1 or (marks and grouped[1] not in marks):
            text = whole
        elif len(marks) != 1:
            raise InputError(
                f"{place}: {column} is {cell!r}, which may be {whole} or a decimal fraction; "
                "save the file without thousands separators"
            )
    number = float(real_values([text])[0]) if is_real(text) else math.nan
    number /= 100 if "%" in cell else 1
    if not math.isfinite(number) or (kind == "int" and not number.is_integer()):
        raise InputError(
            f"{place}: {column} is {cell!r}; expected a plain number such as 12 or 0.5"
        )
    return int(number) if kind == "int" else number


def _checked(point: Point, place: str) -> Point:
    """Refuse rates that are missing, or that a spreadsheet has rounded away."""
    if not point.receiver:
        raise InputError(f"{place} names no receiver")
    if not point.frames:
        return point
    if empty := [name for name in ("ber", "ber_low", "ber_high") if point.value(name) is None]:
        raise InputError(f"{place}: {empty[0]} is empty, but the point has frames")
    counted = point.bit_errors / max(point.bits, 1)
    is_rounded = any(round(counted, decimals) == point.ber for decimals in range(16))
    if is_rounded and not math.isclose(point.ber or 0, counted, rel_tol=_ROUNDING):
        raise InputError(
            f"{place}: ber is {point.ber:g}, but {point.bit_errors} of {point.bits} bits are "
            "wrong; save the file with all its digits"
        )
    return point
