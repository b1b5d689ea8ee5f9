"""Handing the known carrier offset to every channel fit, also those of users' receivers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

from afdm_torch.core.errors import InputError

_offset: ContextVar[Tensor | None] = ContextVar("known_offset", default=None)


@contextmanager
def working_at(offset: Tensor | None) -> Iterator[None]:
    """Make `offset` that of the frames in hand."""
    token = _offset.set(offset)
    try:
        yield
    finally:
        _offset.reset(token)


def offset_of(samples: Tensor, stated: Tensor | None) -> Tensor | None:
    """The `stated` offset, or else that of the frames in hand, which `samples` must then be."""
    if stated is not None or (offset := _offset.get()) is None:
        return stated
    if offset.numel() > 1 and samples.shape[-offset.ndim : -1] != offset.shape[:-1]:
        raise InputError(
            f"the observation has a known_offset for each of {list(offset.shape[:-1])} frames, but "
            f"the channel is fitted to {list(samples.shape[:-1])}; pass their known_offset along"
        )
    return offset
