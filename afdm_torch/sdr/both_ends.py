"""A device's input and output, from two recordings or from one table or MATLAB file."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from afdm_torch.core.errors import InputError
from afdm_torch.io.formats.containers import format_name
from afdm_torch.io.formats.files import check_readable
from afdm_torch.io.formats.matlab import MatFile
from afdm_torch.io.formats.text import column_names, named_branches, words_in
from afdm_torch.sdr.whole_recording import flags_as_keywords, samples_of

Names = str | Sequence[str | int] | None
_MOST_SAMPLES, _LARGEST_SETTING = 2**20, 16
_IN_WORDS, _OUT_WORDS = {"in", "input", "x", "tx"}, {"out", "output", "y", "rx"}


def both_ends(
    input: Any, output: Any, file_format: str | None, variable: Names, columns: Names
) -> list[Tensor]:
    """Of one file, `variable` or `columns` names the input and then the output; of two, both."""
    variable, columns = _listed(variable), _listed(columns)

    def read(key: str, source: Any, own: list[str]) -> Tensor:
        chosen = {"variable": ",".join(variable) or None, "columns": ",".join(own) or None}
        return samples_of(key, source, _MOST_SAMPLES, file_format=file_format, **chosen)

    is_same_file = isinstance(input, str | Path) and str(input) == str(output)
    if output is not None and not is_same_file:
        return [read("input", input, columns), read("output", output, columns)]
    if isinstance(input, str | Path):
        with flags_as_keywords("input"):
            check_readable(path := Path(input).expanduser())
            kind = format_name(path, file_format)
            if kind == "mat":
                ends = _from_matlab(MatFile(path), variable, columns)
                return [samples_of(key, one, _MOST_SAMPLES) for key, one in ends]
            if kind == "csv":
                names = [name or str(n + 1) for n, name in enumerate(column_names(path))]
                columns = columns or [str(n + 1) for n in _by_name(path, names, "columns")]
                return [read(key, path, own) for key, own in _halves(columns, "columns")]
    raise InputError("must name a second recording, unless input is a table or .mat file", "output")


def _listed(names: Names) -> list[str]:
    parts = names if isinstance(names, Sequence) and not isinstance(names, str) else [names]
    return [] if names is None else [one.strip() for part in parts for one in str(part).split(",")]


def _halves(names: list[str], key: str) -> list[tuple[str, list[str]]]:
    if len(names) not in (2, 4) or len(set(names)) < len(names):
        raise InputError("must name the input and then the output, each whole or as I and Q", key)
    return [("input", names[: len(names) // 2]), ("output", names[len(names) // 2 :])]


def _by_name(path: Path, names: list[str], key: str) -> list[int]:
    """The places of the input and the output. Their order is no clue: swapped, they fit as well."""
    i, q = named_branches(names)
    ends = []
    for words, others in ((_IN_WORDS, _OUT_WORDS), (_OUT_WORDS, _IN_WORDS)):
        own = [n for n, one in enumerate(map(words_in, names)) if one & words and not one & others]
        pair = [[n for n in own if n in branch] for branch in (i, q)]
        ends.append(pair[0] + pair[1] if [*map(len, pair)] == [1, 1] else own * (len(own) == 1))
    if len(names) < 2:
        raise InputError(f"{path} holds one signal; give output a file of its own")
    if not 0 < len(ends[0]) == len(ends[1]):
        raise InputError(
            f"cannot tell the input from the output in {path}, which has {', '.join(names[:12])}; "
            f"list those of the input and then the output as {key}=[...], or give output a file"
        )
    return ends[0] + ends[1]


def _from_matlab(
    file: MatFile, variable: list[str], columns: list[str]
) -> list[tuple[str, np.ndarray]]:
    """From arrays with their names, or from the numbered columns of one matrix."""
    names = [name for name, shape in file.shapes.items() if math.prod(shape) > _LARGEST_SETTING]
    if not names:
        raise InputError(f"{file.path} has no array of samples")

    def read(name: str) -> np.ndarray:
        """One row for each column of samples."""
        if max(file.shapes.get(name, (0,))) > _MOST_SAMPLES:
            raise InputError(
                f"{file.path}: {name} is too long; cut it to {_MOST_SAMPLES:,} samples"
            )
        array = file.read(name)
        return np.moveaxis(array, np.argmax(array.shape), -1).reshape(-1, max(array.shape))

    if len(variable or names) == 1:
        parts = {str(n + 1): row[None] for n, row in enumerate(read((variable or names)[0]))}
        key, chosen = "columns", columns
    elif columns:
        raise InputError(f"{file.path} has several arrays; name them with variable", "columns")
    else:
        key = "variable"
        chosen = variable or [names[n] for n in _by_name(file.path, names, key)]
        parts = {name: read(name) for name in chosen}
    if not chosen or not set(chosen) <= set(parts):
        _by_name(file.path, list(parts), key)
    ends = []
    for end, own in _halves(chosen, key):
        rows = [row for name in own for row in parts[name]]
        is_pair = len(rows) == 2 and len(rows[0]) == len(rows[1]) and np.isrealobj(rows)
        if not is_pair and len(rows) > 1:
            raise InputError(f"{file.path}: {', '.join(own)} is no complex vector, nor I and Q")
        ends.append((end, rows[0] + 1j * rows[1] if is_pair else rows[0]))
    return ends
