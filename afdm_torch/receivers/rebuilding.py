"""A part's arguments as plain values, and the part again from them.

A module among the arguments is stored by its class's name, never by an import path: what a file
may make us build is limited to our own parts, torch's layers and the classes that the user names.
"""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from torch import nn

from afdm_torch.core.arguments import Rebuildable, arguments_of, record_arguments
from afdm_torch.core.describing import plain
from afdm_torch.core.errors import InputError, match_choice
from afdm_torch.phy.frame_format import FrameFormat

Builders = Mapping[str, Callable[..., Any]]
POSITIONAL = "_args_"
_CLASS = "_class_"


class _UnknownPart(Exception):
    """A stored part that only its owner's builder can supply."""


def settable_arguments(part: object) -> dict[str, Any]:
    """The arguments that a part was built with, but for the frame format."""
    arguments = arguments_of(part) or {}
    return {name: one for name, one in arguments.items() if not isinstance(one, FrameFormat)}


def stored_arguments(part: object) -> dict[str, Any]:
    """`settable_arguments` as plain values."""
    return {name: stored_value(value) for name, value in settable_arguments(part).items()}


def stored_value(value: Any) -> Any:
    """Plain values stay as they are. Any other becomes its name, and what is known of it."""
    if isinstance(value, int | float | str | np.generic | None):
        return plain(value)
    if isinstance(value, list | tuple):
        return [stored_value(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): stored_value(item) for key, item in value.items()}
    name = {_CLASS: getattr(value, "__name__", type(value).__name__)}
    if not isinstance(value, nn.Module):
        return name
    if arguments_of(value) is None:
        return name | {"layers": repr(value)}
    return name | {"arguments": stored_arguments(value)}


def rebuild(
    build: Callable[..., Any],
    arguments: Mapping[str, Any],
    frame_format: FrameFormat,
    builders: Builders,
    *leading: Any,
) -> Any:
    """Call `build(*leading, **arguments)`. What cannot be rebuilt, `build` must supply itself."""
    given, left = {}, {}
    for name, value in arguments.items():
        try:
            given[name] = _restored(value, frame_format, builders)
        except _UnknownPart:
            left[name] = value
    wanted = "; ".join(f"'{name}' was {_in_words(value)}" for name, value in left.items())
    remedy = (
        f"{wanted}, which the file cannot rebuild: give it a _target_ in the model's YAML file, "
        "or pass it in `models`, as in partial(MyReceiver, network=...)"
    )
    keywords = {name: value for name, value in given.items() if name != POSITIONAL}
    try:
        part = build(*leading, *given.get(POSITIONAL, ()), **keywords)
    except TypeError as error:
        raise InputError(remedy if left else str(error)) from None
    if arguments_of(part) is None:
        record_arguments(part, given)
    for name, value in left.items():
        supplied = settable_arguments(part).get(name)
        if not _matches(value, supplied):
            raise InputError(f"{remedy} (now it is {_in_words(stored_value(supplied))})")
    return part


def rebuild_part(stored: Mapping[str, Any], frame_format: FrameFormat, builders: Builders) -> Any:
    """The inverse of `stored_value`, for a module."""
    try:
        return _restored(stored, frame_format, builders)
    except _UnknownPart:
        raise InputError(unregistered("part", stored[_CLASS])) from None


def builder_for(name: str, builders: Builders) -> Callable[..., Any] | None:
    """The builder that is listed under `name`, or whose class has that name."""
    by_class = {getattr(build, "__name__", ""): build for build in builders.values()}
    known = by_class | dict(builders)
    return known.get(name) or known.get(match_choice(name, known) or name)


def shipped_class(name: str) -> type | None:
    """Our receiver, detector or impairment of that name."""
    importlib.import_module("afdm_torch.api")  # Only loaded classes are listed as subclasses.
    return next((kind for kind in _subclasses(Rebuildable) if kind.__name__ == name), None)


def unregistered(kind: str, name: str) -> str:
    """What to do about a name that no builder has."""
    return (
        f"holds the {kind} '{name}', which is not registered: pass the --config-dir with a YAML "
        f"file whose _target_ is its class, or pass models={{'{name}': its class}}"
    )


def _restored(value: Any, frame_format: FrameFormat, builders: Builders) -> Any:
    if isinstance(value, list):
        return [_restored(item, frame_format, builders) for item in value]
    if not isinstance(value, dict):
        return value
    if _CLASS not in value:
        return {key: _restored(item, frame_format, builders) for key, item in value.items()}
    layers = {name: kind for name, kind in vars(nn).items() if _is_module_class(kind)}
    build = (
        builder_for(value[_CLASS], builders)
        or shipped_class(value[_CLASS])
        or layers.get(value[_CLASS])
    )
    if build is None or "arguments" not in value:
        raise _UnknownPart
    leading = [frame_format] if takes_frame_format(build) else []
    return rebuild(build, value["arguments"], frame_format, builders, *leading)


def takes_frame_format(build: Callable[..., Any]) -> bool:
    """Whether a class's first argument is `frame_format`."""
    parameters = inspect.signature(build.__init__ if inspect.isclass(build) else build).parameters
    return "frame_format" in list(parameters)[:2]


def _matches(stored: Any, value: Any) -> bool:
    if isinstance(stored, dict) and "layers" in stored:
        return stored["layers"] == repr(value)
    now = stored_value(value)
    if isinstance(stored, dict) and isinstance(now, dict) and "layers" in now:
        return stored.get(_CLASS) == now[_CLASS]
    return stored == now


def _in_words(stored: Any) -> str:
    if isinstance(stored, dict) and _CLASS in stored:
        return " ".join(str(stored.get("layers", stored[_CLASS])).split())[:200]
    return str(stored)[:200]


def _is_module_class(kind: Any) -> bool:
    return inspect.isclass(kind) and issubclass(kind, nn.Module)


def _subclasses(kind: Any) -> Iterator[type]:
    """Ours only."""
    for child in kind.__subclasses__():
        if child.__module__.startswith("afdm_torch."):
            yield child
            yield from _subclasses(child)
