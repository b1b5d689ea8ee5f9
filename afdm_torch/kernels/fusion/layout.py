"""How a tensor's numbers lie in memory, and the call that hands tensors to a kernel."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afdm_torch.kernels.fusion.graph import Node, Unfusable, computed_from, in_order, node
from afdm_torch.kernels.fusion.machine_code import Kernel, Place
from afdm_torch.kernels.fusion.symbolic import FRAMES, Samples, Symbolic, written_out
from afdm_torch.kernels.threads import share_frames

_MOST_INTERLEAVED = 16
# Instructions below which waking another thread costs more than it saves.
_WORK_PER_THREAD = 1_000_000
_CACHE_LINE = 64


def numbers_of(tensor: Symbolic) -> list[Node]:
    """The nodes in the order of memory."""
    return list(np.stack(tensor.parts, -1).flat)


def from_numbers(shape: Sequence[Any], numbers: Sequence[Node], dtype: torch.dtype) -> Symbolic:
    """The inverse of `numbers_of`."""
    array = np.array(numbers, object).reshape(*written_out(shape), 1 + dtype.is_complex)
    is_whole = not (dtype.is_complex or dtype.is_floating_point)
    return Symbolic(shape, list(np.moveaxis(array, -1, 0)), is_whole)


def kernel_input(index: int, shape: Sequence[Any], dtype: torch.dtype) -> Symbolic:
    """The stand-in for one of the tensors that a kernel is given."""
    numbers = [node("input", detail=place, length=n) for place, n in _places(index, shape, dtype)]
    return from_numbers(shape, numbers, dtype)


def nodes_of(results: Iterable[Symbolic], operands: Callable[[Node], Any]) -> list[Node]:
    """All that `operands` leads to."""
    return in_order((one for result in results for one in numbers_of(result)), operands)


def inputs_among(nodes: Iterable[Node]) -> list[int]:
    """The indices of the tensors that they read."""
    return sorted({one.detail.tensor for one in nodes if one.kind == "input"})


class Launcher:
    """Computes `results` from tensors like `inputs`. Every call pays for each line here."""

    def __init__(self, inputs: Sequence[Symbolic], results: Sequence[Symbolic]) -> None:
        self._inputs = [
            (index, inputs[index].is_complex(), _frame_bytes(inputs[index]))
            for index in inputs_among(nodes_of(results, computed_from))
        ]
        with torch.inference_mode(False):
            self._results = [
                (torch.empty(0, dtype=one.dtype, device="cpu"), tuple(map(int, one.shape[1:])))
                for one in results
            ]
        self._first_result = 2 * len(inputs)
        self._table = [x for one in (*inputs, *results) for x in (0, _frame_bytes(one))]
        self._pack = struct.Struct(f"{len(self._table)}q").pack
        self._kernel = Kernel(
            [
                (place, length, number)
                for index, result in enumerate(results, len(inputs))
                for (place, length), number in zip(
                    _places(index, result.shape, result.dtype), numbers_of(result), strict=True
                )
            ]
        )

    def __call__(self, tensors: Sequence[Any], frames: int) -> list[Tensor]:
        table, alive = self._table.copy(), []
        for index, is_complex, frame_bytes in self._inputs:
            tensor = tensors[index].resolve_conj() if is_complex else tensors[index].resolve_neg()
            if not tensor.is_contiguous():
                if frame_bytes and _has_whole_frames(tensor):
                    table[2 * index + 1] = tensor.stride(0) * tensor.itemsize
                else:
                    tensor = tensor.contiguous()
            alive.append(tensor)
            table[2 * index] = tensor.data_ptr()
        results = [like.new_empty((frames, *shape)) for like, shape in self._results]
        table[self._first_result :: 2] = [result.data_ptr() for result in results]
        packed, kernel = self._pack(*table), self._kernel

        def run(start: int, stop: int) -> None:
            address = 0
            if kernel.scratch:
                scratch = np.empty(kernel.scratch + _CACHE_LINE, np.uint8)
                address = -(-scratch.ctypes.data // _CACHE_LINE) * _CACHE_LINE
            kernel.run(packed, start, stop, address)

        share_frames(run, frames, frames * kernel.work // _WORK_PER_THREAD)
        return results


def _has_whole_frames(tensor: Tensor) -> bool:
    """Whether each frame's part is contiguous, as in a slice or an expanded tensor."""
    expected = 1
    for size, stride in zip(tensor.shape[:0:-1], tensor.stride()[:0:-1], strict=True):
        if size != 1 and stride != expected:
            return False
        expected *= size
    return True


def _frame_bytes(tensor: Symbolic) -> int:
    """From one frame to the next in a contiguous tensor; 0 if all frames share it."""
    if tensor.shape[:1] != (FRAMES,):
        return 0
    return math.prod(tensor.shape[1:]) * (1 if tensor.is_whole else tensor.dtype.itemsize)


def _places(index: int, shape: Sequence[Any], dtype: torch.dtype) -> list[tuple[Place, int]]:
    """The place and the length of each of `numbers_of` a tensor."""
    sizes = (*written_out(shape), 1 + dtype.is_complex)
    dim = next((k for k, size in enumerate(shape) if isinstance(size, Samples)), None)
    length, parts = (0, 1) if dim is None else (int(shape[dim]), math.prod(sizes[dim:]))
    if parts > _MOST_INTERLEAVED:
        raise Unfusable("samples that lie far apart")
    element = torch.float32 if dtype.is_complex else dtype
    return [
        (Place(index, k // parts * parts * max(length, 1), k % parts, parts, element), length)
        for k in range(math.prod(sizes))
    ]
