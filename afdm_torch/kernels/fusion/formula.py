"""A formula traced for arguments of one kind, with its kernels and its place in autograd."""

from __future__ import annotations

import itertools
import math
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from afdm_torch.core.accelerators import without_autocast
from afdm_torch.kernels.fallback import failed, suits_backward_kernel
from afdm_torch.kernels.fusion.graph import Node, Unfusable, gradients, varies_with
from afdm_torch.kernels.fusion.layout import (
    Launcher,
    from_numbers,
    inputs_among,
    kernel_input,
    nodes_of,
    numbers_of,
)
from afdm_torch.kernels.fusion.machine_code import LANES
from afdm_torch.kernels.fusion.symbolic import FRAMES, MOST_ENTRIES, Samples, written_out

Kind = tuple[bool, tuple[int, ...], torch.dtype]
"""Of a tensor: whether it begins with the frames, its other sizes, and its dtype."""
_Choice = tuple[bool, ...]

_DTYPES = (torch.float32, torch.complex64, torch.uint8, torch.bool)
# Beyond this, compiling takes longer than it saves.
_MOST_NODES = 12_000
# A prime that is no other size, so that frames cannot broadcast against anything else.
_CHECKED_FRAMES, _TOLERANCE = 7, 1e-3
compiling = threading.RLock()
if hasattr(os, "register_at_fork"):  # A child must not inherit a compilation halfway.
    os.register_at_fork(
        before=compiling.acquire,
        after_in_parent=compiling.release,
        after_in_child=compiling.release,
    )


class Formula:
    """A function from tensors to tensors, each of which belongs to a frame or to all of them."""

    def __init__(
        self,
        function: Callable[[Sequence[Any]], Sequence[Any]],
        kinds: Sequence[Kind],
        has_samples: bool,
    ) -> None:
        self._function, self._kinds = function, kinds
        longest = max((size for _, sizes, _ in kinds for size in sizes), default=0)
        if has_samples and longest < LANES:
            raise Unfusable("too few samples")
        # Signals differ in length by a prefix at most, which is shorter than they are.
        shortest = max(LANES, longest / 2) if has_samples else math.inf
        with torch.inference_mode(False), torch.enable_grad():
            inputs = [kernel_input(k, _marked(x, shortest), x[2]) for k, x in enumerate(kinds)]
            traced = function(inputs)
        # An input that is handed back stays the tensor that it is.
        known = {id(one): one for one in (*inputs, *traced)}
        self._order = [list(known).index(id(one)) for one in traced]
        self._results = list(known.values())[len(inputs) :]
        if not self._results or any(x.shape[:1] != (FRAMES,) or x.is_whole for x in self._results):
            raise Unfusable("a result that is no frame's, or whole numbers")
        if len(nodes := nodes_of(self._results, lambda one: one.operands)) > _MOST_NODES:
            raise Unfusable(f"{len(nodes)} operations")
        self._inputs, self._read = inputs, inputs_among(nodes)
        self._sources = [set(inputs_among(nodes_of([x], varies_with))) for x in self._results]
        self._forward = Launcher(inputs, self._results)
        self._backward: dict[tuple[_Choice, _Choice], tuple[Launcher | None, list[int]]] = {}

    def agrees_with_function(self) -> bool:
        """Whether the kernel gives the function's results, on a few frames of made-up numbers.

        Shapes that the function refuses raise its error, although the tracer may have taken them.
        """
        generator = torch.Generator().manual_seed(0)
        with torch.inference_mode(False), torch.no_grad(), without_autocast():
            tensors = [_made_up(kind, generator) for kind in self._kinds]
            expected = self._function(tensors)
            return all(map(_is_close, self(tensors, _CHECKED_FRAMES), expected))

    def __call__(self, tensors: Sequence[Tensor], frames: int) -> list[Tensor]:
        read = [tensors[index] for index in self._read]
        if torch.is_grad_enabled() and any(one.requires_grad for one in read):
            results = _Differentiable.apply(self, frames, *read)
        else:
            results = self._forward(tensors, frames)
        everything = [*tensors, *results]
        return [everything[place] for place in self._order]

    def run(self, read: Sequence[Tensor], needed: _Choice, frames: int) -> tuple[Any, Any]:
        """The new results, and those that vary with none of the inputs whose gradient is needed."""
        results = self._forward(self._in_place(read), frames)
        wanted = list(itertools.compress(self._read, needed))
        pairs = zip(results, self._sources, strict=True)
        return results, [result for result, sources in pairs if sources.isdisjoint(wanted)]

    def differentiate(
        self, read: Sequence[Tensor], needed: _Choice, upstream: Sequence[Any], frames: int
    ) -> list[Tensor | None]:
        """The gradients of the inputs that are read, from those of the new results."""
        key = tuple([gradient is not None for gradient in upstream]), needed
        if key not in self._backward:
            with compiling, torch.enable_grad():
                self._backward[key] = self._compile_gradient(*key)
        launcher, wanted = self._backward[key]
        found: list[Tensor | None] = [None] * len(self._kinds)
        if launcher is not None:
            computed = launcher([*self._in_place(read), *upstream], frames)
            for index, gradient in zip(wanted, computed, strict=True):
                found[index] = gradient if self._kinds[index][0] else gradient.sum(0)
        return [found[index] for index in self._read]

    def differentiate_plainly(
        self, read: Sequence[Tensor], needed: _Choice, upstream: Sequence[Any], frames: int
    ) -> list[Tensor | None]:
        """Like `differentiate`, but by autograd, so that the result can have a gradient too."""
        create_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            # Views, since one input may have been computed from another.
            read = [one.view_as(one) for one in read]
            inputs = self._in_place(read)
            for index, (has_frames, sizes, dtype) in enumerate(self._kinds):
                if inputs[index] is None:
                    shape = (frames, *sizes) if has_frames else sizes
                    inputs[index] = torch.ones(shape, dtype=dtype, device="cpu")
            results = dict(zip(self._order, self._function(inputs), strict=True))
        given = [(results[k], x) for k, x in enumerate(upstream, len(inputs)) if x is not None]
        given = [(result, gradient) for result, gradient in given if result.requires_grad]
        if not given:
            return [None] * len(read)
        outputs, weights = zip(*given, strict=True)
        wanted = list(itertools.compress(read, needed))
        found = iter(
            torch.autograd.grad(
                outputs, wanted, weights, create_graph=create_graph, allow_unused=True
            )
        )
        return [next(found) if need else None for need in needed]

    def _in_place(self, read: Sequence[Tensor]) -> list[Any]:
        """All inputs, with None for those that the formula does not read."""
        inputs: list[Any] = [None] * len(self._kinds)
        for index, tensor in zip(self._read, read, strict=True):
            inputs[index] = tensor
        return inputs

    def _compile_gradient(
        self, given: _Choice, needed: _Choice
    ) -> tuple[Launcher | None, list[int]]:
        reached = set().union(*itertools.compress(self._sources, given))
        if not (wanted := [k for k in itertools.compress(self._read, needed) if k in reached]):
            return None, []
        upstream = [
            kernel_input(index, one.shape, one.dtype)
            for index, one in enumerate(self._results, len(self._inputs))
        ]
        pairs: list[tuple[Node, Node]] = []
        for result, gradient in itertools.compress(
            zip(self._results, upstream, strict=True), given
        ):
            pairs += zip(numbers_of(result), numbers_of(gradient), strict=True)
        inputs = [self._inputs[index] for index in wanted]
        found = iter(gradients(pairs, [one for tensor in inputs for one in numbers_of(tensor)]))
        results = []
        for one in inputs:
            # What all frames share gets a gradient from each.
            shape = one.shape if one.shape[:1] == (FRAMES,) else (FRAMES, *one.shape)
            results.append(from_numbers(shape, [next(found) for _ in numbers_of(one)], one.dtype))
        return Launcher([*self._inputs, *upstream], results), wanted


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, formula: Formula, frames: int, *read: Tensor) -> tuple[Tensor, ...]:
        results, constants = formula.run(read, ctx.needs_input_grad[2:], frames)
        ctx.formula, ctx.frames = formula, frames
        ctx.save_for_backward(*read)
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*constants)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        given = ctx.saved_tensors, ctx.needs_input_grad[2:], upstream, ctx.frames
        if not failed and suits_backward_kernel(*upstream):
            with suppress(Unfusable):
                return None, None, *ctx.formula.differentiate(*given)
        return None, None, *ctx.formula.differentiate_plainly(*given)


def _made_up(kind: Kind, generator: torch.Generator) -> Tensor:
    """Values from 0.25 to 0.75, which suit a variance, a share and a mixer; or bits."""
    has_frames, sizes, dtype = kind
    shape = (*[_CHECKED_FRAMES] * has_frames, *sizes, 2)
    parts = 0.25 + torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu") / 2
    if dtype.is_complex:
        return torch.view_as_complex(parts)
    return parts[..., 0] if dtype.is_floating_point else parts[..., 0].round().to(dtype)


def _is_close(found: Tensor, expected: Tensor) -> bool:
    """In most frames, since made-up numbers can make one of them ill-conditioned."""
    if found.shape != expected.shape or found.dtype != expected.dtype:
        return False
    found, expected = (one.reshape(_CHECKED_FRAMES, -1).nan_to_num() for one in (found, expected))
    errors, sizes = ((found - expected).abs().sum(-1), expected.abs().sum(-1))
    return bool((errors <= _TOLERANCE * (sizes + _TOLERANCE)).float().mean() > 0.5)


def _marked(kind: Kind, shortest: float) -> tuple[Any, ...]:
    """The shape, with the longest dimension taken for the samples if it is long enough."""
    has_frames, sizes, dtype = kind
    shape: list[Any] = list(sizes)
    if max(sizes, default=0) >= shortest:
        shape[len(sizes) - 1 - sizes[::-1].index(max(sizes))] = Samples(max(sizes))
    if dtype not in _DTYPES or math.prod(written_out(shape)) > MOST_ENTRIES:
        raise Unfusable(f"{dtype} {sizes}")
    return (FRAMES, *shape) if has_frames else tuple(shape)
