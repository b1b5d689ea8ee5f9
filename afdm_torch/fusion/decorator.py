"""`fused`: runs a function as one kernel where that can be done, and else as it is written."""

from __future__ import annotations

import functools
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from afdm_torch.fusion.formula import Formula, Kind, compiling
from afdm_torch.fusion.graph import Unfusable
from afdm_torch.fusion.symbolic import Symbolic

T = TypeVar("T")
P = ParamSpec("P")

FEWEST_FRAMES = 16
"""A smaller batch is a probe or a test, which would not earn the compilation back."""
_TENSORS = (Tensor, nn.Parameter)
_CONSTANTS = (type(None), bool, int, float, str, torch.dtype)
_log = logging.getLogger("afdm_torch.fusion")
_is_on = os.environ.get("AFDM_TORCH_FUSION") != "0"


def fused(function: Callable[P, T]) -> Callable[P, T]:
    """For a function of signals `[frames, ..., N]` that treats each frame on its own.

    Arguments and results are tensors and plain values, in any nest of tuples and dataclasses. It
    must depend on nothing else: it is traced once for each set of shapes and plain values.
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


def _fused(function: Callable[P, T], has_samples: bool) -> Callable[P, T]:
    @functools.wraps(function)
    def dispatch(*arguments: P.args, **keywords: P.kwargs) -> T:
        if torch.compiler.is_compiling():
            return function(*arguments, **keywords)
        return _call(function, has_samples, arguments, keywords)

    return dispatch


def _call(
    function: Callable[..., Any], has_samples: bool, arguments: Any, keywords: dict[str, Any]
) -> Any:
    tensors: list[Tensor] = []
    try:
        nest = _take_apart((arguments, tuple(keywords.items())), tensors, _TENSORS)
    except Unfusable:  # Among others, inside another formula, which this one becomes part of.
        tensors = []
    frames = max([one.shape[0] for one in tensors if one.ndim > 1], default=0)
    if frames >= FEWEST_FRAMES and may_fuse(tensors):
        kinds = tuple([_kind(one, frames) for one in tensors])
        if traced := _traced(function, has_samples, nest, kinds):
            formula, results = traced
            return _put_together(results, iter(formula(tensors, frames)))
    return function(*arguments, **keywords)


def may_fuse(tensors: Sequence[Tensor]) -> bool:
    """Whether they are on the CPU, and nothing follows torch's operations that would miss a kernel."""
    if not _is_on or torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return False
    return all([one.is_cpu and type(one) in _TENSORS for one in tensors])


def _kind(tensor: Tensor, frames: int) -> Kind:
    shape = tuple(tensor.shape)
    has_frames = len(shape) > 1 and shape[0] == frames
    return has_frames, shape[has_frames:], tensor.dtype


@functools.lru_cache(maxsize=1024)
def _traced(
    function: Callable[..., Any], has_samples: bool, nest: Any, kinds: tuple[Kind, ...]
) -> tuple[Formula, Any] | None:
    nests = []

    def flat(tensors: Sequence[Any]) -> list[Any]:
        arguments, keywords = _put_together(nest, iter(tensors))
        found: list[Any] = []
        results = function(*arguments, **dict(keywords))
        nests[:] = [_take_apart(results, found, (type(tensors[0]), Symbolic))]
        return found

    try:
        with compiling:
            return Formula(flat, kinds, has_samples), nests[0]
    except (Unfusable, AttributeError, TypeError, ValueError, IndexError) as error:
        # If the arguments are at fault, torch says so in its own words.
        _log.debug("%s stays in plain torch: %r", function.__qualname__, error)
        return None


def _take_apart(value: Any, tensors: list[Any], leaves: tuple[type, ...]) -> Any:
    """Append the tensors in a nest, and return the rest in a hashable form."""
    kind = type(value)
    if kind in leaves:
        tensors.append(value)
        return None
    if kind in _CONSTANTS:
        return kind, value
    if kind is tuple or kind is list:
        return kind, *[_take_apart(item, tensors, leaves) for item in value]
    if names := getattr(kind, "__dataclass_fields__", None):
        return kind, *[_take_apart(getattr(value, name), tensors, leaves) for name in names]
    if isinstance(value, nn.Module):
        return (object,)  # It may ride along in a dataclass, but a formula cannot use it.
    raise Unfusable(kind.__name__)


def _put_together(nest: Any, tensors: Iterator[Any]) -> Any:
    if nest is None:
        return next(tensors)
    kind = nest[0]
    if kind in _CONSTANTS:
        return nest[1]
    items = [_put_together(item, tensors) for item in nest[1:]]
    if kind is tuple or kind is list:
        return kind(items)
    return kind(**dict(zip(getattr(kind, "__dataclass_fields__", ()), items, strict=True)))
