"""The commands' keys, read without Hydra, so that a misspelt one is refused at once."""

from __future__ import annotations

import ast
import os
import re
import sys
from functools import cache
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from afdm_torch.cli.arguments import FOLDER_FLAGS, named_folders
from afdm_torch.cli.config_folders import YAML_SUFFIXES, options
from afdm_torch.core.data_folders import CONFIG_FOLDER
from afdm_torch.core.dotted_keys import flatten
from afdm_torch.core.errors import InputError, check_argument, check_choice, did_you_mean, under_key

_COMMANDS = ("eval", "train", "export", "transmit", "receive")
_RUN_FLAGS = ("-m", "--multirun", *FOLDER_FLAGS)
_PLAIN_OVERRIDE = re.compile(r"(\+{0,2})([A-Za-z_]\w*(?:\.\w+)*)=", re.A)
_HYDRAS_OWN = re.compile(r"\+{0,2}hydra[./](?!searchpath)")
# After a quote, a hash may be part of a string. A package header names keys.
_COMMENT = re.compile(r"""^([^"'\r\n]*?)(?<!\S)#(?!\s*@package)[^\r\n]*""", re.A | re.M)
_PLUGINS_WITHOUT_KEYS = {"hydra_submitit_launcher", "__pycache__"}
# --config-dir may name a whole project, which takes longer to search than Hydra does to answer.
_MOST_FILES = 2000


def hydra_may_be_extended() -> bool:
    """Whether a plugin, or a program that has imported Hydra, may supply configs of its own."""
    if "hydra" in sys.modules:
        return True
    plugins = find_spec("hydra_plugins")
    places = (plugins and plugins.submodule_search_locations) or []
    return any(
        entry.name not in _PLUGINS_WITHOUT_KEYS
        for place in places
        for entry in Path(place).glob("*")
    )


def check_spelling(config_name: str, arguments: list[str]) -> None:
    """Refuse a key that no choice of configs could make valid. Hydra judges all the others."""
    overrides = []
    for previous, argument in pairwise(["", *arguments]):
        if argument in _RUN_FLAGS or previous in FOLDER_FLAGS or _HYDRAS_OWN.match(argument):
            continue
        if not (override := _PLAIN_OVERRIDE.match(argument)):
            return
        overrides.append(override)
    folders, known = [CONFIG_FOLDER, *named_folders(arguments)], top_keys(config_name)
    for override in overrides:
        adds, key = override.groups()
        top, *inner = key.split(".")
        if top == "hydra" or (not inner and any((folder / top).is_dir() for folder in folders)):
            continue
        if top == "trainer" and top in known and inner and (taken := _trainer_arguments()):
            with under_key(top):
                check_argument(inner[0], taken)
        if adds:
            if top not in known:
                check_top_key(config_name, top, is_typed=True)
            continue
        others = " ".join(argument for argument in arguments if argument != override.string)
        if (top not in known and _owner(top) is None) or any(
            name.isidentifier() and not _may_occur(name, others, folders) for name in inner
        ):
            raise no_such_key(config_name, key)


def top_keys(config_name: str) -> set[str]:
    """The keys that a command's config may have at its top level."""
    return {*_own_keys(config_name), *_own_keys("link")}


def check_top_key(config_name: str, key: str, is_typed: bool) -> None:
    """Refuse a key outside `top_keys`, unless an overlay has set it for another command."""
    if (owner := _owner(key)) is None:
        check_choice(key, key, sorted(top_keys(config_name)))
    elif is_typed:
        raise InputError(f"is a key of afdm-{owner}, not of afdm-{config_name}", key)


def no_such_key(config_name: str, key: str) -> InputError:
    """The error for setting a key that the config lacks."""
    keys, name = _dotted_keys(config_name), key.rpartition(".")[2]
    if key in keys and name != key:
        hint = f" in the chosen {key.partition('.')[0]}"
    else:  # The right name in the wrong group is likelier than a typo.
        hint = did_you_mean(key, [one for one in keys if one.endswith(f".{name}")] or keys)
    return InputError(f"no such key{hint}; --cfg job lists them all", key)


@cache
def _trainer_arguments() -> list[str]:
    """Read from Lightning's source, as importing it takes seconds. Empty if that fails."""
    lightning = find_spec("lightning")
    try:
        source = Path(str(lightning and lightning.origin)).parent / "pytorch/trainer/trainer.py"
        tree = ast.parse(source.read_bytes())
    except (OSError, SyntaxError):
        return []
    return [
        argument.arg
        for kind in tree.body
        if isinstance(kind, ast.ClassDef) and kind.name == "Trainer"
        for method in kind.body
        if isinstance(method, ast.FunctionDef) and method.name == "__init__"
        for argument in (*method.args.args[1:], *method.args.kwonlyargs)
    ]


def _may_occur(name: str, arguments: str, folders: list[Path]) -> bool:
    """False only if no argument, YAML file or name of a file holds the word."""
    # A config may include one from outside its folder.
    word = re.compile(rf"(?<!\w){name}(?!\w)|\.\./", re.A)
    if word.search(arguments):
        return True
    seen = 0
    for folder in folders:
        for place, subfolders, files in os.walk(folder, followlinks=True):
            seen += 1 + len(files)
            if seen > _MOST_FILES or word.search(" ".join(subfolders + files)):
                return True
            configs = (Path(place, file) for file in files if file.lower().endswith(YAML_SUFFIXES))
            if any(word.search(_COMMENT.sub(r"\1", _ascii_text(path))) for path in configs):
                return True
    return False


def _ascii_text(path: Path) -> str:
    """The ASCII in a file of any Unicode encoding. Hydra cannot use an unreadable one either."""
    try:
        return path.read_bytes().replace(b"\0", b"").decode("latin-1") if path.is_file() else ""
    except OSError:
        return ""


def _owner(key: str) -> str | None:
    return next((name for name in _COMMANDS if key in _own_keys(name)), None)


def _own_keys(config_name: str) -> list[str]:
    content = _shipped(CONFIG_FOLDER / f"{config_name}.yaml")
    entries = [entry for entry in content.pop("defaults") if isinstance(entry, dict)]
    # A group without an option is there for overlays to set.
    groups = [key for entry in entries for key, option in entry.items() if option is not None]
    return [*content, *(group for group in groups if " " not in group)]


def _dotted_keys(config_name: str) -> list[str]:
    """Every key of a command's defaults, and of the groups' shipped options."""
    if config_name == "receive":  # The only command without a link.
        return _own_keys(config_name)
    keys = [*_own_keys(config_name), *_own_keys("link"), "experiment"]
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
