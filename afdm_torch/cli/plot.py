"""afdm-plot: finished runs in one figure that tells them apart by their configs."""

from __future__ import annotations

import argparse
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from afdm_torch.cli.keys import own_keys
from afdm_torch.cli.sweeps import differing_keys, in_natural_order, saved_settings
from afdm_torch.core.errors import InputError, check_choice
from afdm_torch.core.storage import write_text
from afdm_torch.evaluation.points import Point, labels_of, measured_columns
from afdm_torch.evaluation.reports.captions import caption
from afdm_torch.evaluation.reports.figures import LINES, line_style, receiver_styles, save_figure
from afdm_torch.evaluation.reports.plots import Curve, plot_curves, snr_label
from afdm_torch.evaluation.reports.results_csv import write_points
from afdm_torch.evaluation.reports.tables import latex_table, sweep_table
from afdm_torch.evaluation.results import Results
from afdm_torch.evaluation.seeds import mean_point

RESULTS = "results.csv"
# Keys that say how a run was made, not what it measured.
_INCIDENTAL = {"experiment", *own_keys("eval")} - {"receiver", "device"}


@dataclass(frozen=True)
class Run:
    """One `results.csv`, with its config's keys in dotted form."""

    name: str
    results: Results
    settings: dict[str, Any]
    file: Path


@dataclass(frozen=True)
class Comparison:
    """Curves against a key. Where its values are no numbers, positions count the `categories`."""

    curves: list[Curve]
    metric: str
    key: str
    axis: str
    categories: list[str]
    caption: str

    def figure(self, size: str = "page") -> Figure:
        figure = plot_curves(self.curves, self.metric, self.axis, size=size, caption=self.caption)
        if names := self.categories:
            figure.axes[0].set_xticks(range(len(names)), names, parse_math=False)
        return figure

    def value(self, position: float) -> float | str:
        return self.categories[int(position)] if self.categories else position

    def latex(self) -> str:
        rows = {
            curve.label: dict(
                zip(map(str, map(self.value, curve.positions)), curve.points, strict=True)
            )
            for curve in self.curves
        }
        return latex_table(sweep_table(self.axis, rows, self.metric))


def run(arguments: argparse.Namespace) -> None:
    """Write the figure, or its numbers."""
    runs, chosen = find_runs(arguments.runs), (arguments.receivers, arguments.snr_db)
    found, output = compare(runs, arguments.x, arguments.metric, *chosen), arguments.output
    output.parent.mkdir(parents=True, exist_ok=True)
    if output.suffix.lower() == ".tex":
        write_text(output, found.latex())
    elif output.suffix.lower() == ".csv":
        if any(output.resolve() == run.file.resolve() for run in runs) or output.name == RESULTS:
            raise InputError("would pass for a run's own results; choose another name", "--output")
        points = [replace(p, label=curve.label) for curve in found.curves for p in curve.points]
        values = [found.value(x) for curve in found.curves for x in curve.positions]
        write_points(output, points, {found.key: values})
    else:
        save_figure(found.figure(arguments.size), output)
    print(f"{'Table' if output.suffix.lower() in ('.tex', '.csv') else 'Plot'}: {output}")


def find_runs(paths: Sequence[Path]) -> list[Run]:
    """Read CSV files, and every run at or under each folder."""
    files = []
    for path in paths:
        found = [path] if path.is_file() else in_natural_order(path.rglob(RESULTS))
        if not found:
            raise InputError(f"there is no results.csv at or under {path}")
        files += found
    return [_read_run(file) for file in dict.fromkeys(files)]


def compare(
    runs: Sequence[Run],
    x: str,
    metric: str,
    receivers: Sequence[str] | None,
    snrs: Sequence[float] | None,
) -> Comparison:
    """One curve for each receiver and each combination of the other keys, but the seed."""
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
    keys = differing_keys([run.settings for run in runs], _INCIDENTAL, x)
    levels = [snr for run in runs for snr in {point.snr_db for point in run.results.points}]
    if against_snr and len(set(levels)) == len(levels):  # Recordings at several levels are a curve.
        keys = [key for key in keys if key != "data"]
    tied = [] if against_snr else [key for key in keys if _is_tied(runs, key, x)]
    variants = _variant_labels(runs, [key for key in keys if key not in tied], x, against_snr)
    values = [] if against_snr else [run.settings[x] for run in runs]
    is_numeric = all(isinstance(value, int | float) for value in values)
    categories = [] if is_numeric else list(dict.fromkeys(map(str, values)))

    groups: dict[tuple[str, str], dict[float, list[Point]]] = defaultdict(lambda: defaultdict(list))
    looks = {}
    for run, variant in zip(runs, variants, strict=True):
        for point in run.results.points:
            if point.receiver not in chosen or (snrs and point.snr_db not in snrs):
                continue
            if against_snr:
                position, label = getattr(point, x), variant
            else:
                position = categories.index(str(run.settings[x])) if categories else run.settings[x]
                label = ", ".join(filter(None, [variant, f"{point.snr_db:g} dB"]))
            name = f"{called[point.receiver]} ({point.knows})"
            groups[name, label][position].append(point)
            looks[name] = point.receiver, called[point.receiver]
    if not groups:
        raise InputError("no run has a point at these SNRs", "--snr-db")

    names, labels = (list(dict.fromkeys(part)) for part in zip(*groups, strict=True))
    styles, curves = receiver_styles([looks[name] for name in names]), []
    for (name, label), by_position in groups.items():
        positions, seeds = zip(*sorted(by_position.items()), strict=True)
        points = [mean_point(one) if len(one) > 1 else one[0] for one in seeds]
        style, place = styles[names.index(name)], labels.index(label)
        if len(labels) > len(LINES):  # Too many for dashes, so the receiver keeps its marker only.
            style = style | {"color": line_style(place, 0)["color"]}
        elif len(labels) > 1:
            style = style | {"linestyle": LINES[place]}
        count = f"{most} seeds" if (most := max(map(len, seeds))) > 1 else ""
        curves.append(
            Curve(", ".join(filter(None, [name, label, count])), positions, points, style)
        )
    title = snr_label(x == "ebn0_db") if against_snr else _axis_title(runs, x, tied)
    return Comparison(curves, metric, x, title, categories, caption([r.results.link for r in runs]))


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
    named = [key for key in keys if key != "seed"]
    labels = [", ".join(f"{key}={run.settings.get(key)}" for key in named) for run in runs]
    places = [(label, str(run.settings.get(x))) for label, run in zip(labels, runs, strict=True)]
    points = [
        (place, point.receiver, point.snr_db, run.settings.get("seed"))
        for place, run in zip(labels if against_snr else places, runs, strict=True)
        for point in run.results.points
    ]
    ambiguous = len(set(points)) < len(points) or (
        len(runs) > 1 and not all(r.settings for r in runs)
    )
    return [run.name for run in runs] if ambiguous else labels


def _read_run(file: Path) -> Run:
    name = str(file.parent if file.name == RESULTS else file)
    return Run(name, Results.from_csv(file), saved_settings(file.with_name("config.yaml")), file)
