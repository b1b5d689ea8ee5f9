"""Reading the numbers and words of a MATLAB file, v4 to v7.3, and nothing else in it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from afdm_torch.core.errors import InputError
from afdm_torch.io.formats.files import check_readable, parsing, read_start
from afdm_torch.io.formats.mat_v4 import list_v4
from afdm_torch.io.formats.mat_v5 import list_v5
from afdm_torch.io.formats.mat_v73 import list_v73
from afdm_torch.io.formats.mat_variable import NUMERIC_CLASSES, Cut, Variable

LONGEST_WORD = 256


class MatFile:
    """The variables of a `.mat` file, with MATLAB's shapes and classes whatever its version.

    A struct's fields are variables too, named as in `rx.iq`. Cells, struct arrays, objects and
    function handles are listed in `classes` but never loaded.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._variables = _list_variables(path)
        self.classes = {name: variable.kind for name, variable in self._variables.items()}
        """The MATLAB class of every variable."""
        self.shapes = {
            name: variable.shape
            for name, variable in self._variables.items()
            if variable.kind in NUMERIC_CLASSES
        }
        """The size of every numeric or logical variable."""

    def read(self, name: str) -> np.ndarray:
        """Load a variable. Complex integers, which numpy lacks, become complex floats."""
        self._check_numeric(name)
        (whole,) = self._read_numbers(name, [()])
        return whole

    def read_word(self, name: str) -> str:
        """Load a short character vector."""
        variable = self._variables[name]
        if variable.kind != "char" or not 0 < math.prod(variable.shape) <= LONGEST_WORD:
            raise InputError(
                f"{self.path}: {name} must be a word in single quotes (it is: {variable.kind})"
            )
        with parsing(self.path, "MATLAB file"):
            (codes,) = variable.read([()])
            return "".join(map(chr, codes.ravel()))

    def read_slices(self, name: str, axis: int, length: int) -> Iterator[np.ndarray]:
        """Yield a variable in slices along `axis`. Only v7.3 can do so without loading it all."""
        self._check_numeric(name)
        shape = self.shapes[name]
        cuts = (
            tuple(
                slice(start, start + length) if each == axis else slice(None)
                for each in range(len(shape))
            )
            for start in range(0, shape[axis], length)
        )
        return self._read_numbers(name, cuts)

    def _read_numbers(self, name: str, cuts: Iterable[Cut]) -> Iterator[np.ndarray]:
        variable = self._variables[name]
        # v5 stores whole doubles as small integers.
        real = np.dtype(NUMERIC_CLASSES[variable.kind])
        with parsing(self.path, "MATLAB file"):
            if 0 in variable.shape:
                yield from (np.zeros(variable.shape, real)[cut] for cut in cuts)
                return
            for stored in variable.read(cuts):
                dtype = np.result_type(real, np.complex64) if stored.dtype.kind == "c" else real
                yield stored.astype(dtype, copy=False)

    def _check_numeric(self, name: str) -> None:
        if name not in self.classes:
            present = ", ".join(self.classes) or "none"
            raise InputError(f"{self.path} has no variable {name!r}; it has {present}")
        if name in self.shapes:
            return
        if fields := [field for field in self.shapes if field.startswith(f"{name}.")]:
            raise InputError(f"{self.path}: {name} is a struct; its arrays are {', '.join(fields)}")
        kind = self.classes[name]
        hint = f"; save full({name}) instead" if kind == "sparse" else ""
        raise InputError(f"{self.path}: {name} is not a full numeric array (it is: {kind}){hint}")


def _list_variables(path: Path) -> dict[str, Variable]:
    check_readable(path)
    start = read_start(path, 128)
    if start.startswith((b"# Created by Octave", b"Octave-1-", b"\x89HDF", b"\x1f\x8b")):
        raise InputError(f"{path} is not in a MATLAB format; in Octave, write it with save -v7")
    with parsing(path, "MATLAB file"):
        if start.startswith(b"MATLAB 7.3") or start[124:] == b"\x00\x02IM":
            return list_v73(path)
        # v4 opens with a small integer, and later versions with text.
        return list_v4(path) if 0 in start[:4] else list_v5(path)
