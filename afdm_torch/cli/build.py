"""From config nodes to objects, with errors that name the key."""

from __future__ import annotations

import inspect
import pkgutil
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf
from torch import nn

from afdm_torch.cli.config_files import options, read_yaml, user_folders
from afdm_torch.core.arguments import arguments_of, record_arguments
from afdm_torch.core.errors import InputError, check_argument, check_choice, match_choice, under_key
from afdm_torch.link.link import Link
from afdm_torch.phy.constellation import BITS_PER_SYMBOL, Constellation
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.rebuilding import POSITIONAL, takes_frame_format

_CONSTELLATION = "afdm_torch.Constellation"


def section(config: DictConfig, key: str) -> dict[str, Any]:
    """A node of the config as a plain dict."""
    node = config.get(key)
    if node is None:
        return {}
    if not isinstance(node, DictConfig):
        raise InputError(
            f"must hold settings, got {node!r}; in a YAML file, choose an option under "
            f"'defaults' with '- override /{key}: NAME'",
            key,
        )
    return OmegaConf.to_container(node, resolve=True)  # type: ignore[return-value]


def target_of(node: Mapping[str, Any]) -> Callable[..., Any]:
    """The class that a node's `_target_` names."""
    if not isinstance(node.get("_target_"), str):
        raise InputError("is missing: it names the class, as in my_module.MyClass", "_target_")
    try:
        target = pkgutil.resolve_name(node["_target_"])
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"cannot import {node['_target_']}: {error}", "_target_") from None
    if not callable(target):
        raise InputError(f"{node['_target_']} is no class or function", "_target_")
    return target


def construct(
    target: Callable[..., Any],
    settings: Mapping[str, Any],
    *arguments: Any,
    frame_format: FrameFormat | None = None,
) -> Any:
    """Call `target`, building first any setting that has a `_target_` of its own.

    As in Hydra, `_args_` lists positional arguments, and `_partial_` leaves the call for later.
    """
    parameters = inspect.signature(
        target.__init__ if inspect.isclass(target) else target
    ).parameters
    keywords = {}
    for key, value in settings.items():
        if key not in ("_target_", "_partial_"):
            with under_key(key):
                keywords[key] = built(value, frame_format)
    positional = keywords.pop(POSITIONAL, [])
    named = [
        name
        for name, one in parameters.items()
        if name != "self" and one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
    ][len(arguments) + len(positional) :]
    if not any(one.kind == one.VAR_KEYWORD for one in parameters.values()):
        for key in keywords:
            check_argument(key, named)
    if settings.get("_partial_"):
        return partial(target, *arguments, *positional, **keywords)
    for name in named:
        if parameters[name].default is inspect.Parameter.empty and name not in keywords:
            raise InputError("is missing", name)
    part = target(*arguments, *positional, **keywords)
    if isinstance(part, nn.Module) and arguments_of(part) is None:
        record_arguments(part, keywords | ({POSITIONAL: positional} if positional else {}))
    return part


def build(node: Mapping[str, Any], *arguments: Any) -> Any:
    """Build what a node describes. Receivers inside a receiver get its frame format."""
    frame_format = next((one for one in arguments if isinstance(one, FrameFormat)), None)
    return construct(target_of(node), node, *arguments, frame_format=frame_format)


def built(value: Any, frame_format: FrameFormat | None = None) -> Any:
    """A setting, with every node in it that has a `_target_` built."""
    if isinstance(value, list):
        return [built(item, frame_format) for item in value]
    if not isinstance(value, dict):
        return value
    if "_target_" not in value:
        return {key: built(item, frame_format) for key, item in value.items()}
    target = target_of(value)
    leading = [frame_format] if frame_format is not None and takes_frame_format(target) else []
    return construct(target, value, *leading, frame_format=frame_format)


def resolved(config: DictConfig, *nodes: Any) -> dict[str, Any]:
    """Nodes from outside the config, merged, so that they can refer to its keys."""
    holder: Any = OmegaConf.merge(
        OmegaConf.to_container(config), {"_node": OmegaConf.merge(*nodes)}
    )
    return section(holder, "_node")


def build_section(config: DictConfig, key: str, optional: bool = False) -> Any:
    """Build one node of the config; None for an `optional` one that is empty."""
    node = section(config, key)
    with under_key(key):
        return None if optional and not node else build(node)


def build_link(config: DictConfig) -> Link:
    """The link of the shared keys, on its device and in its precision."""
    waveform, channel, radios = (
        build_section(config, key) for key in ("waveform", "channel", "iqi")
    )
    impairments = []
    for name, node in section(config, "impairments").items():
        if node is None:
            continue
        with under_key(f"impairments.{name}"):
            if not isinstance(node, dict):
                raise InputError("must hold an impairment's _target_ and settings under its name")
            impairments.append(build(node))
    link = Link(
        waveform,
        constellation_of(config),
        channel,
        radios,
        pilots=build_section(config, "csi", optional=True),
        impairments=impairments,
        code=build_section(config, "code", optional=True),
    )
    return link.to(precision_of(config))


def constellation_of(config: DictConfig) -> str | Constellation:
    """`modulation` is a shipped name, the name of a file `modulation/NAME.yaml`, or such a node."""
    if isinstance(config.modulation, DictConfig):
        node = section(config, "modulation")
    elif shipped := match_choice(config.modulation, BITS_PER_SYMBOL):
        return shipped
    else:
        files = options("modulation", user_folders())
        name = check_choice("modulation", config.modulation, [*BITS_PER_SYMBOL, *files])
        node = resolved(config, read_yaml(files[name]))
        if "points" in node and node.get("_target_", _CONSTELLATION) == _CONSTELLATION:
            node.setdefault("name", name)
    with under_key("modulation"):
        return build({"_target_": _CONSTELLATION} | node)


def precision_of(config: DictConfig) -> torch.dtype:
    """The real dtype that goes with the `dtype` key."""
    double = check_choice("dtype", config.dtype, ("complex64", "complex128")) == "complex128"
    return torch.float64 if double else torch.float32
