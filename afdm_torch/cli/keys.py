"""The commands' keys: those that Hydra lets through but no command reads, and hints for typos."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, open_dict

from afdm_torch.cli.config_files import options
from afdm_torch.core.data_folders import CONFIG_FOLDER
from afdm_torch.core.dotted_keys import flatten
from afdm_torch.core.errors import InputError, check_choice, did_you_mean

_COMMANDS = ("eval", "train", "export", "transmit", "receive")


def typed_keys() -> list[str]:
    """The keys on the command line."""
    return [item.split("=")[0].lstrip("+~") for item in HydraConfig.get().overrides.task]


def check_keys(config: DictConfig, config_name: str) -> None:
    """Refuse the keys that were added in vain, and drop those that an overlay has for others."""
    known, typed = {*own_keys(config_name), *own_keys("link")}, typed_keys()
    for key in [str(key) for key in config if key not in known]:
        owner = next((name for name in _COMMANDS if key in own_keys(name)), None)
        if owner is None:
            check_choice(key, key, sorted(known))
        elif any(one.split(".")[0] == key for one in typed):
            raise InputError(f"is a key of afdm-{owner}, not of afdm-{config_name}", key)
        with open_dict(config):
            del config[key]
    if not isinstance(config.output_dir, str | int) or config.output_dir == "":
        raise InputError(f"must be a folder's path, got {config.output_dir!r}", "output_dir")
    for key in typed:
        if key.startswith("data_") and config.data is None:
            raise InputError("is only used with data=FILE", key)


def no_such_key(config_name: str, key: str) -> InputError:
    """The error for setting a key that the config lacks."""
    keys, name = _dotted_keys(config_name), key.rpartition(".")[2]
    if key in keys and name != key:
        hint = f" in the chosen {key.partition('.')[0]}"
    else:  # The right name in the wrong group is likelier than a typo.
        hint = did_you_mean(key, [one for one in keys if one.endswith(f".{name}")] or keys)
    return InputError(f"no such key{hint}; --cfg job lists them all", key)


def own_keys(config_name: str) -> list[str]:
    """The keys at the top level of a shipped config, without those that it includes."""
    content = _shipped(CONFIG_FOLDER / f"{config_name}.yaml")
    entries = [entry for entry in content.pop("defaults") if isinstance(entry, dict)]
    # A group without an option is there for overlays to set.
    groups = [key for entry in entries for key, option in entry.items() if option is not None]
    return [*content, *(group for group in groups if " " not in group)]


def _dotted_keys(config_name: str) -> list[str]:
    """Every key of a command's defaults, and of the groups' shipped options."""
    if config_name == "receive":  # The only command without a link.
        return own_keys(config_name)
    keys = [*own_keys(config_name), *own_keys("link"), "experiment"]
    files = {"": [CONFIG_FOLDER / f"{name}.yaml" for name in (config_name, "link")]}
    files |= {
        f"{group}.": list(options(group, [CONFIG_FOLDER]).values())
        for group in keys
        if group not in ("experiment", "recipe", "receiver", "loss")
    }
    for prefix, paths in files.items():
        for path in paths:
            keys += flatten(_shipped(path), prefix)
    return [key for key in keys if not key.endswith(("_target_", "defaults"))]


def _shipped(path: Path) -> dict[str, Any]:
    return yaml.load(path.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader)) or {}
