"""From config nodes to objects, with errors that name the key."""

from __future__ import annotations

import pkgutil
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from afdm_torch.channels.noisy_csi import NoisyCSI
from afdm_torch.cli.config_files import options, read_yaml, user_folders
from afdm_torch.core.errors import InputError, check_choice, match_choice, under_key
from afdm_torch.core.rebuilding import check_keys, construct, with_parts_built
from afdm_torch.hardware.impairment import Impairment
from afdm_torch.hardware.per_antenna import PerAntenna
from afdm_torch.hardware.sometimes import Sometimes
from afdm_torch.link.link import Link
from afdm_torch.link.sequences import Sequences
from afdm_torch.phy.antennas import Antennas
from afdm_torch.phy.coding import Code
from afdm_torch.phy.constellation import BITS_PER_SYMBOL, Constellation
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.interleaving import Interleaved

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


def build(node: Mapping[str, Any], *arguments: Any, frame_format: FrameFormat | None = None) -> Any:
    """Build what a node describes. Receivers inside a receiver get its frame format."""
    frame_format = next((one for one in arguments if isinstance(one, FrameFormat)), frame_format)
    target, settings = target_of(node), built(node, frame_format)
    return construct(target, settings, *arguments, frame_format=frame_format)


def built(settings: Mapping[str, Any], frame_format: FrameFormat | None = None) -> dict[str, Any]:
    """A node's settings, with every node among them that has a `_target_` built."""
    found, build_inner = {}, partial(build, frame_format=frame_format)
    for key, value in settings.items():
        if key != "_target_":
            with under_key(key):
                found[key] = with_parts_built(value, "_target_", build_inner)
    return found


def check_node(node: Mapping[str, Any]) -> None:
    """Refuse a misspelt key of a part that is not built."""
    if "_target_" in node:
        check_keys(target_of(node), [key for key in node if not re.fullmatch("_.*_", key)])
    for key, value in node.items():
        with under_key(key):
            with_parts_built(value, "_target_", check_node)


def resolved(config: DictConfig, *nodes: Any) -> dict[str, Any]:
    """Nodes from outside the config, merged, so that they can refer to its keys."""
    keys: Any = OmegaConf.to_container(config)
    return section(OmegaConf.create(keys | {"_node": OmegaConf.merge(*nodes)}), "_node")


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
            impairments.append(_impairment(node))
    csi = build_section(config, "csi", optional=True)
    knowledge: dict[str, Any] = {"csi" if isinstance(csi, NoisyCSI) else "pilots": csi}
    link = Link(
        waveform,
        constellation_of(config),
        channel,
        radios,
        impairments=impairments,
        code=code_of(config),
        antennas=antennas_of(config),
        sequence=sequence_of(config),
        **knowledge,
    )
    return link.to(precision_of(config))


def _impairment(node: dict[str, Any]) -> Impairment:
    """Any impairment takes a `probability`, unless its class has one, and a list `per_antenna`."""
    if (each := node.pop("per_antenna", None)) is not None:
        with under_key("per_antenna"):
            if not isinstance(each, list) or not all(isinstance(one, dict) for one in each):
                raise InputError("must list each antenna's settings, as in [{level_db: -20}, {}]")
            return PerAntenna([_impairment(node | one) for one in each])
    if "probability" in check_keys(target_of(node), []):
        return build(node)
    probability = node.pop("probability", 1)
    return build(node) if probability == 1 else Sometimes(build(node), probability)


def code_of(config: DictConfig) -> Code | None:
    """Any code takes `frames` to be interleaved over, unless its class has that argument."""
    if not (node := section(config, "code")):
        return None
    with under_key("code"):
        frames = 1 if "frames" in check_keys(target_of(node), []) else node.pop("frames", 1)
        return build(node) if frames == 1 else Interleaved(build(node), frames)


def antennas_of(config: DictConfig) -> Antennas:
    """The key `antennas`, which a config from before it lacks."""
    settings = section(config, "antennas")
    with under_key("antennas"):
        return construct(Antennas, settings)


def sequence_of(config: DictConfig) -> Sequences | None:
    """The key `sequence`, which a config from before it lacks."""
    settings = section(config, "sequence")
    with under_key("sequence"):
        sequences = construct(Sequences, {k: v for k, v in settings.items() if v is not None})
        if settings.get("frames") is not None:
            return sequences
        if sequences != Sequences():
            raise InputError("must be set too, as in sequence.frames=16", "frames")
    return None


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
