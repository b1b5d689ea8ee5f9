"""Small tensor helpers that the whole package shares."""

from __future__ import annotations

import copy
import ctypes
import dataclasses
import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, ParamSpec, Self, TypeVar

import torch
from torch import Tensor, nn

from afdm_torch.core.errors import InputError

T = TypeVar("T")
M = TypeVar("M", bound=nn.Module)
P = ParamSpec("P")
_REAL_TYPES = {torch.complex64: torch.float32, torch.complex128: torch.float64}


def _init_fields(kind: Any) -> tuple[str, ...]:
    fields = dataclasses.fields(kind) if hasattr(kind, "__dataclass_fields__") else ()
    return tuple(field.name for field in fields if field.init)


field_names: Callable[[type], tuple[str, ...]] = functools.lru_cache(maxsize=1024)(_init_fields)
"""The arguments that build a dataclass; none for another class."""


def _fields_of(value: object) -> tuple[str, ...]:
    return _init_fields(value) if torch.compiler.is_compiling() else field_names(type(value))


def map_tensors(function: Callable[[Any], Any], value: T, whole: Any = Tensor) -> T:
    """Apply `function` to every tensor in a nest of dataclasses, tuples, lists and dicts.

    `whole` may name further classes, whose instances it then gets in one piece.
    """
    mapped: Any = value
    if value is None or type(value) in (int, float):  # the most frequent, and the quickest to tell
        return value
    if isinstance(value, whole):
        mapped = function(value)
    elif isinstance(value, (tuple, list)):
        items = [map_tensors(function, item, whole) for item in value]
        mapped = type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    elif isinstance(value, dict):
        mapped = {key: map_tensors(function, item, whole) for key, item in value.items()}
    elif not isinstance(value, nn.Module) and (names := _fields_of(value)):
        fields = {name: map_tensors(function, getattr(value, name), whole) for name in names}
        mapped = type(value)(**fields)
    elif hasattr(type(value), "__torch_function__"):  # a tensor's stand-in, while tracing a kernel
        mapped = function(value)
    return mapped


def tensors_in(value: object) -> list[Tensor]:
    """The tensors that `map_tensors` visits, in its order."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, value)
    return found


def real_type(dtype: torch.dtype) -> torch.dtype:
    """`dtype.to_real()`, which torch's compiler cannot follow."""
    return _REAL_TYPES.get(dtype, dtype)


def complex_type(dtype: torch.dtype) -> torch.dtype:
    """Likewise for `dtype.to_complex()`."""
    return torch.complex128 if real_type(dtype) == torch.float64 else torch.complex64


def cast(value: T, precision: torch.dtype, device: torch.device | None = None) -> T:
    """Give the real and complex tensors in `value` the precision of a real dtype."""

    def convert(tensor: Tensor) -> Tensor:
        dtype = tensor.dtype
        dtype = precision if dtype.is_floating_point else dtype
        dtype = complex_type(precision) if dtype.is_complex else dtype
        unchanged = dtype == tensor.dtype and (device is None or device == tensor.device)
        return tensor if unchanged else tensor.to(device, dtype)

    return map_tensors(convert, value)


def constant(build: Callable[P, T]) -> Callable[P, T]:
    """Cache a table. It is built outside inference mode so that training can use it later."""

    @functools.lru_cache(maxsize=256)
    def cached(*arguments: Any, **keywords: Any) -> T:
        with torch.inference_mode(False), torch.no_grad():
            return build(*arguments, **keywords)

    def table(*arguments: P.args, **keywords: P.kwargs) -> T:
        # A tracer's tensors have no values, and must not get into the cache.
        is_traced = torch.compiler.is_compiling()
        return build(*arguments, **keywords) if is_traced else cached(*arguments, **keywords)  # type: ignore[arg-type]

    return table


class computed_once(Generic[T]):
    """`functools.cached_property` without its lock, which stalls threads and torch's compiler."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute, self.name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self.name] = self.compute(instance)
        return value


def keep_freed_memory() -> None:
    """Stop glibc from returning each batch's memory to the system, only to fault it in again.

    It raises its thresholds to the largest block that it has seen freed, up to 32 MB.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def return_freed_memory() -> None:
    """Have glibc hand the system all that it holds unused. Other allocators are left alone."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def slice_frames(value: T, start: int, count: int) -> T:
    """Some consecutive frames of a flat batch."""
    return map_tensors(lambda tensor: tensor[start : start + count], value)


def shallow_copy(module: M) -> M:
    """A module that shares this one's parts and tensors, any of which it may then replace."""
    twin = copy.copy(module)
    twin._modules, twin._parameters = dict(module._modules), dict(module._parameters)
    twin._buffers = dict(module._buffers)
    return twin


def device_of(module: nn.Module) -> torch.device:
    """Where a module's tensors are; the CPU if it has none."""
    tensors = itertools.chain(module.parameters(), module.buffers())
    return next((tensor.device for tensor in tensors), torch.device("cpu"))


@contextmanager
def modes_kept(*modules: nn.Module) -> Iterator[None]:
    """Afterwards, put every submodule back in the mode, training or evaluation, that it had."""
    modes = [(part, part.training) for module in modules for part in module.modules()]
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training


@contextmanager
def evaluation_mode(*modules: nn.Module) -> Iterator[None]:
    """Switch to evaluation for a while."""
    with modes_kept(*modules):
        for module in modules:
            module.eval()
        yield


class FullPrecisionModule(nn.Module):
    """A module whose casts reach complex tensors whole, and that refuses half precision."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        dtype = fn(torch.zeros(0, dtype=torch.float32)).dtype
        if dtype not in (torch.float32, torch.float64):
            raise InputError(
                f"cannot cast to {dtype}: use float32 (complex64 signals) or float64 (complex128)"
            )

        def convert(tensor: Tensor) -> Tensor:
            # torch would drop the imaginary part in `to(float32)`, and skip it in `double()`.
            if not tensor.is_complex():
                return fn(tensor)
            return torch.view_as_complex(fn(torch.view_as_real(tensor.resolve_conj())))

        return super()._apply(convert, recurse)
