"""What an accelerator or a traced graph asks of plain torch: no waits, and no uploads."""

from __future__ import annotations

import functools
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from afdm_torch.core.tensors import cast, constant, map_tensors, real_type, tensors_in

T = TypeVar("T")
# A step holds many arrays of a chunk's size at once, of up to 16 bytes an entry.
_BYTES_PER_ENTRY, _USUAL_MEMORY = 256, 8 * 2**30
_copies = WeakTensorKeyDictionary()


def is_queued(tensor: Tensor) -> bool:
    """Whether its operations only join a queue or a graph, so that its values are out of reach."""
    return torch.compiler.is_compiling() or not getattr(tensor, "is_cpu", True)


def numbers(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """`like.new_tensor(values)`, uploaded once. The result must not be changed."""
    return _numbers(values, like.dtype, like.device) if is_queued(like) else like.new_tensor(values)


@constant
def _numbers(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device="cpu").to(device)


def counting(count: int, like: Tensor) -> Tensor:
    """0, 1, 2, … as real numbers, made where `like` is and in its precision."""
    return torch.arange(count, dtype=like.real.dtype, device=like.device)


def resident(tables: T, device: torch.device, precision: torch.dtype = torch.float32) -> T:
    """`cast` for tensors that never change, which uploads each of them once."""
    if torch.compiler.is_compiling() or device.type == "cpu":
        return cast(tables, precision, device)

    def kept(table: Tensor) -> Tensor:
        if table.requires_grad or table.device == device:
            return cast(table, precision, device)
        copies = _copies.setdefault(table, {})
        if (device, precision) not in copies:
            with torch.inference_mode(False):
                copies[device, precision] = cast(table, precision).to(device)
        return copies[device, precision]

    return map_tensors(kept, tables)


def has_double(device: torch.device) -> bool:
    """Apple's MPS has no float64."""
    if torch.compiler.is_compiling() or device.type in ("cpu", "cuda", "meta"):
        return device.type != "mps"
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True


def in_double(value: T) -> T:
    """A nest of tensors in double precision: on the CPU, if their device has none."""
    if not has_double(tensors_in(value)[0].device):
        value = map_tensors(Tensor.cpu, value)
    return cast(value, torch.float64)


def back_to(value: T, like: Tensor) -> T:
    """The way back from `in_double`."""
    return map_tensors(lambda part: part.to(like.device), cast(value, real_type(like.dtype)))


def frames_per_chunk(like: Tensor, entries_per_frame: int, cached_entries: int) -> int | None:
    """As many as suit the CPU's cache, or a device's memory. A graph takes all: None."""
    if torch.compiler.is_compiling():
        return None
    entries = cached_entries if like.is_cpu else _memory(like.device) // _BYTES_PER_ENTRY
    return max(1, entries // entries_per_frame)


@functools.cache
def _memory(device: torch.device) -> int:
    return torch.cuda.mem_get_info(device)[1] if device.type == "cuda" else _USUAL_MEMORY


def without_autocast() -> AbstractContextManager[Any]:
    """Signals keep their precision, whatever a trainer has chosen for networks."""
    for kind in ("cpu", "cuda", "mps", "xpu"):
        if torch.is_autocast_enabled(kind):
            return torch.autocast(kind, enabled=False)
    return nullcontext()
