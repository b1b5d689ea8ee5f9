"""The antennas' axes, which the loop always has, and a link only with several antennas."""

from __future__ import annotations

import inspect
from typing import Any, TypeVar

import torch
from torch import Tensor

from afdm_torch.channels.taps import AntennaTaps, Taps
from afdm_torch.core.errors import InputError
from afdm_torch.core.tensors import map_tensors
from afdm_torch.phy.antennas import SINGLE, Counts, in_words

T = TypeVar("T")


def with_axes(value: T, antennas: Counts) -> T:
    """A nest of a link's tensors and taps, with the antennas' axes whatever their number."""

    def added(part: Any) -> Any:
        if isinstance(part, Taps):
            return AntennaTaps(*map_tensors(lambda taps: taps[..., None, None, :, :], both(part)))
        return part.unsqueeze(-2) if part.ndim else part

    return map_tensors(added, value, (Tensor, Taps)) if antennas == SINGLE else value


def without_axes(value: T, antennas: Counts) -> T:
    """The reverse: in the link's own shapes."""

    def dropped(part: Any) -> Any:
        if isinstance(part, Taps):
            return Taps(*map_tensors(lambda taps: taps.squeeze((-4, -3)), both(part)))
        return part.squeeze(-2) if part.ndim > 1 else part

    return map_tensors(dropped, value, (Tensor, Taps)) if antennas == SINGLE else value


def spread(value: T, count: int) -> T:
    """Deal the streams' values, or the frame's, to `count` antennas: r gets stream r mod Tx."""

    def repeated(part: Tensor) -> Tensor:
        if (streams := part.shape[-2]) == count:
            return part
        return torch.cat([part] * -(-count // streams), -2)[..., :count, :]

    return map_tensors(repeated, value)


def pooled(value: T, streams: int = 1) -> T:
    """The reverse: for each stream, the mean over the antennas that it was dealt to."""

    def averaged(part: Tensor) -> Tensor:
        if part.ndim < 2 or part.shape[-2] <= streams:
            return part
        return torch.stack([part[..., one::streams, :].mean(-2) for one in range(streams)], -2)

    return map_tensors(averaged, value)


def check_antennas(part: object, antennas: Counts) -> None:
    """Refuse more than its `most_antennas`.

    A subclass that replaces a method of ours must state that again, as its own may take the
    antennas for a batch.
    """
    if antennas == SINGLE:
        return
    kinds, most = type(part).__mro__, SINGLE
    hooks = {name for kind in kinds if _is_ours(kind) for name in _methods(kind)}
    for kind in kinds:
        if "most_antennas" in vars(kind) or hooks & _methods(kind):
            most = vars(kind).get("most_antennas", SINGLE)
            break
    if antennas[0] > most[0] or antennas[1] > most[1]:
        raise InputError(
            f"{type(part).__name__} is written for {in_words(most)}, but the link has "
            f"{in_words(antennas)}"
            + " (a class that handles their axes sets most_antennas)"
            * (not _is_ours(type(part)))
        )


def both(taps: Taps) -> tuple[Tensor, Tensor | None]:
    """The arguments that make the same taps, of either class."""
    return taps.direct, taps.image


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("afdm_torch.")


def _methods(kind: type) -> set[str]:
    """Those of its own that may see a signal."""
    own = {name for name, value in vars(kind).items() if inspect.isfunction(value)}
    return own - {"__init__", "knowledge"}
