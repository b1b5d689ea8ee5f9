"""Small tensor helpers that the whole package shares."""

from __future__ import annotations

import ctypes
import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, Self, TypeVar

import torch
from torch import Tensor, nn

from afdm_torch.errors import InputError
from afdm_torch.fusion.decorator import field_names, fused

T = TypeVar("T")
P = ParamSpec("P")


@fused
def energy(values: Tensor) -> Tensor:
    """|z|², with a finite gradient at 0 and no square root."""
    return (values * values.conj()).real


@fused
def magnitude(values: Tensor) -> Tensor:
    """|z|, with a finite gradient at 0."""
    return (energy(values) + 1e-20).sqrt()


def interpolate(table: Tensor, place: Tensor) -> Tensor:
    """Read `[..., knots]` linearly at places `[..., N]` from 0 to 1; beyond, the ends hold."""
    steps = table.shape[-1] - 1
    position = place.clamp(0, 1) * steps
    index = position.detach().long().clamp(0, steps - 1)  # NaN too finds a place
    table = table.expand(*index.shape[:-1], -1)
    low, high = table.gather(-1, index), table[..., 1:].gather(-1, index)
    return _between(low, high, position - index)


@fused
def _between(low: Tensor, high: Tensor, share: Tensor) -> Tensor:
    return low + (high - low) * share


@fused
def mean_energy(values: Tensor) -> Tensor:
    """The mean of |z|² over the last dimension, which is kept."""
    return (
        torch.view_as_real(values.resolve_conj()).square().sum((-2, -1))[..., None]
        / values.shape[-1]
    )


@fused
def correlation(first: Tensor, second: Tensor) -> Tensor:
    """The mean of first*·second over the last dimension, which is kept."""
    return (first.conj() * second).mean(-1, keepdim=True)


@fused
def scale(values: Tensor, factor: Tensor) -> Tensor:
    """Complex values times a real factor, which broadcasts."""
    return values * factor.to(values.dtype)


@fused
def blend(start: Tensor, end: Tensor, share: Tensor) -> Tensor:
    """start + share·(end − start) for complex values and a real share."""
    if share.shape[-1] > 1:
        return start + scale(end - start, share)
    start, end = (torch.view_as_real(values.resolve_conj()) for values in (start, end))
    return torch.view_as_complex(torch.lerp(start, end, share[..., None]))


def solve_definite(matrix: Tensor, side: Tensor) -> Tensor:
    """Solve a positive definite system of a few unknowns, in operations that can be fused."""
    rows = torch.cat([matrix, side[..., None]], -1)
    for _ in range(side.shape[-1]):
        # Gauss–Jordan: each step drops a column, and moves its row to the end.
        pivot = rows[..., :1, 1:] / rows[..., :1, :1]
        rows = torch.cat([rows[..., 1:, 1:] - rows[..., 1:, :1] * pivot, pivot], -2)
    return rows[..., 0]


@fused
def phasor(angle: Tensor) -> Tensor:
    """exp(j·angle), several times faster than a complex `exp`."""
    return torch.complex(angle.cos(), angle.sin())


def map_tensors(function: Callable[[Tensor], Tensor], value: T) -> T:
    """Apply `function` to every tensor in a nest of dataclasses and tuples."""
    mapped: Any = value
    if isinstance(value, Tensor):
        mapped = function(value)
    elif isinstance(value, tuple):
        mapped = tuple(map_tensors(function, item) for item in value)
    elif names := field_names(type(value)):
        fields = {name: map_tensors(function, getattr(value, name)) for name in names}
        mapped = type(value)(**fields)
    return mapped


def tensors_in(value: object) -> list[Tensor]:
    """The tensors that `map_tensors` visits, in its order."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, value)
    return found


def cast(value: T, precision: torch.dtype, device: torch.device | None = None) -> T:
    """Give the real and complex tensors in `value` the precision of a real dtype."""

    def convert(tensor: Tensor) -> Tensor:
        dtype = tensor.dtype
        dtype = precision if dtype.is_floating_point else dtype
        dtype = precision.to_complex() if dtype.is_complex else dtype
        unchanged = dtype == tensor.dtype and (device is None or device == tensor.device)
        return tensor if unchanged else tensor.to(device, dtype)

    return map_tensors(convert, value)


def constant(build: Callable[P, T]) -> Callable[P, T]:
    """Cache a table. It is built outside inference mode so that training can use it later."""

    @functools.lru_cache(maxsize=64)
    def cached(*arguments: Any, **keywords: Any) -> T:
        with torch.inference_mode(False), torch.no_grad():
            return build(*arguments, **keywords)

    return cached  # type: ignore[return-value]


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
            vars(part)["training"] = training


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
