"""What the receivers that need N×N matrices share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from afdm_torch.errors import InputError
from afdm_torch.link.constellation import Gaussian
from afdm_torch.link.taps import Taps
from afdm_torch.link.waveforms import Waveform
from afdm_torch.tensors import map_tensors

MAX_DENSE_SIZE = 1024
_ENTRIES_PER_CHUNK = 2**19

Result = TypeVar("Result", Tensor, Gaussian)


def check_dense_size(size: int) -> None:
    """Refuse a frame whose matrices would take gigabytes."""
    if size > MAX_DENSE_SIZE:
        raise InputError(
            f"builds N×N matrices, which is limited to N = {MAX_DENSE_SIZE}, not {size}; "
            "vamp has no such limit"
        )


def responses(waveform: Waveform, taps: Taps, symbols: Tensor) -> Tensor:
    """The samples that each of `[K, N]` symbol vectors gives through the taps, `[..., K, N]`."""
    return map_tensors(lambda part: part[..., None, :, :], taps)(waveform.modulate(symbols))


def in_chunks(
    function: Callable[..., Result], entries_per_frame: int, samples: Tensor, *others: Any
) -> Result:
    """Call `function(samples, *others)` on a few frames at a time, with one batch dimension."""
    batch = samples.shape[:-1]
    step = max(1, _ENTRIES_PER_CHUNK // entries_per_frame)

    def flat(argument: Any) -> Any:
        kept = 2 if isinstance(argument, Taps) else 1
        return map_tensors(
            lambda part: part.expand(*batch, *part.shape[-kept:]).reshape(-1, *part.shape[-kept:]),
            argument,
        )

    arguments = tuple(map(flat, (samples, *others)))

    def chunk(start: int) -> Any:
        return function(*map_tensors(lambda part: part[start : start + step], arguments))

    def joined(parts: list[Tensor]) -> Tensor:
        return torch.cat(parts).reshape(*batch, -1)

    results = [chunk(start) for start in range(0, batch.numel(), step)]
    if isinstance(results[0], Gaussian):
        means, variances = (
            [getattr(part, name) for part in results] for name in ("mean", "variance")
        )
        return Gaussian(joined(means), joined(variances))  # type: ignore[return-value]
    return joined(results)  # type: ignore[return-value]
