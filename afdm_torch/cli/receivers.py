"""From the entries of `receivers` to receivers."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, ListConfig

from afdm_torch.cli.build import build, built, check_node, resolved, section
from afdm_torch.cli.config_files import options, read_yaml, user_folders
from afdm_torch.cli.sweeps import Trained, checkpoints_of, is_sweep
from afdm_torch.cli.users_parts import users_builders
from afdm_torch.core.data_folders import CONFIG_FOLDER
from afdm_torch.core.errors import InputError, check_choice, match_choice, under_key
from afdm_torch.core.seeding import check_seed, seeded_weights
from afdm_torch.learned.checkpoints import read_checkpoint
from afdm_torch.learned.models import FAMILIES, load_receiver, shipped_checkpoints
from afdm_torch.link.source import FrameSource
from afdm_torch.receivers.base import Receiver, observation_for
from afdm_torch.receivers.matching import source_for

DEFAULT_RECEIVERS = ("ideal", "mmse", "wl_mmse_rx", "cascade", "wl_mmse", "learned_unfolded")


def build_receivers(
    config: DictConfig, source: FrameSource, device: torch.device | None = None
) -> dict[str, Receiver]:
    """Build every entry, under its name as typed. Of the defaults, those that cannot serve go."""
    typed = config.receivers
    names = list(DEFAULT_RECEIVERS) if typed is None else [name for name, _ in listed(config)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{repeated[0]} is listed twice", "receivers")
    for name in section(config, "receiver"):
        if match_choice(name, names) is None:
            with under_key(f"receiver.{name}"):
                if match_choice(name, _definitions()) is None:
                    raise InputError("is no known receiver, and not listed in receivers")
                check_node(_node_of(name, config)[1])

    receivers, seed = {}, check_seed(config.seed)
    for name in names:
        try:
            with seeded_weights(seed), under_key("receivers", name):
                receivers[name] = _made_ready(
                    _build_entry(name, config, source), source, device, seed
                )
        except InputError as error:
            if typed is not None:
                raise
            print(f"left out {error.reason}", file=sys.stderr)
    return receivers


def listed(config: DictConfig) -> list[tuple[str, Trained | None]]:
    """The entries of `receivers`, with each sweep's checkpoints in its place."""
    found: list[tuple[str, Trained | None]] = []
    for entry in entries_of(config.receivers):
        is_run = match_choice(entry, _named(config)) is None and is_sweep(entry)
        found += checkpoints_of(entry).items() if is_run else [(entry, None)]
    return found


def seed_groups(config: DictConfig) -> dict[str, str]:
    """By entry: the curve that it shares with its other seeds."""
    return {name: run.group for name, run in listed(config) if run and run.group}


def entries_of(typed: object) -> list[str]:
    """The items of a key that takes a list, or one item alone."""
    if typed is None:
        return []
    return [str(entry) for entry in (typed if isinstance(typed, ListConfig) else [typed])]


def receiver_labels(config: DictConfig, names: Sequence[str]) -> dict[str, str]:
    """The key `labels` by entry. Without it, a checkpoint's path is labelled by its model."""
    if config.labels is None:
        paths, named = {name: Path(name).expanduser() for name in names}, _named(config)
        return {
            name: read_checkpoint(path).model if path.is_file() and name not in named else ""
            for name, path in paths.items()
        } | {name: run.label for name, run in listed(config) if run}
    labels, groups = entries_of(config.labels), seed_groups(config)
    curves = list(dict.fromkeys(groups.get(name, name) for name in names))
    if len(labels) != len(curves):
        raise InputError(f"must list one label for each of {', '.join(curves)}", "labels")
    return {name: labels[curves.index(groups.get(name, name))] for name in names}


def _named(config: DictConfig) -> list[str]:
    return [*_definitions(), *shipped_checkpoints(), *FAMILIES, *section(config, "receiver")]


def _definitions() -> dict[str, Path]:
    return options("receiver", [CONFIG_FOLDER, *user_folders()])


def _node_of(entry: str, config: DictConfig) -> tuple[str, dict[str, Any]]:
    """What an entry is made from, and its settings. Only a checkpoint's lack a `_target_`."""
    overrides = section(config, "receiver")
    settings = overrides.get(match_choice(entry, overrides) or "", {})
    if not isinstance(settings, dict):
        raise InputError(f"receiver.{entry} must hold settings, got {settings!r}")
    base, definitions = str(settings.pop("base", entry)), _definitions()
    if (name := match_choice(base, definitions)) is not None:
        return base, resolved(config, read_yaml(definitions[name]), settings)
    return base, settings


def _build_entry(entry: str, config: DictConfig, source: FrameSource) -> Receiver:
    base, settings = _node_of(entry, config)
    if "_target_" in settings:
        return build(settings, source.frame_format)
    if not (Path(base).suffix or "/" in base or Path(base).exists()):
        if base in options("model", user_folders()) and base not in FAMILIES:
            raise InputError("must be trained first; then list its checkpoint's path")
        if match_choice(base, shipped_checkpoints()) is None:
            check_choice("", base, [*_definitions(), *FAMILIES])
    arguments = built(settings, source.frame_format)
    return load_receiver(base, source, users_builders(config), **arguments)


def _made_ready(
    receiver: Receiver, source: FrameSource, device: torch.device | None, seed: int
) -> Receiver:
    source = source_for(receiver, source)
    receiver.to(device)
    if receiver.needs_calibration:
        frames = source.calibration_batch(seed)
        receiver.calibrate(replace(frames, observation=observation_for(receiver, frames)))
    return receiver
