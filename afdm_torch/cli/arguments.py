"""Turning a command line as people type it into one that Hydra reads the same way."""

from __future__ import annotations

import re
from itertools import pairwise
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from afdm_torch.cli.config_files import folder_of, options
from afdm_torch.core.data_folders import CONFIG_FOLDER
from afdm_torch.core.errors import InputError, check_choice

_FOLDER_FLAGS = ("--config-dir", "-cd")
_GROUPS = (
    *("experiment", "waveform", "channel", "iqi", "csi", "code", "impairments"),
    *("model", "loss", "optimizer", "scheduler"),
)
# Hydra's grammar rejects many characters that paths hold.
_PATH_KEYS = (
    *("output_dir", "data", "init", "burst", "recording", "hydra.run.dir", "hydra.sweep.dir"),
    *("payload", "receiver.name", "reference", "labels", "receivers"),
)
# These take keys that no config lists.
_OPEN_PREFIXES = ("trainer.", "receiver.", "model.", "loss.", "optimizer.", "scheduler.")
_LIST_KEYS = ("snr_db", "receivers", "impairments", "theory", "metrics", "columns")


def normalise(arguments: list[str], config_name: str = "") -> list[str]:
    """Return the arguments for Hydra, flags first, or explain what is wrong with one."""
    arguments = [
        part
        for argument in arguments
        for part in (argument.split("=", 1) if argument.startswith("--") else [argument])
    ]
    if config_name == "receive":
        # Hydra would take `receiver=` for a choice from the config group, which has no checkpoints.
        arguments = [re.sub("^receiver=(?!{)", "receiver.name=", one) for one in arguments]
    folders = _named_folders(arguments)
    sweeps = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    flags: list[str] = []
    overrides: list[str] = []
    for previous, argument in pairwise(["", *arguments]):
        if "=" in argument and previous not in _FOLDER_FLAGS:
            overrides.append(_override(argument, [CONFIG_FOLDER, *folders], sweeps))
        else:
            (overrides if argument.startswith("~") else flags).append(argument)
    return flags + overrides


def _named_folders(arguments: list[str]) -> list[Path]:
    """The config folders that the arguments add to ours."""
    folders = [Path(value) for flag, value in pairwise(arguments) if flag in _FOLDER_FLAGS]
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"there is no folder {folder}", "--config-dir")
    for argument in arguments:
        key, _, places = argument.lstrip("+").partition("=")
        if key == "hydra.searchpath":
            found = (folder_of(place.strip(" '\"")) for place in places.strip("[]").split(","))
            folders += filter(None, found)
    return folders


def _override(argument: str, folders: list[Path], sweeps: bool) -> str:
    typed, value = argument.split("=", 1)
    key = typed.lstrip("+")
    if key == "receiver" and not value.startswith("{"):
        hint = f"did you mean receivers={value}, or to train, model={value}?"
        raise InputError(f"holds settings, and takes no name ({hint})", key)
    if key.startswith(_OPEN_PREFIXES):
        typed = f"++{key}"
    if any(mark in value for mark in ("'", '"', "${")) or value == "null":
        return f"{typed}={value}"
    is_list = value.startswith("[") and value.endswith("]")
    if (
        "," in value
        and not sweeps
        and not value.startswith(("[", "{"))
        and key not in _PATH_KEYS[:-1]
    ):
        as_list = f"for a list write {key}=[{value}], and " if key.endswith(_LIST_KEYS) else ""
        raise InputError(
            f"a comma makes Hydra sweep; {as_list}for one run per value add --multirun", key
        )
    if key not in _GROUPS + _PATH_KEYS or (sweeps and ("]," in value or "(" in value)):
        return f"{typed}={value}"

    items = [str(Path(value).expanduser()) if key.startswith("hydra.") else value]
    if is_list or (sweeps and not key.endswith("dir")):
        items = [item.strip() for item in (value[1:-1] if is_list else value).split(",") if item]
    if key in _GROUPS:
        if is_list and key != "impairments":
            raise InputError(
                f"takes one value; to run several use --multirun {key}={value[1:-1]}", key
            )
        items = [check_choice(key, item, options(key, folders)) for item in items]
        typed = key
    else:
        items = [QuotedString(item, Quote.single).with_quotes() for item in items]
    return f"{typed}=[{','.join(items)}]" if is_list else f"{typed}={','.join(items)}"
