"""Remembering what a part was built with, so that a checkpoint can build it again."""

from __future__ import annotations

import inspect
from typing import Any, Self


class Rebuildable:
    """Records the arguments of `__init__`, so that a subclass need do nothing for it."""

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
        record_arguments(part, named)
        return part


def record_arguments(part: object, arguments: dict[str, Any]) -> None:
    """Note the arguments of a part whose class does not."""
    vars(part)["_arguments"] = arguments


def arguments_of(part: object) -> dict[str, Any] | None:
    """The arguments by name, or None if nobody noted them."""
    return vars(part).get("_arguments")
