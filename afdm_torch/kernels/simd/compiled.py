"""What numba kernels share: how they are compiled, and how tensors get into lanes and out."""

from __future__ import annotations

import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor

from afdm_torch.kernels.simd.lanes import LANES, transpose_tile

Array = Any  # an array, or a pair of them that carries derivatives

inner = njit(nogil=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def entry_point(function: Any) -> Any:
    """Compile a function that Python calls, and keep the result on disk."""
    # numba's cache watches the function's file only, so the name stands for those it builds on.
    names = ("algebra.py", "compiled.py", "fft.py", "lanes.py", "recursions.py")
    sources = (Path(__file__).with_name(name).read_bytes() for name in names)
    function.__qualname__ += f"_{zlib.crc32(b''.join(sources)):x}"
    try:
        return njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return njit(function, nogil=True, error_model="numpy")


def workspace(shape: tuple[int, ...], dtype: torch.dtype) -> np.ndarray:
    """Room for values in lanes."""
    # torch aligns its memory to whole vector registers; numpy does not.
    return torch.empty(*shape, LANES, dtype=dtype, device="cpu").numpy()


def flat(tensor: Tensor) -> np.ndarray:
    """The real numbers of a tensor in a row; of a contiguous one, in its own memory."""
    array = np.ascontiguousarray(tensor.numpy(force=True)).reshape(-1)
    return array.view(array.real.dtype)


@inner
def gather(rows: Array, width: int, first: int, offset: int, lanes: Array) -> None:
    """Transpose part of 16 rows into lanes. Past the last row, that row is repeated."""
    count, frames = lanes.size // LANES, rows.size // width
    tiled = count - count % LANES if first + LANES <= frames else 0
    for column in range(0, tiled, LANES):
        transpose_tile(rows, first * width + offset + column, width, lanes, column * LANES, LANES)
    for lane in range(LANES):
        start = min(first + lane, frames - 1) * width + offset
        for column in range(tiled, count):
            lanes[column * LANES + lane] = rows[start + column]


@inner
def scatter(rows: Array, width: int, first: int, offset: int, lanes: Array) -> None:
    """The reverse of `gather`."""
    count, frames = lanes.size // LANES, rows.size // width
    tiled = count - count % LANES if first + LANES <= frames else 0
    for column in range(0, tiled, LANES):
        transpose_tile(lanes, column * LANES, LANES, rows, first * width + offset + column, width)
    for lane in range(min(LANES, frames - first)):
        start = (first + lane) * width + offset
        for column in range(tiled, count):
            rows[start + column] = lanes[column * LANES + lane]
