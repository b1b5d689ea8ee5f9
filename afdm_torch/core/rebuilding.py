"""Building a part from plain values: those of a config, or the arguments that a checkpoint holds.

A checkpoint stores a module by its class's name, never by an import path: what a file may make us
build is limited to our own parts, torch's layers and the classes that the user names.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Self, TypeVar

from torch import nn

from afdm_torch.core.describing import name_of, plain
from afdm_torch.core.errors import InputError, check_argument, match_choice

T = TypeVar("T")
Builders = Mapping[str, Callable[..., Any]]
_POSITIONAL, _CLASS = "_args_", "_class_"
_SHIPPED: dict[str, type] = {}


class Rebuildable:
    """Records the arguments of `__init__`, so that a subclass need do nothing for it."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if cls.__module__.startswith("afdm_torch."):
            _SHIPPED[cls.__name__] = cls

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        part = super().__new__(cls)
        signature = inspect.signature(cls.__init__)
        bound = signature.bind_partial(part, *arguments, **keywords)
        bound.apply_defaults()
        named: dict[str, Any] = {}
        for name, value in list(bound.arguments.items())[1:]:
            kind = signature.parameters[name].kind
            if kind == inspect.Parameter.VAR_KEYWORD:
                named |= value
            elif kind != inspect.Parameter.VAR_POSITIONAL:
                named[name] = value
        _record_arguments(part, named)
        return part


class Supplied:
    """An argument that comes from the link each time, and is never stored: the frame format."""


class _UnknownPart(Exception):
    """A stored part that only its owner's builder can supply."""


def settable_arguments(part: object) -> dict[str, Any]:
    """The arguments that a part was built with, but for the frame format."""
    arguments = getattr(part, "_arguments", {})
    return {name: one for name, one in arguments.items() if not isinstance(one, Supplied)}


def resolve_argument(part: object, name: str, value: T) -> T:
    """Record what an argument came to, so that a checkpoint holds that and no later default."""
    if name in (arguments := getattr(part, "_arguments", {})):
        arguments[name] = value
    return value


def stored_value(value: Any) -> Any:
    """Plain values stay as they are. Any other becomes its name, and what rebuilds it."""

    def by_arguments(part: Any) -> dict[str, Any]:
        name = {_CLASS: name_of(part)}
        if not isinstance(part, nn.Module):
            return name
        if not hasattr(part, "_arguments"):
            return name | {"layers": repr(part)}
        return name | {"arguments": stored_value(settable_arguments(part))}

    return plain(value, by_arguments)


def with_parts_built(value: Any, marker: str, build: Callable[[dict[str, Any]], Any]) -> Any:
    """A setting in which `build` has replaced each dict that has the key `marker`."""
    if isinstance(value, list):
        return [with_parts_built(item, marker, build) for item in value]
    if not isinstance(value, dict):
        return value
    if marker in value:
        return build(value)
    return {key: with_parts_built(item, marker, build) for key, item in value.items()}


def check_keys(target: Callable[..., Any], keys: Iterable[str], positional: int = 0) -> list[str]:
    """Refuse a key that `target` does not take behind its positional arguments; list the rest."""
    parameters = _parameters(target)
    named = [
        name
        for name, one in parameters.items()
        if name != "self" and one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
    ][positional:]
    if not any(one.kind == one.VAR_KEYWORD for one in parameters.values()):
        for key in keys:
            check_argument(key, named)
    return named


def construct(
    target: Callable[..., Any],
    settings: Mapping[str, Any],
    *leading: Any,
    frame_format: Supplied | None = None,
) -> Any:
    """Call `target`, with errors that name the key, and with the frame format if it takes one.

    As in Hydra, `_args_` lists positional arguments, and `_partial_` leaves the call for later.
    """
    keywords, parameters = dict(settings), _parameters(target)
    if frame_format is not None and not leading and "frame_format" in list(parameters)[:2]:
        leading = (frame_format,)
    is_partial = keywords.pop("_partial_", False)
    arguments = (*leading, *keywords.pop(_POSITIONAL, ()))
    named = check_keys(target, keywords, len(arguments))
    if is_partial:
        return partial(target, *arguments, **keywords)
    try:
        part = target(*arguments, **keywords)
    except TypeError:
        for name in named:
            if parameters[name].default is inspect.Parameter.empty and name not in keywords:
                raise InputError("is missing", name) from None
        raise
    if isinstance(part, nn.Module) and not hasattr(part, "_arguments"):
        _record_arguments(part, dict(settings))
    return part


def rebuild(
    build: Callable[..., Any],
    stored: Mapping[str, Any],
    frame_format: Supplied,
    builders: Builders,
    *leading: Any,
) -> Any:
    """`construct` from `stored_value`s. What they cannot rebuild, `build` must supply itself."""
    given, left = {}, {}
    for name, value in stored.items():
        try:
            given[name] = with_parts_built(value, _CLASS, partial(_part, frame_format, builders))
        except _UnknownPart:
            left[name] = value
    wanted = "; ".join(f"'{name}' was {_in_words(value)}" for name, value in left.items())
    remedy = (
        f"{wanted}, which the file cannot rebuild: give it a _target_ in the model's YAML file, "
        "or pass it in `models`, as in partial(MyReceiver, network=...)"
    )
    try:
        part = construct(build, given, *leading, frame_format=frame_format)
    except (TypeError, InputError) as error:
        raise InputError(remedy if left else str(error)) from None
    for name, value in left.items():
        supplied = settable_arguments(part).get(name)
        if not _matches(value, supplied):
            raise InputError(f"{remedy} (now it is {_in_words(stored_value(supplied))})")
    return part


def rebuild_part(stored: dict[str, Any], frame_format: Supplied, builders: Builders) -> Any:
    """The inverse of `stored_value`, for a module."""
    try:
        return _part(frame_format, builders, stored)
    except _UnknownPart:
        raise InputError(unregistered("part", stored[_CLASS])) from None


def builder_for(name: str, builders: Builders) -> Callable[..., Any] | None:
    """The builder that is listed under `name`, or whose class has that name, or else ours."""
    by_class = {getattr(build, "__name__", ""): build for build in builders.values()}
    known = by_class | dict(builders)
    return known.get(name) or known.get(match_choice(name, known) or name) or _SHIPPED.get(name)


def unregistered(kind: str, name: str) -> str:
    """What to do about a name that no builder has."""
    return (
        f"holds the {kind} '{name}', which is not registered: pass the --config-dir with a YAML "
        f"file whose _target_ is its class, or pass models={{'{name}': its class}}"
    )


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


def _part(frame_format: Supplied, builders: Builders, stored: dict[str, Any]) -> Any:
    layer = getattr(nn, stored[_CLASS], None)
    is_layer = inspect.isclass(layer) and issubclass(layer, nn.Module)
    build = builder_for(stored[_CLASS], builders) or (layer if is_layer else None)
    if build is None or "arguments" not in stored:
        raise _UnknownPart
    return rebuild(build, stored["arguments"], frame_format, builders)


def _parameters(target: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(target.__init__ if inspect.isclass(target) else target).parameters


def _record_arguments(part: object, arguments: dict[str, Any]) -> None:
    object.__setattr__(part, "_arguments", arguments)  # also before a module's `__init__`
