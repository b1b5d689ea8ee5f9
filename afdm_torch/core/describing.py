"""Describing objects in plain values, and saying how two descriptions differ."""

from __future__ import annotations

import json
import numbers
import platform
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import PurePath
from typing import Any

import numpy as np
from torch import Tensor, nn

from afdm_torch.core.dotted_keys import flatten

_LISTED_VALUES = 32


def versions() -> dict[str, str]:
    """The versions that results depend on."""
    packages = ("afdm-torch", "torch", "numpy", "numba", "lightning", "hydra-core")
    return {"python": platform.python_version()} | {name: version(name) for name in packages}


def plain(value: Any, describe: Callable[[Any], Any] | None = None) -> Any:
    """The same data as dicts, lists, strings and numbers, which load without running any code.

    `describe` says what stands for any other object: by default its items, or else its text.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int | float | str | None):
        return json.loads(json.dumps(value))  # the built-in type, also of an enum
    if isinstance(value, Mapping):
        return {str(key): plain(item, describe) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, describe) for item in value]
    if describe is not None:
        return describe(value)
    if isinstance(value, np.ndarray | Tensor):
        return plain(value.tolist())
    return plain(list(value)) if hasattr(value, "__iter__") else str(value)


def by_settings(value: Any) -> Any:
    """For `plain`: what tells an object from others, and is the same in every process."""
    if isinstance(value, Tensor) and (value.numel() > _LISTED_VALUES or value.is_meta):
        return f"tensor{list(value.shape)}"
    if isinstance(value, nn.Module):
        return {"class": type(value).__name__} | settings_of(value)
    if isinstance(value, numbers.Number | np.ndarray | Tensor | PurePath):
        return plain(value)
    return name_of(value)  # The default text of any other object holds its address.


def settings_of(part: object) -> dict[str, Any]:
    """An object's public attributes as plain values."""
    found = dict(getattr(part, "__dict__", {}))
    if isinstance(part, nn.Module):
        del found["training"]
        found.update(part.named_parameters(recurse=False))
        found.update(part.named_buffers(recurse=False))
        found.update(part.named_children())
    return {
        name: plain(value, by_settings)
        for name, value in found.items()
        if not name.startswith("_") and not callable(getattr(type(part), name, None))
    }


def name_of(value: Any) -> str:
    """Of a function or a class; of anything else, that of its class."""
    return getattr(value, "__name__", type(value).__name__)


def differences(stored: Mapping[str, Any], current: Mapping[str, Any]) -> str:
    """The first few keys that differ, in words; empty when none does.

    Keys that only `current` has are passed over, so that older runs still match.
    """
    old, new = flatten(plain(stored)), flatten(plain(current))
    changed = [
        f"{key} was {old[key]}, is {new.get(key)}" for key in old if old[key] != new.get(key)
    ]
    return "; ".join(changed[:4]) + ("; …" if len(changed) > 4 else "")
