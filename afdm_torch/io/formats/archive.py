"""Named arrays and words in a `.npz` or a `.mat` file, listed before any is loaded."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from afdm_torch.core.errors import InputError
from afdm_torch.core.storage import atomic_path
from afdm_torch.io.formats.arrays import NEVER_LOADED, read_npy_header
from afdm_torch.io.formats.files import check_absent, check_readable, parsing, read_start
from afdm_torch.io.formats.matlab import LONGEST_WORD, MatFile

SUFFIXES = (".npz", ".mat")


class NpzFile:
    """The arrays of a `.npz` file, behind the interface of `MatFile`.

    The fields of a structured array have dotted names, as those of a MATLAB struct do.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.classes: dict[str, str] = {}
        """The dtype of every array."""
        self.shapes: dict[str, tuple[int, ...]] = {}
        """The shape of every array of numbers."""
        self._words: set[str] = set()
        self._places: dict[str, tuple[str, ...]] = {}
        """The member that holds each array, then the fields that lead to it."""
        start = read_start(path, len(npy.MAGIC_PREFIX))
        if start.startswith(b"\x80"):
            raise InputError(f"{path} holds {NEVER_LOADED}; write it with numpy.savez")
        if start == npy.MAGIC_PREFIX:
            raise InputError(f"{path} holds one unnamed array; write it with numpy.savez")
        with parsing(path, ".npz file"), zipfile.ZipFile(path) as archive:
            for member in archive.namelist():
                if member.endswith(".npy"):
                    with archive.open(member) as stream:
                        shape, _, dtype = read_npy_header(stream)
                    name = member.removesuffix(".npy")
                    if min(shape, default=0) < 0:
                        raise ValueError(f"{name} has a negative size")
                    self._describe((name,), shape, dtype)

    def read(self, name: str) -> np.ndarray:
        """Load an array of numbers."""
        if name not in self.shapes:
            raise InputError(f"{self.path}: {name} must hold numbers, not {self.classes[name]}")
        return self._load(name)

    def read_word(self, name: str) -> str:
        """Load a short string."""
        if name not in self._words:
            raise InputError(f"{self.path}: {name} must be one word, not {self.classes[name]}")
        word = self._load(name).item()
        return word.decode(errors="replace") if isinstance(word, bytes) else word

    def _describe(self, place: tuple[str, ...], shape: tuple[int, ...], dtype: np.dtype) -> None:
        name = ".".join(place)
        self._places[name] = place
        self.classes[name] = NEVER_LOADED if dtype.hasobject else str(dtype)
        if dtype.names and not dtype.hasobject:
            self.classes[name] = "structured array"
            for field in dtype.names:
                self._describe((*place, field), shape + dtype[field].shape, dtype[field].base)
        elif dtype.kind in "biufc":
            self.shapes[name] = shape
        elif dtype.kind in "SU" and math.prod(shape) == 1 and dtype.itemsize <= 4 * LONGEST_WORD:
            self._words.add(name)

    def _load(self, name: str) -> np.ndarray:
        member, *fields = self._places[name]
        with (
            parsing(self.path, ".npz file"),
            zipfile.ZipFile(self.path) as archive,
            archive.open(f"{member}.npy") as stream,
        ):
            values = npy.read_array(stream, allow_pickle=False)
        for field in fields:
            values = values[field]
        return values


def check_suffix(path: Path) -> str:
    """Return `.npz` or `.mat`."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path} is no file of frames: those end in .npz or .mat")
    return path.suffix.lower()


def check_new_archive(path: Path) -> None:
    """Refuse a path that has the wrong suffix, or is taken."""
    check_suffix(path)
    check_absent(path)


def open_archive(path: Path) -> NpzFile | MatFile:
    """List a file's contents."""
    check_readable(path)
    return NpzFile(path) if check_suffix(path) == ".npz" else MatFile(path)


def write_archive(path: Path, fields: Mapping[str, Any]) -> None:
    """Write arrays, numbers and words atomically. A `.mat` file is v5, which Octave reads too."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        if check_suffix(path) == ".npz":
            np.savez(file, **fields)
        else:
            import scipy.io

            # MATLAB's arithmetic on an integer class rounds, and fails beside complex numbers.
            doubles = {name: float(value) for name, value in fields.items() if type(value) is int}
            scipy.io.savemat(file, {**fields, **doubles}, oned_as="column")
