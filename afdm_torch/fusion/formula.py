"""A formula traced for arguments of one kind, with its kernels and its place in autograd."""

from __future__ import annotations

import math
import struct
import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afdm_torch.fusion.graph import (
    Node,
    Unfusable,
    computed_from,
    gradients,
    in_order,
    node,
    varies_with,
)
from afdm_torch.fusion.machine_code import LANES, Kernel, Place
from afdm_torch.fusion.symbolic import FRAMES, MOST_ENTRIES, Samples, Symbolic, written_out
from afdm_torch.threads import share_frames

Kind = tuple[bool, tuple[int, ...], torch.dtype]
"""Of a tensor: whether it begins with the frames, its other sizes, and its dtype."""
Flat = Callable[[Sequence[Any]], Sequence[Any]]

_DTYPES = (torch.float32, torch.complex64, torch.uint8, torch.bool)
# Beyond these, compiling takes longer than it saves.
_MOST_NODES, _MOST_INTERLEAVED = 20_000, 16
# Instructions below which waking another thread costs more than it saves.
_WORK_PER_THREAD = 2_000_000
compiling = threading.RLock()


class Formula:
    """A function from tensors to tensors, each of which belongs to a frame or to all of them."""

    def __init__(self, function: Flat, kinds: Sequence[Kind], has_samples: bool) -> None:
        self.function, self._kinds = function, kinds
        longest = max((size for _, sizes, _ in kinds for size in sizes), default=0)
        if has_samples and longest < LANES:
            raise Unfusable("too few samples")
        # Signals differ in length by a prefix at most, which is shorter than they are.
        shortest = max(LANES, longest / 2) if has_samples else math.inf
        shapes = [_marked(kind, shortest) for kind in kinds]
        with torch.inference_mode(False), torch.enable_grad():
            self._inputs = [_input(k, shapes[k], kind[2]) for k, kind in enumerate(kinds)]
            traced = function(self._inputs)
        given = {id(one): index for index, one in enumerate(self._inputs)}
        self._results = list({id(one): one for one in traced if id(one) not in given}.values())
        if not self._results or any(x.shape[:1] != (FRAMES,) or x.is_whole for x in self._results):
            raise Unfusable("a result that is no frame's, or whole numbers")
        places = given | {id(one): len(given) + k for k, one in enumerate(self._results)}
        self._order = [places[id(one)] for one in traced]
        self._layouts = [(tuple(map(int, one.shape[1:])), one.dtype) for one in self._results]
        self._read = sorted(_tensors_in(self._results, lambda one: one.operands, _MOST_NODES))
        self._forward = _Launcher(self._results, len(kinds))
        self._backward: dict[tuple[tuple[int, ...], ...], _Launcher] = {}

    def __call__(self, tensors: Sequence[Tensor], frames: int) -> list[Tensor]:
        if torch.is_grad_enabled() and any(tensors[k].requires_grad for k in self._read):
            results = _Differentiable.apply(self, frames, *[tensors[k] for k in self._read])
        else:
            results = self.run(tensors, frames)
        everything = [*tensors, *results]
        return [everything[place] for place in self._order]

    def run(self, tensors: Sequence[Any], frames: int) -> list[Tensor]:
        """The new results, without a gradient."""
        return self._forward(tensors, self._kinds, frames)

    def all_inputs(self, read: Sequence[Any]) -> list[Any]:
        """The inputs that the formula reads, with None in the place of the others."""
        found = dict(zip(self._read, read, strict=True))
        return [found.get(index) for index in range(len(self._kinds))]

    def constant_results(self, needed: Sequence[bool]) -> list[int]:
        """Those that vary with none of the inputs whose gradient is needed."""
        wanted = {index for index, need in zip(self._read, needed, strict=True) if need}
        return [k for k, sources in enumerate(self._sources) if wanted.isdisjoint(sources)]

    def differentiate(
        self, read: Sequence[Tensor], needed: Sequence[bool], upstream: Sequence[Any], frames: int
    ) -> list[Tensor | None]:
        """The gradients of the inputs that are read, from those of the new results."""
        given = tuple(k for k, gradient in enumerate(upstream) if gradient is not None)
        reached = set().union(*(self._sources[k] for k in given))
        wanted = tuple(
            k for k, need in zip(self._read, needed, strict=True) if need and k in reached
        )
        if not wanted:
            return [None] * len(read)
        if (given, wanted) not in self._backward:
            with compiling:
                self._backward[given, wanted] = self._gradient_kernel(given, wanted)
        kinds = [*self._kinds, *((True, *layout) for layout in self._layouts)]
        found = self._backward[given, wanted]([*self.all_inputs(read), *upstream], kinds, frames)
        by_input = {k: x if kinds[k][0] else x.sum(0) for k, x in zip(wanted, found, strict=True)}
        return [by_input.get(index) for index in self._read]

    def differentiate_plainly(
        self, read: Sequence[Tensor], needed: Sequence[bool], upstream: Sequence[Any], frames: int
    ) -> list[Tensor | None]:
        """Like `differentiate`, but by autograd, so that the result has a gradient too."""
        with torch.enable_grad():
            # Views, since one input may have been computed from another.
            read = [one.view_as(one) for one in read]
            inputs = [
                torch.zeros((frames,) * has_frames + shape, dtype=dtype) if one is None else one
                for one, (has_frames, shape, dtype) in zip(
                    self.all_inputs(read), self._kinds, strict=True
                )
            ]
            results = dict(zip(self._order, self.function(inputs), strict=True))
        pairs = [(results[k], x) for k, x in enumerate(upstream, len(inputs)) if x is not None]
        outputs, weights = zip(*[pair for pair in pairs if pair[0].requires_grad], strict=True)
        wanted = [one for one, need in zip(read, needed, strict=True) if need]
        found = iter(
            torch.autograd.grad(outputs, wanted, weights, create_graph=True, allow_unused=True)
        )
        return [next(found) if need else None for need in needed]

    @cached_property
    def _sources(self) -> list[set[int]]:
        return [_tensors_in([one], varies_with) for one in self._results]

    @torch.enable_grad()
    def _gradient_kernel(self, given: Sequence[int], wanted: Sequence[int]) -> _Launcher:
        pairs: list[tuple[Node, Node]] = []
        for index in given:
            result = self._results[index]
            upstream = _input(len(self._kinds) + index, result.shape, result.dtype)
            pairs += zip(_numbers(result), _numbers(upstream), strict=True)
        inputs = [self._inputs[index] for index in wanted]
        found = iter(gradients(pairs, [one for tensor in inputs for one in _numbers(tensor)]))
        results = []
        for tensor in inputs:
            shape = tensor.shape if tensor.shape[:1] == (FRAMES,) else (FRAMES, *tensor.shape)
            results.append(
                _from_numbers(shape, [next(found) for _ in _numbers(tensor)], tensor.dtype)
            )
        return _Launcher(results, len(self._kinds) + len(self._results))


class _Launcher:
    """Hands tensors to a kernel."""

    def __init__(self, results: Sequence[Symbolic], first_result: int) -> None:
        self._layouts = [(tuple(map(int, one.shape[1:])), one.dtype) for one in results]
        self._read, self._inputs = sorted(_tensors_in(results, computed_from)), first_result
        self._kernel = Kernel(
            [
                (place, length, number)
                for index, result in enumerate(results, first_result)
                for (place, length), number in zip(
                    _places(index, result.shape, result.dtype), _numbers(result), strict=True
                )
            ]
        )
        self._pack = struct.Struct(f"{2 * (first_result + len(results))}q").pack

    def __call__(self, tensors: Sequence[Any], kinds: Sequence[Kind], frames: int) -> list[Tensor]:
        kernel, table, alive = self._kernel, [0] * (2 * self._inputs), []
        for index in self._read:
            tensor, has_frames = tensors[index].resolve_conj().resolve_neg(), kinds[index][0]
            if not (tensor.is_contiguous() or (has_frames and tensor[0].is_contiguous())):
                tensor = tensor.contiguous()
            alive.append(tensor)
            table[2 * index] = tensor.data_ptr()
            table[2 * index + 1] = tensor.stride(0) * tensor.itemsize if has_frames else 0
        results = [
            torch.empty((frames, *shape), dtype=dtype, device="cpu")
            for shape, dtype in self._layouts
        ]
        for result in results:
            table += result.data_ptr(), result.nbytes // frames
        packed = self._pack(*table)

        def run(start: int, stop: int) -> None:
            scratch = np.empty(kernel.scratch + LANES, np.float32) if kernel.scratch else None
            # Rounded up to a cache line.
            address = 0 if scratch is None else (scratch.ctypes.data + 63) & ~63
            kernel.run(packed, start, stop, address)

        share_frames(run, frames, frames * kernel.work // _WORK_PER_THREAD)
        return results


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, formula: Formula, frames: int, *read: Tensor) -> tuple[Tensor, ...]:
        results = formula.run(formula.all_inputs(read), frames)
        ctx.formula, ctx.frames = formula, frames
        ctx.save_for_backward(*read)
        ctx.set_materialize_grads(False)
        constant = formula.constant_results(ctx.needs_input_grad[2:])
        ctx.mark_non_differentiable(*(results[k] for k in constant))
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        # Under `vmap`, as for a vectorised Jacobian, a gradient has no memory of its own.
        is_plain = torch.is_grad_enabled() or not all(
            one is None or torch._C._has_storage(one) for one in upstream
        )
        method = ctx.formula.differentiate_plainly if is_plain else ctx.formula.differentiate
        return (
            None,
            None,
            *method(ctx.saved_tensors, ctx.needs_input_grad[2:], upstream, ctx.frames),
        )


def _marked(kind: Kind, shortest: float) -> tuple[Any, ...]:
    """The shape, with the longest dimension taken for the samples if it is long enough."""
    has_frames, sizes, dtype = kind
    shape: list[Any] = list(sizes)
    if max(sizes, default=0) >= shortest:
        shape[len(sizes) - 1 - sizes[::-1].index(max(sizes))] = Samples(max(sizes))
    if dtype not in _DTYPES or math.prod(written_out(shape)) > MOST_ENTRIES:
        raise Unfusable(f"{dtype} {sizes}")
    return (FRAMES, *shape) if has_frames else tuple(shape)


def _places(tensor: int, shape: Sequence[Any], dtype: torch.dtype) -> list[tuple[Place, int]]:
    """The place and the length of each of a tensor's `_numbers`."""
    sizes = (*written_out(shape), 1 + dtype.is_complex)
    dim = next((k for k, size in enumerate(shape) if isinstance(size, Samples)), None)
    length, parts = (0, 1) if dim is None else (int(shape[dim]), math.prod(sizes[dim:]))
    if parts > _MOST_INTERLEAVED:
        raise Unfusable("samples that lie far apart")
    element = torch.float32 if dtype.is_complex else dtype
    return [
        (Place(tensor, k // parts * parts * max(length, 1), k % parts, parts, element), length)
        for k in range(math.prod(sizes))
    ]


def _numbers(tensor: Symbolic) -> list[Node]:
    """The nodes in the order of memory."""
    return list(np.stack(tensor.parts, -1).flat)


def _from_numbers(shape: Sequence[Any], numbers: Sequence[Node], dtype: torch.dtype) -> Symbolic:
    array = np.array(numbers, object).reshape(*written_out(shape), 1 + dtype.is_complex)
    is_whole = not (dtype.is_complex or dtype.is_floating_point)
    return Symbolic(shape, list(np.moveaxis(array, -1, 0)), is_whole)


def _input(tensor: int, shape: Sequence[Any], dtype: torch.dtype) -> Symbolic:
    numbers = [node("input", detail=place, length=n) for place, n in _places(tensor, shape, dtype)]
    return _from_numbers(shape, numbers, dtype)


def _tensors_in(
    results: Sequence[Symbolic], operands: Callable[[Node], Any], most: float = math.inf
) -> set[int]:
    """The inputs that `operands` leads to."""
    nodes = in_order((one for result in results for one in _numbers(result)), operands)
    if len(nodes) > most:
        raise Unfusable(f"{len(nodes)} operations")
    return {one.detail.tensor for one in nodes if one.kind == "input"}
