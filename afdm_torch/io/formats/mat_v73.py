"""The variables of a v7.3 MATLAB file, which is HDF5 behind a header."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from afdm_torch.io.formats.mat_variable import (
    DEEPEST_STRUCT,
    NUMERIC_CLASSES,
    Cut,
    Variable,
    as_complex,
)


def list_v73(path: Path) -> dict[str, Variable]:
    """List a file, with the fields of each struct under dotted names."""
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        return dict(_members(path, file, (), set()))


def write_v73_column(
    path: Path, name: str, length: int, dtype: np.dtype, chunks: Iterable[np.ndarray]
) -> None:
    """Write pairs of floats, `[n, 2]` at a time, as one complex column."""
    import h5py

    pair = np.dtype([("real", dtype), ("imag", dtype)])
    with h5py.File(path, "w", userblock_size=512, locking=False) as file:
        dataset = file.create_dataset(name, (1, length), pair)
        dataset.attrs["MATLAB_class"] = np.bytes_("single" if pair.itemsize == 8 else "double")
        start = 0
        for chunk in chunks:
            dataset[0, start : start + len(chunk)] = chunk.view(pair)[:, 0]
            start += len(chunk)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM")


def _members(
    path: Path, group: Any, parents: tuple[str, ...], visited: set[Any]
) -> Iterator[tuple[str, Variable]]:
    import h5py

    visited.add(group.id)
    for key in group:
        # MATLAB keeps the contents of cells and objects in #refs# and #subsystem#.
        if key.startswith("#"):
            continue
        names = (*parents, key)
        is_link = not isinstance(group.get(key, getlink=True), h5py.HardLink)
        if is_link or (item := group[key]).id in visited:
            yield ".".join(names), Variable("link")
            continue
        yield ".".join(names), (variable := _describe(path, item))
        is_group = isinstance(item, h5py.Group)
        if variable.kind == "struct" and is_group and len(names) <= DEEPEST_STRUCT:
            yield from _members(path, item, names, visited)


def _describe(path: Path, item: Any) -> Variable:
    import h5py

    kind = item.attrs.get("MATLAB_class", "unknown")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if "MATLAB_object_decode" in item.attrs and kind != "function_handle":
        return Variable(f"{kind} object")
    if not isinstance(item, h5py.Dataset):
        if kind == "struct" and _is_struct_array(item):
            return Variable("struct array")
        return Variable("sparse" if kind in NUMERIC_CLASSES else kind)
    if not _is_self_contained(item):
        return Variable("external data")
    if item.attrs.get("MATLAB_empty", 0):
        return Variable(kind, (0, 0))
    # HDF5 lists MATLAB's dimensions backwards.
    shape = item.shape[::-1] + (1,) * (2 - item.ndim)
    return Variable(kind, shape, partial(_read, path, item.name))


def _is_struct_array(group: Any) -> bool:
    """Its fields are references to each element's value, and unlike a cell they have no class."""
    import h5py

    fields = (group[key] for key in group if type(group.get(key, getlink=True)) is h5py.HardLink)
    return any(
        isinstance(field, h5py.Dataset)
        and h5py.check_ref_dtype(field.dtype)
        and "MATLAB_class" not in field.attrs
        for field in fields
    )


def _is_self_contained(dataset: Any) -> bool:
    from h5py import h5z

    # Any other filter would make HDF5 look for a plugin to load.
    built_in = {h5z.FILTER_DEFLATE, h5z.FILTER_SHUFFLE, h5z.FILTER_FLETCHER32}
    layout = dataset.id.get_create_plist()
    filters = {layout.get_filter(index)[0] for index in range(layout.get_nfilters())}
    return not dataset.external and not dataset.is_virtual and filters <= built_in


def _read(path: Path, key: str, cuts: Iterable[Cut]) -> Iterator[np.ndarray]:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        dataset = file[key]
        is_complex = dataset.dtype.names == ("real", "imag")
        parts = [dataset.dtype["real"], dataset.dtype["imag"]] if is_complex else [dataset.dtype]
        if any(part.kind not in "biufc" for part in parts):
            raise ValueError(f"{key} does not hold numbers")
        for cut in cuts:
            stored = np.atleast_2d(dataset[cut[: dataset.ndim][::-1]]).T
            yield as_complex(stored["real"], stored["imag"]) if is_complex else stored
