"""Describing runs in plain values, and saying how two descriptions differ."""

from __future__ import annotations

import json
import numbers
import platform
from collections.abc import Mapping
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


def plain(value: Any) -> Any:
    """The same data as dicts, lists, strings and numbers, which load without running any code."""

    def convert(item: Any) -> Any:
        if isinstance(item, np.generic | np.ndarray | Tensor):
            return item.tolist()
        if isinstance(item, complex):
            return str(item)
        if isinstance(item, Mapping):
            return dict(item)
        return list(item) if hasattr(item, "__iter__") else str(item)

    return json.loads(json.dumps(value, default=convert))


def settings_of(part: object) -> dict[str, Any]:
    """An object's public attributes as plain values that are the same in every process."""
    found = dict(getattr(part, "__dict__", {}))
    if isinstance(part, nn.Module):
        del found["training"]
        found.update(part.named_parameters(recurse=False))
        found.update(part.named_buffers(recurse=False))
        found.update(part.named_children())
    return {
        name: _setting(value)
        for name, value in found.items()
        if not name.startswith("_") and not callable(getattr(type(part), name, None))
    }


def _setting(value: Any) -> Any:
    if isinstance(value, Tensor) and (value.numel() > _LISTED_VALUES or value.is_meta):
        return f"tensor{list(value.shape)}"
    if isinstance(value, nn.Module):
        return {"class": type(value).__name__} | settings_of(value)
    if isinstance(value, Mapping):
        return {str(key): _setting(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_setting(item) for item in value]
    if isinstance(value, numbers.Number | str | np.generic | np.ndarray | Tensor | PurePath | None):
        return plain(value)
    # The default text of any other object holds its address.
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
