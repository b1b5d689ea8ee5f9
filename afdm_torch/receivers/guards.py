"""What subclasses of `Receiver` rely on without saying so. It is the receivers' only ambient state.

A subclass may be entered by any of its methods, may hand its parent an observation of its own
making, and may fit a channel without passing the known offset along.
"""

from __future__ import annotations

import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

from torch import Tensor

from afdm_torch.core.accelerators import without_autocast
from afdm_torch.core.errors import InputError
from afdm_torch.kernels.fusion.decorator import any_batch
from afdm_torch.link.checks import checked_observation
from afdm_torch.link.observation import Frames, Knows, Observation

Method = Callable[..., Any]
Admission = Callable[[Any, Observation], Observation]


class _InHand(threading.local):
    """Unlike a ContextVar, torch's compiler can follow this."""

    receivers: tuple[object, ...] = ()
    offset: Tensor | None = None


_in_hand = _InHand()


def guard(kind: Any, admit: Admission) -> None:
    """Make each way into a class of receivers pass `admit`, once for each call from outside."""
    for name in ("__call__", "forward", "receive", "detect"):
        method = getattr(kind, name)
        # `wraps` copies the mark, so a decorator around a guarded method has it too.
        if getattr(method, "guards", 0) is not getattr(method, "__wrapped__", None):
            setattr(kind, name, _entrance(method, admit))
    if inspect.isfunction(vars(kind).get("calibrate")):
        kind.calibrate = _with_offset_of_frames(kind.calibrate)
    if "known_offset" not in inspect.signature(kind.fit_channel).parameters:
        kind.fit_channel = _with_ambient_offset(kind.fit_channel)


def is_at_work(receiver: object) -> bool:
    """Whether the caller is inside a call of this receiver."""
    return any(one is receiver for one in _in_hand.receivers)


def enter(receiver: Any, admit: Admission, observation: Any, work: Method) -> Any:
    """Call `work` with the observation: admitted, unless the receiver is calling itself."""
    is_new = not is_at_work(receiver)
    if is_new:
        observation = checked_observation(observation, type(receiver).__name__)
    offset = offset_of(observation.samples, observation.known_offset)
    is_told = observation.channel is not None and receiver.frame_format.pilots is None
    if is_told and _in_hand.offset is not None:
        offset = None  # The receiver around this one has fitted that channel, offset included.
    if offset is not observation.known_offset:
        observation = replace(observation, known_offset=offset)
    # Admission moves the offset into a told channel.
    in_hand = None if is_told and Knows.CHANNEL in receiver.knows else offset
    with _holding((*_in_hand.receivers, receiver), in_hand), any_batch():
        return work(admit(receiver, observation) if is_new else observation)


def offset_of(samples: Tensor, stated: Tensor | None) -> Tensor | None:
    """The `stated` offset, or else that of the frames in hand, which `samples` must then be."""
    if stated is not None or (offset := _in_hand.offset) is None:
        return stated
    if offset.numel() > 1 and samples.shape[-offset.ndim : -1] != offset.shape[:-1]:
        raise InputError(
            f"the observation has a known_offset for each of {list(offset.shape[:-1])} frames, but "
            f"the channel is fitted to {list(samples.shape[:-1])}; pass their known_offset along"
        )
    return offset


@contextmanager
def _holding(receivers: tuple[object, ...], offset: Tensor | None) -> Iterator[None]:
    before = _in_hand.receivers, _in_hand.offset
    _in_hand.receivers, _in_hand.offset = receivers, offset
    try:
        yield
    finally:
        _in_hand.receivers, _in_hand.offset = before


# Ray pickles these wrappers with a user's class, so they must not name `_in_hand` themselves.
def _entrance(method: Method, admit: Admission) -> Method:
    # A user's networks may run in a trainer's low precision. Ours are too small to gain by it.
    is_ours = method.__name__ == "receive" and method.__module__.startswith("afdm_torch.")
    precision = without_autocast if is_ours else nullcontext

    @functools.wraps(method)
    def guarded(self: Any, *arguments: Any, **keywords: Any) -> Any:
        # The observation comes first, by position or under whatever name a subclass gave it.
        observation = next(iter((*arguments, *keywords.values())), None)
        if is_at_work(self) and not isinstance(observation, Observation):
            return method(self, *arguments, **keywords)  # a subclass's own helper of that name

        def work(handed: Observation) -> Any:
            if arguments:
                return method(self, handed, *arguments[1:], **keywords)
            return method(self, **keywords | {next(iter(keywords)): handed})

        with precision():
            return enter(self, admit, observation, work)

    guarded.guards = method  # type: ignore[attr-defined]
    return guarded


def _with_offset_of_frames(calibrate: Method) -> Method:
    @functools.wraps(calibrate)
    def informed(self: Any, *arguments: Any, **keywords: Any) -> Any:
        # A subclass's `calibrate` may be its own, and take anything.
        given = (one for one in (*arguments, *keywords.values()) if isinstance(one, Frames))
        with _working_at(next((frames.observation.known_offset for frames in given), None)):
            return calibrate(self, *arguments, **keywords)

    return informed


def _with_ambient_offset(fit_channel: Method) -> Method:
    def informed(self: Any, *arguments: Any, known_offset: Any = None, **keywords: Any) -> Any:
        with _working_at(known_offset):
            return fit_channel(self, *arguments, **keywords)

    return informed


def _working_at(offset: Tensor | None) -> Any:
    return _holding(_in_hand.receivers, _in_hand.offset if offset is None else offset)
