"""Working on some of a batch's frames: in chunks, or by choice."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from afdm_torch.channels.taps import Taps
from afdm_torch.core.accelerators import frames_per_chunk
from afdm_torch.core.errors import InputError
from afdm_torch.core.tensors import map_tensors, tensors_in

_ENTRIES_PER_CHUNK = 2**19
_LANES = 16  # The CPU's kernels take this many frames at once.

Result = TypeVar("Result")


def in_chunks(
    function: Callable[..., Result],
    entries_per_frame: int,
    samples: Tensor,
    *others: Any,
    axes: int = 1,
) -> Result:
    """Call `function(samples, *others)` with one short batch dimension, and join the results."""
    batch = samples.shape[:-axes]
    step = frames_per_chunk(samples, entries_per_frame, _ENTRIES_PER_CHUNK)
    arguments = flattened((samples, *others), batch, axes)
    if step is None:
        return map_tensors(lambda part: part.reshape(*batch, *part.shape[1:]), function(*arguments))
    if step > _LANES:
        step -= step % _LANES

    def chunk(start: int) -> Result:
        return function(*map_tensors(lambda part: part[start : start + step], arguments))

    results = [chunk(start) for start in range(0, batch.numel(), step)]
    joined = (
        torch.cat(x) if len(x) > 1 else x[0] for x in zip(*map(tensors_in, results), strict=True)
    )
    return map_tensors(lambda first: next(joined).reshape(*batch, *first.shape[1:]), results[0])


def flattened(value: Result, batch: torch.Size, axes: int = 1) -> Result:
    """Give every tensor in a nest one dimension for the whole `batch`, ahead of its own `axes`."""

    def flat(part: Any, kept: int = axes) -> Any:
        if isinstance(part, Taps):
            return map_tensors(lambda taps: flat(taps, 2 * axes), part)
        own = (1, *part.shape)[-kept:]
        return part.expand(*batch, *own).reshape(-1, *own)

    return map_tensors(flat, value, (Tensor, Taps))


def merged(whole: Result, frames: Tensor, part: Result) -> Result:
    """`whole`, with some of its frames replaced."""
    parts = iter(tensors_in(part))
    return map_tensors(lambda old: old.index_copy(0, frames, next(parts)), whole)


def selected(value: Result, chosen: Tensor, frames: int) -> Result:
    """Some of the frames. A part may keep several rows for each, and a tensor may occur twice."""
    copies: dict[int, Tensor] = {}

    def select(part: Tensor) -> Tensor:
        if part.ndim and id(part) not in copies:
            if part.shape[0] % frames:
                raise InputError(f"a part's state must lead with the {frames} frames: {part.shape}")
            by_frame = part.unflatten(0, (frames, part.shape[0] // frames))
            copies[id(part)] = by_frame.index_select(0, chosen).flatten(0, 1)
        return copies.get(id(part), part)

    return map_tensors(select, value)
