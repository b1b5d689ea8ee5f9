"""Describing runs in plain values, and saying how two descriptions differ."""

from __future__ import annotations

import json
import platform
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np


def versions() -> dict[str, str]:
    """The versions that results depend on."""
    packages = ("afdm-torch", "torch", "numpy", "numba", "lightning", "hydra-core")
    return {"python": platform.python_version()} | {name: version(name) for name in packages}


def plain(value: Any) -> Any:
    """The same data as dicts, lists, strings and numbers, which load without running any code."""

    def convert(item: Any) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        if isinstance(item, Mapping):
            return dict(item)
        return list(item) if hasattr(item, "__iter__") else str(item)

    return json.loads(json.dumps(value, default=convert))


def flatten(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn `{"a": {"b": 1}}` into `{"a.b": 1}`."""
    flat = {}
    for key, value in nested.items():
        if isinstance(value, Mapping):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def differences(stored: Mapping[str, Any], current: Mapping[str, Any]) -> str:
    """The first few keys that differ, in words; empty when none does.

    Keys that only `current` has are passed over, so that older runs still match.
    """
    old, new = flatten(plain(stored)), flatten(plain(current))
    changed = [
        f"{key} was {old[key]}, is {new.get(key)}" for key in old if old[key] != new.get(key)
    ]
    return "; ".join(changed[:4]) + ("; …" if len(changed) > 4 else "")
