"""afdm-plot: finished runs in one figure that tells them apart by their configs."""

from __future__ import annotations

import argparse
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from omegaconf import OmegaConf

from afdm_torch.cli.config_files import read_yaml
from afdm_torch.cli.keys import own_keys
from afdm_torch.cli.saved_config import CONFIG_FORMAT_VERSION
from afdm_torch.core.dotted_keys import flatten
from afdm_torch.core.errors import InputError, check_choice
from afdm_torch.core.storage import check_format_version
from afdm_torch.evaluation.points import Point, labels_of, measured_columns
from afdm_torch.evaluation.reports.figures import save_figure
from afdm_torch.evaluation.reports.plots import Curve, plot_curves, snr_label
from afdm_torch.evaluation.results import Results

# Keys that say how a run was made, not what it measured.
_INCIDENTAL = {"experiment", *own_keys("eval")} - {"receiver", "device"}


@dataclass(frozen=True)
class Run:
    """One `results.csv`, with its config's keys in dotted form."""

    name: str
    results: Results
    settings: dict[str, Any]


def run(arguments: argparse.Namespace) -> None:
    """Draw the figure, and write it."""
    runs, chosen = find_runs(arguments.runs), (arguments.receivers, arguments.snr_db)
    figure = comparison_figure(runs, arguments.x, arguments.metric, *chosen, arguments.size)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    save_figure(figure, arguments.output)
    print(f"Plot: {arguments.output}")


def find_runs(paths: Sequence[Path]) -> list[Run]:
    """Read CSV files, and every run at or under each folder."""
    files = []
    for path in paths:
        found = [path] if path.is_file() else sorted(path.rglob("results.csv"), key=_natural)
        if not found:
            raise InputError(f"there is no results.csv at or under {path}")
        files += found
    return [_read_run(file) for file in dict.fromkeys(files)]


def comparison_figure(
    runs: Sequence[Run],
    x: str,
    metric: str,
    receivers: Sequence[str] | None,
    snrs: Sequence[float] | None,
    size: str = "page",
) -> Figure:
    """One curve for each receiver and each combination of the other keys that differ."""
    against_snr = x in ("snr_db", "ebn0_db")
    for run in [] if against_snr else runs:
        if x not in run.settings:
            x = check_choice("--x", x, ["snr_db", "ebn0_db", *run.settings])
    everything = [point for run in runs for point in run.results.points]
    metric = check_choice("--metric", metric, measured_columns(everything))
    called = labels_of(everything)
    known = list(dict.fromkeys([*called, *called.values()]))
    typed = {check_choice("--receivers", name, known) for name in receivers or []}
    chosen = [name for name, label in called.items() if not typed or typed & {name, label}]
    keys = _differing_keys(runs, x)
    tied = [] if against_snr else [key for key in keys if _is_tied(runs, key, x)]
    variants = _variant_labels(runs, [key for key in keys if key not in tied], x, against_snr)
    values = [] if against_snr else [run.settings[x] for run in runs]
    is_numeric = all(isinstance(value, int | float) for value in values)
    categories = [] if is_numeric else list(dict.fromkeys(map(str, values)))

    groups: dict[tuple[str, str], list[tuple[float, Point]]] = defaultdict(list)
    for run, variant in zip(runs, variants, strict=True):
        for point in run.results.points:
            if point.receiver not in chosen or (snrs and point.snr_db not in snrs):
                continue
            if against_snr:
                position, label = getattr(point, x), variant
            else:
                position = categories.index(str(run.settings[x])) if categories else run.settings[x]
                label = ", ".join(filter(None, [variant, f"{point.snr_db:g} dB"]))
            groups[f"{called[point.receiver]} ({point.knows})", label].append((position, point))
    if not groups:
        raise InputError("no run has a point at these SNRs", "--snr-db")

    names, labels = (list(dict.fromkeys(part)) for part in zip(*groups, strict=True))
    curves = []
    for (name, label), pairs in groups.items():
        positions, points = zip(*sorted(pairs, key=lambda pair: pair[0]), strict=True)
        style = (names.index(name), labels.index(label))
        colour, line = style if len(labels) <= min(len(names), 4) else style[::-1]
        if min(len(names), len(labels)) == 1:
            colour = line = max(style)  # dashes too, for print in grey
        curves.append(
            Curve(", ".join(filter(None, [name, label])), positions, points, colour, line)
        )
    title = snr_label(x == "ebn0_db") if against_snr else _axis_title(runs, x, tied)
    figure = plot_curves(curves, metric, title, size=size)
    if categories:
        figure.axes[0].set_xticks(range(len(categories)), categories, parse_math=False)
    return figure


def _differing_keys(runs: Sequence[Run], x: str) -> list[str]:
    keys = [
        key
        for key in dict.fromkeys(key for run in runs for key in run.settings)
        if key.split(".")[0] not in _INCIDENTAL
        and not key.endswith("_target_")
        and len({str(run.settings.get(key)) for run in runs}) > 1
    ]
    # Where the option differs, so do its keys; naming the option is enough.
    others = [key for key in keys if key != x]
    return [key for key in others if "." not in key or key.split(".")[0] not in others]


def _is_tied(runs: Sequence[Run], key: str, x: str) -> bool:
    """Whether `key` is a number that moves in step with `x`, and so makes no curve of its own."""
    if not all(isinstance(run.settings.get(key), int | float) for run in runs):
        return False
    pairs = {(run.settings[key], str(run.settings[x])) for run in runs}
    return all(len(set(values)) == len(pairs) for values in zip(*pairs, strict=True))


def _axis_title(runs: Sequence[Run], x: str, tied: Sequence[str]) -> str:
    equal = [key for key in tied if all(run.settings[key] == run.settings[x] for run in runs)]
    others = ", ".join(key for key in tied if key not in equal)
    return " = ".join([x, *equal]) + (f", in step with {others}" if others else "")


def _variant_labels(runs: Sequence[Run], keys: list[str], x: str, against_snr: bool) -> list[str]:
    """Name each run by its values of `keys`, or else by its path."""
    labels = [", ".join(f"{key}={run.settings.get(key)}" for key in keys) for run in runs]
    places = [(label, str(run.settings.get(x))) for label, run in zip(labels, runs, strict=True)]
    points = [
        (place, point.receiver, point.snr_db)
        for place, run in zip(labels if against_snr else places, runs, strict=True)
        for point in run.results.points
    ]
    ambiguous = len(set(points)) < len(points) or (
        len(runs) > 1 and not all(r.settings for r in runs)
    )
    return [run.name for run in runs] if ambiguous else labels


def _read_run(file: Path) -> Run:
    settings: dict[str, Any] = {}
    if (config := file.with_name("config.yaml")).is_file():
        content: Any = OmegaConf.to_container(read_yaml(config))
        about = content.pop("run", {})
        check_format_version(config, about.get("format_version"), CONFIG_FORMAT_VERSION)
        settings = flatten(content) | about["choices"]
    return Run(
        str(file.parent if file.name == "results.csv" else file), Results.from_csv(file), settings
    )


def _natural(path: Path) -> list[str]:
    return [part.zfill(12) if part.isdigit() else part for part in path.parts]
