"""`fused`: runs a function as one kernel where that can be done, and else as it is written."""

from __future__ import annotations

import functools
import math
import os
import statistics
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

from afdm_torch.core.accelerators import without_autocast
from afdm_torch.core.tensors import field_names
from afdm_torch.kernels.fallback import failed, is_forward_mode, is_transformed, log
from afdm_torch.kernels.fusion.formula import Formula, Kind, compiling
from afdm_torch.kernels.fusion.graph import Unfusable
from afdm_torch.kernels.fusion.symbolic import Symbolic

T = TypeVar("T")
P = ParamSpec("P")
_Call = tuple[Callable[..., Any], bool, Any, tuple[str, ...]]
"""A function, whether it has samples, the nest of its arguments, and its keywords."""

FEWEST_FRAMES, FEWEST_IN_A_RECEIVER = 16, 1
"""Outside a receiver, a smaller batch is a probe, which would not earn the compilation back."""
_TENSORS = (Tensor, nn.Parameter)
_CONSTANTS = {type(None), bool, int, float, str, torch.dtype}
_is_on = os.environ.get("AFDM_TORCH_FUSION") != "0"


class _Threshold(threading.local):
    frames: float = FEWEST_FRAMES


_threshold = _Threshold()


def fused(function: Callable[P, T]) -> Callable[P, T]:
    """For a function of signals `[frames, ..., N]` that treats each frame on its own.

    Arguments and results are tensors and plain values, in any nest of tuples and dataclasses. It
    must depend on nothing else: it is traced once for each set of shapes and plain values, and
    that freezes the module's constants. Each kernel is checked against the function when compiled.
    """
    return _fused(function, has_samples=True)


def fused_by_frame(function: Callable[P, T]) -> Callable[P, T]:
    """Like `fused`, for a function of a few numbers for each frame, `[frames, ...]`."""
    return _fused(function, has_samples=False)


@contextmanager
def plain_torch() -> Iterator[None]:
    """Fuse nothing for a while, in any thread."""
    global _is_on
    before, _is_on = _is_on, False
    try:
        yield
    finally:
        _is_on = before


def any_batch() -> AbstractContextManager[None]:
    """Fuse the smallest batches too, for a while and in this thread: receivers run many times."""
    return _at_least(FEWEST_IN_A_RECEIVER)


@contextmanager
def _at_least(frames: float) -> Iterator[None]:
    before, _threshold.frames = _threshold.frames, frames
    try:
        yield
    finally:
        _threshold.frames = before


def may_fuse(tensors: Sequence[Tensor]) -> bool:
    """Whether they are on the CPU, and nothing follows torch's steps that would miss a kernel."""
    return _is_allowed() and all(one.is_cpu and type(one) in _TENSORS for one in tensors)


def _is_allowed() -> bool:
    if torch.compiler.is_compiling() or not _is_on or failed or torch.jit.is_tracing():
        return False
    return not is_transformed() and not is_forward_mode()


def _fused(function: Callable[P, T], has_samples: bool) -> Callable[P, T]:
    @functools.wraps(function)
    def dispatch(*arguments: P.args, **keywords: P.kwargs) -> T:
        found = _kernel_for(function, has_samples, arguments, keywords) if _is_allowed() else None
        if found is None:
            with without_autocast():
                return function(*arguments, **keywords)
        formula, nest, frames, tensors = found
        return _put_together(nest, iter(formula(tensors, frames)))

    return dispatch


def _kernel_for(
    function: Callable[..., Any], has_samples: bool, arguments: Any, keywords: dict[str, Any]
) -> tuple[Formula, Any, int, list[Tensor]] | None:
    tensors: list[Tensor] = []
    try:
        nest = _take_apart((*arguments, *keywords.values()), tensors, _TENSORS)
    except Unfusable:  # Among others, inside another formula, which this one becomes part of.
        return None
    layouts = tuple([(one.shape, one.dtype, one.is_cpu) for one in tensors])
    found = _for_batch((function, has_samples, nest, tuple(keywords)), layouts, _threshold.frames)
    return found and (*found, tensors)


@functools.lru_cache(maxsize=4096)
def _for_batch(
    call: _Call, layouts: tuple[tuple[torch.Size, torch.dtype, bool], ...], fewest: float
) -> tuple[Formula, Any, int] | None:
    # A wrong guess costs speed only: no formula is accepted that mixes what it took for frames.
    frames = statistics.mode([x[0] for x, _, _ in layouts if len(x) > 1 and x[0] != 1] or [1])
    if frames < fewest or not all(is_cpu for *_, is_cpu in layouts):
        return None
    kinds = []
    for shape, dtype, _ in layouts:
        has_frames = len(shape) > 1 and shape[0] == frames
        kinds.append((has_frames, tuple(shape[has_frames:]), dtype))
    with compiling:
        traced = _traced(call, tuple(kinds))
    return traced and (*traced, frames)


@functools.lru_cache(maxsize=1024)
def _traced(call: _Call, kinds: tuple[Kind, ...]) -> tuple[Formula, Any] | None:
    """The formula for any number of frames, and the nest of its results."""
    function, has_samples, nest, names = call
    nests: list[Any] = []

    def flat(tensors: Sequence[Any]) -> list[Any]:
        values = _put_together(nest, iter(tensors))
        count = len(values) - len(names)
        results = function(*values[:count], **dict(zip(names, values[count:], strict=True)))
        found: list[Any] = []
        nests[:] = [_take_apart(results, found, (type(tensors[0]), Symbolic))]
        return found

    try:
        formula = Formula(flat, kinds, has_samples)
        results = nests[0]
        with _at_least(math.inf):
            if formula.agrees_with_function():
                return formula, results
    except (Unfusable, AttributeError, TypeError, ValueError, IndexError, RuntimeError) as error:
        # If the arguments are at fault, torch says so in its own words.
        log.debug("%s stays in plain torch: %r", function.__qualname__, error)
        return None
    warnings.warn(
        f"the kernel of {function.__qualname__} gives other results than the function; plain "
        "torch takes over, which is slower",
        RuntimeWarning,
        stacklevel=1,
    )
    return None


def _take_apart(value: Any, tensors: list[Any], leaves: tuple[type, ...]) -> Any:
    """Append the tensors in a nest, and return the rest in a hashable form."""
    kind = type(value)
    if kind in _CONSTANTS:
        return kind, value
    if kind in leaves:
        tensors.append(value)
        return None
    # A user's subclass may depend on more than its fields.
    if (names := field_names(kind)) and kind.__module__.startswith("afdm_torch."):
        value = [getattr(value, name) for name in names]
    elif kind is not tuple and kind is not list:
        if isinstance(value, nn.Module):
            return (object,)  # It may ride along in a dataclass, but a formula cannot use it.
        raise Unfusable(kind.__name__)
    nest: list[Any] = [kind]
    for item in value:
        if type(item) in leaves:  # The most frequent case, spared a call.
            tensors.append(item)
            nest.append(None)
        else:
            nest.append(_take_apart(item, tensors, leaves))
    return tuple(nest)


def _put_together(nest: Any, tensors: Iterator[Any]) -> Any:
    if nest is None:
        return next(tensors)
    kind = nest[0]
    if kind in _CONSTANTS:
        return nest[1]
    items = [next(tensors) if item is None else _put_together(item, tensors) for item in nest[1:]]
    if kind is tuple or kind is list:
        return kind(items)
    return kind(**dict(zip(field_names(kind), items, strict=True)))
