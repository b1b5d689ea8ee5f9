"""Recordings kept as one array, in a `.npy` or a `.mat` file."""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from afdm_torch.core.errors import InputError
from afdm_torch.io.formats.files import parsing
from afdm_torch.io.formats.mat_v73 import write_v73_column
from afdm_torch.io.formats.matlab import MatFile
from afdm_torch.io.formats.recording import CHUNK, Encoding, Recording, read_interleaved

LARGEST_V5 = 2**22
"""The most samples written as v5, which more programs read but which cannot be streamed."""
NEVER_LOADED = "pickled Python objects, which are never loaded because they can run code"
_LARGEST_SETTING = 16
_CLASSES_WITHOUT_SAMPLES = {"char", "struct", "function_handle"} | {
    f"{name} object" for name in ("string", "datetime", "duration", "calendarDuration")
}


def open_npy(path: Path) -> Recording:
    """Open a complex vector, or a real matrix of I and Q, by its header alone."""
    pickled = InputError(f"{path} holds {NEVER_LOADED}; save a plain complex array")
    with parsing(path, ".npy file"), path.open("rb") as file:
        if file.peek(1).startswith(b"\x80"):
            raise pickled
        shape, fortran_order, dtype = read_npy_header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise pickled
    axis = _time_axis(str(path), shape, dtype)
    samples = shape[axis]
    if (missing := offset + math.prod(shape) * dtype.itemsize - path.stat().st_size) > 0:
        raise InputError(f"{path} is truncated: its last {missing:,} bytes are missing")
    # Each np.save to an open file appends an array, which need not continue the first.
    unread = f"The {-missing:,} bytes after the file's first array are not read."

    def read() -> Iterator[np.ndarray]:
        if dtype.kind == "c":
            yield from map(_as_pairs, read_interleaved(path, dtype, offset, samples, 1))
        elif (axis < shape.index(2)) != fortran_order:
            yield from read_interleaved(path, dtype, offset, samples)
        else:
            starts = (offset, offset + samples * dtype.itemsize)
            planes = (read_interleaved(path, dtype, start, samples, 1) for start in starts)
            yield from map(np.hstack, zip(*planes, strict=True))

    return Recording(
        (path,), samples, _encoding(dtype), read, warnings=(unread,) if missing else ()
    )


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return an array's shape, whether it is in Fortran's order, and its dtype."""
    is_first = npy.read_magic(file) == (1, 0)
    return npy.read_array_header_1_0(file) if is_first else npy.read_array_header_2_0(file)


def npy_header(samples: int, encoding: Encoding) -> bytes:
    """Return what precedes the samples of a complex vector."""
    header = io.BytesIO()
    description = np.result_type(encoding.dtype, np.complex64).str
    npy.write_array_header_1_0(
        header, {"descr": description, "fortran_order": False, "shape": (samples,)}
    )
    return header.getvalue()


def open_mat(path: Path, variable: str | None = None) -> Recording:
    """Open `variable`, or the only array of a MATLAB file that is more than a setting."""
    file = MatFile(path)
    name = variable or _only_array(file)
    shape = file.shapes.get(name, (0,))
    first = next(file.read_slices(name, int(np.argmax(shape)), 1), np.zeros(0))
    axis = _time_axis(f"{path}: {name}", shape, first.dtype)

    def read() -> Iterator[np.ndarray]:
        for part in file.read_slices(name, axis, CHUNK):
            yield _as_pairs(np.moveaxis(part, axis, 0))

    warnings = () if variable else _passed_over(file, name)
    encoding = _encoding(first.dtype)
    return Recording((path,), shape[axis], encoding, read, variable=name, warnings=warnings)


def write_mat(
    path: Path, name: str, samples: int, encoding: Encoding, chunks: Iterable[np.ndarray]
) -> None:
    """Write stored float pairs as one complex column. A field `rx.iq` becomes `iq`."""
    import scipy.io

    name = name.rpartition(".")[2]
    if samples > LARGEST_V5:
        write_v73_column(path, name, samples, encoding.dtype, chunks)
        return
    column = np.concatenate(list(chunks)).view(np.result_type(encoding.dtype, np.complex64))
    scipy.io.savemat(str(path), {name: column}, appendmat=False)


def _long_arrays(file: MatFile) -> list[str]:
    return [name for name, shape in file.shapes.items() if math.prod(shape) > _LARGEST_SETTING]


def _only_array(file: MatFile) -> str:
    """An array at the top level goes before the fields of structs, which are often settings."""
    names = _long_arrays(file)
    if len(likeliest := [name for name in names if "." not in name] or names) == 1:
        return likeliest[0]
    if names:
        raise InputError(f"{file.path} has several arrays ({', '.join(names)}); pass --variable")
    held = ", ".join(f"{name}: {kind}" for name, kind in file.classes.items()) or "nothing"
    raise InputError(f"{file.path} has no array of samples that can be read; it holds {held}")


def _passed_over(file: MatFile, chosen: str) -> tuple[str, ...]:
    """Report the variables that might hold samples too."""
    others = [name for name in _long_arrays(file) if name != chosen]
    others += [
        f"{name} ({kind})"
        for name, kind in file.classes.items()
        if name not in file.shapes and kind not in _CLASSES_WITHOUT_SAMPLES
    ]
    return (f"Only {chosen} is read, and not {', '.join(others)}.",) if others else ()


def _time_axis(label: str, shape: tuple[int, ...], dtype: np.dtype) -> int:
    if dtype.kind not in "iufc":
        raise InputError(f"{label} holds {dtype} values, not numbers")
    if min(shape, default=0) < 1:
        raise InputError(f"{label} is empty: it holds no samples")
    width = math.prod(shape) // max(shape)
    if width == (1 if dtype.kind == "c" else 2):
        return int(np.argmax(shape))
    if width == 1:
        raise InputError(f"{label} is real-valued, not I/Q; save I + jQ as one complex vector")
    raise InputError(
        f"{label} is a {'×'.join(map(str, shape))} matrix; save one complex vector, "
        "or I and Q as two real columns"
    )


def _encoding(dtype: np.dtype) -> Encoding:
    component = np.zeros(0, dtype).real.dtype
    # No converter has 64 bits: such integers are plain numbers with no full scale.
    return Encoding(np.dtype(np.float64) if component.itemsize >= 8 else component)


def _as_pairs(values: np.ndarray) -> np.ndarray:
    rows = values.reshape(len(values), -1)
    return np.hstack([rows.real, rows.imag]) if rows.dtype.kind == "c" else rows
