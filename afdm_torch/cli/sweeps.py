"""Telling runs apart by their saved configs, and a sweep's checkpoints as receivers."""

from __future__ import annotations

import glob
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from afdm_torch.cli.config_files import read_yaml
from afdm_torch.cli.saved_config import CONFIG_FORMAT_VERSION
from afdm_torch.core.dotted_keys import flatten
from afdm_torch.core.errors import InputError
from afdm_torch.core.storage import check_format_version
from afdm_torch.learned.checkpoints import read_checkpoint

Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Trained:
    """One checkpoint of a sweep."""

    label: str
    group: str | None
    """The curve that it shares with the runs that differ only in their seed, if there are any."""


def saved_settings(config: Path) -> dict[str, Any]:
    """A saved config's keys in dotted form, with the chosen options; none without the file."""
    if not config.is_file():
        return {}
    content: Any = OmegaConf.to_container(read_yaml(config))
    about = content.pop("run", {})
    check_format_version(config, about.get("format_version"), CONFIG_FORMAT_VERSION)
    return flatten(content) | about["choices"]


def differing_keys(runs: Sequence[Settings], ignored: Collection[str], x: str = "") -> list[str]:
    """The keys other than `x` in which runs differ, but for those under an `ignored` one."""
    keys = [
        key
        for key in dict.fromkeys(key for run in runs for key in run)
        if key != x
        and key.split(".")[0] not in ignored
        and not key.endswith("_target_")
        and len({str(run.get(key)) for run in runs}) > 1
    ]

    def follows_option(key: str) -> bool:
        """Where the option differs, so do its keys; naming the option is enough."""
        option = key.split(".")[0]
        pairs = {(str(run.get(option)), str(run.get(key))) for run in runs}
        return option != key and option in keys and len(pairs) == len(dict(pairs))

    return [key for key in keys if not follows_option(key)]


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """With job 10 after job 9."""
    return sorted(paths, key=lambda path: [x.zfill(12) if x.isdigit() else x for x in path.parts])


def is_sweep(entry: str) -> bool:
    """Whether an entry of `receivers` is a pattern, or a folder."""
    path = Path(entry).expanduser()
    return path.is_dir() or (not path.exists() and any(mark in entry for mark in "*?["))


def checkpoints_of(entry: str) -> dict[str, Trained]:
    """By path: each checkpoint that matches, and each `best.ckpt` under a folder that does."""
    root = Path(entry).expanduser()
    matches = [root] if root.is_dir() else map(Path, glob.glob(str(root), recursive=True))  # noqa: PTH207
    found = {one for path in matches for one in (*path.rglob("best.ckpt"), path)}
    paths = in_natural_order(one for one in found if one.suffix == ".ckpt" and one.is_file())
    if not paths:
        raise InputError(f"no checkpoint matches {entry}, and no best.ckpt lies there", "receivers")
    models = [read_checkpoint(path).model for path in paths]
    runs = [saved_settings(path.with_name("train_config.yaml")) for path in paths]
    if not all(runs):
        return {str(path): Trained(model, None) for path, model in zip(paths, models, strict=True)}
    for path, run in zip(paths, runs, strict=True):
        run["file"] = path.name
    keys = differing_keys(runs, ("output_dir", "seed", "experiment"))
    # A key that only repeats an earlier one, as optimizer.lr does, says nothing new.
    columns = {tuple(str(run.get(key)) for run in runs): key for key in reversed(keys)}
    keys = [key for key in keys if key in columns.values()]
    labels = [_label(model, run, keys, runs) for model, run in zip(models, runs, strict=True)]
    trained = {}
    for path, label in zip(paths, labels, strict=True):
        seeds = [run.get("seed") for run, other in zip(runs, labels, strict=True) if other == label]
        is_group = len(set(seeds)) == len(seeds) > 1
        trained[str(path)] = Trained(
            f"{label}, {len(seeds)} seeds" if is_group else label,
            f"{entry}: {label}" if is_group else None,
        )
    return trained


def _label(model: str, run: Settings, keys: list[str], runs: Sequence[Settings]) -> str:
    """The model, and the settings in which the runs of that model differ."""
    peers = [other for other in runs if other.get("model") == run.get("model")]
    own = [key for key in keys if key in run and len({str(one.get(key)) for one in peers}) > 1]
    return ", ".join([model, *(f"{key}={run[key]}" for key in own)])
