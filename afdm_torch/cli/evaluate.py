"""afdm-eval: evaluating receivers, and the files that a run ends with."""

from __future__ import annotations

import shutil
from collections.abc import Mapping
from pathlib import Path

import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig

from afdm_torch.cli.build import precision_of, section, target_of
from afdm_torch.cli.data import build_source
from afdm_torch.cli.llrs import write_llrs
from afdm_torch.cli.receivers import build_receivers, entries_of, receiver_labels, seed_groups
from afdm_torch.cli.saved_config import save_config
from afdm_torch.core.accelerators import has_double
from afdm_torch.core.errors import (
    InputError,
    check_choice,
    check_flag,
    check_integer,
    check_number,
    under_key,
)
from afdm_torch.core.rebuilding import construct
from afdm_torch.core.seeding import seeded_weights
from afdm_torch.core.storage import write_text
from afdm_torch.evaluation.metrics import Metric
from afdm_torch.evaluation.monte_carlo import Evaluation
from afdm_torch.evaluation.papr import MAX_OVERSAMPLING, papr_db, plot_papr
from afdm_torch.evaluation.points import labels_of
from afdm_torch.evaluation.reports.figures import SIZES, save_figure
from afdm_torch.evaluation.reports.tables import latex_text, warnings_of
from afdm_torch.evaluation.results import Results
from afdm_torch.evaluation.tally import StopRule
from afdm_torch.link.source import Simulation

_TERMINAL = (100, 24)


def run(config: DictConfig, folder: Path) -> None:
    """Evaluate the receivers, and write the results into `folder`."""
    with under_key("stop"):
        stop = construct(StopRule, section(config, "stop"))
    target = check_number("target", config.target, 1e-15, 0.5)
    device = _device(config.device)
    if precision_of(config) == torch.float64 and not has_double(device):
        raise InputError(f"{device.type} has no double precision; use device=cpu", "dtype")
    with seeded_weights(config.seed):
        source = build_source(config, device)
    receivers = build_receivers(config, source, device)
    if check_flag("llrs", config.get("llrs", False)):
        write_llrs(source, receivers, folder)
        return
    labels = receiver_labels(config, list(receivers))
    evaluation = Evaluation(
        source,
        receivers,
        config.snr_db,
        stop,
        config.seed,
        reference=_reference(config.reference, labels),
        metrics=[_metric(entry) for entry in entries_of(config.metrics)],
        find_target=target if check_flag("find_target", config.find_target) else None,
        labels=labels,
        groups=seed_groups(config),
        cost=config.get("cost", False),
    )
    report = Report(config, folder, evaluation)
    print(source.summary(), flush=True)
    evaluation.execute(
        folder,
        config.engine,
        config.workers,
        config.ray_address,
        progress=True,
        report=report.write,
    )


def _reference(typed: object, labels: Mapping[str, str]) -> str | None:
    """The entry that is meant, which may be given by its label."""
    if typed is None:
        return None
    labelled = [name for name, label in labels.items() if label == str(typed)]
    return labelled[0] if len(labelled) == 1 and str(typed) not in labels else str(typed)


def _metric(entry: str) -> str | Metric:
    try:
        return target_of({"_target_": entry}) if "." in entry else entry
    except InputError as error:
        raise InputError(error.reason, "metrics") from None


def _device(name: object) -> torch.device:
    try:
        return torch.zeros(1, device=str(name)).add(1).cpu().to(str(name)).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(
            f"cannot use {name}: {str(error).splitlines()[0][:200]}", "device"
        ) from None


class Report:
    """Checks its keys ahead of the run, and writes the files after it."""

    def __init__(self, config: DictConfig, folder: Path, run: Evaluation) -> None:
        self.config, self.folder, self.run = config, folder, run
        self.ebn0 = check_choice("axis", config.axis, ("esn0", "ebn0")) == "ebn0"
        self.size = check_choice("figure_size", config.figure_size, SIZES)
        check_integer("papr_oversampling", config.papr_oversampling, 1, MAX_OVERSAMPLING)
        if check_flag("papr", config.papr) and not isinstance(run.source, Simulation):
            raise InputError("needs a simulated link; a file holds no radiated samples", "papr")
        self.theory = {}
        if config.theory:
            from afdm_torch.cli.theory import theory_curves

            self.theory = theory_curves(config, run.source, run.snrs)

    def write(self, results: Results) -> None:
        """Write the files, and print the tables."""
        from afdm_torch.evaluation.reports.tensorboard import log_results

        folder, target, columns = self.folder, self.config.target, self._columns(results)
        save_config(self.config, folder / "config.yaml", self.run.source.describe())
        # Each receiver has added points of its own, which would leave the tables mostly empty.
        snrs = list({point.snr_db for point in results.points} - self.run.added_snrs)
        latex = (results.to_latex(target, column, snr_db=snrs) for column in columns)
        warned = warnings_of(results.points)
        notes = [f"{{\\footnotesize {latex_text(line)}}}\n" for line in warned]
        write_text(folder / "results.tex", "\\par\\medskip\n".join([*latex, *notes]))
        figures = {column: self._plot(results, column, self.size) for column in columns}
        for column in {key: 1 for one in results.by_place.values() for key in one if one[key]}:
            figures[f"{column}_by_place"] = results.plot_by_place(column, size=self.size)
        if self.config.papr:
            figures["papr"] = self._papr(results)
        for name, figure in figures.items():
            for suffix in ("png", "pdf"):
                save_figure(figure, folder / f"{name}.{suffix}")
        width = shutil.get_terminal_size(_TERMINAL).columns
        tables = [results.table(target, column, snr_db=snrs, width=width) for column in columns]
        # The error rates come last, where a terminal leaves them in view.
        text = "\n\n".join(reversed(tables))
        noted = "\n\n".join([text, *warned])
        thumbnails = {c: self._plot(results, c, "column", knows=False) for c in columns}
        log_results(folder / "tensorboard", results.points, figures | thumbnails, noted)
        empty = [column for column in self.run.counter.metrics if column not in columns]
        plots = [str(folder / "ber.png"), *(f"{name}.png" for name in figures if name != "ber")]
        lines = [
            f"\n{text}\n",
            "SNR is Es/N0; brackets hold 95% intervals; < marks a point without errors.",
            *(
                f"{one} is empty: its estimate or the truth is missing, or it is infinite."
                for one in empty
            ),
            f"Results: {folder / 'results.csv'}, and results.tex beside it",
            f"Plot: {', '.join(plots)}",
            f"TensorBoard: tensorboard --logdir {folder}",
        ]
        print("\n".join(lines))

    def _columns(self, results: Results) -> list[str]:
        """Those that get a table and a figure."""
        counter = self.run.counter
        rates = ["ber"] if self.run.source.code is None else ["ber", "bler"]
        others = [point for point in results.points if point.receiver != counter.reference]
        ratio = ["ratio"] if any(point.ratio is not None for point in others) else []
        filled = {key for p in results.points for key, one in p.metrics.items() if one is not None}
        metrics = [column for column in counter.metrics if column in filled]
        return [*rates, *ratio, *metrics, *["cost"] * self.run.cost]

    def _plot(self, results: Results, column: str, size: str, knows: bool = True) -> Figure:
        theory = self.theory.get(column, {})
        looks = {"size": size, "knows": knows, "target": self.config.target}
        return results.plot(column, ebn0=self.ebn0, theory=theory, **looks)

    def _papr(self, results: Results) -> Figure:
        """Of the link, and of each transmitter that a receiver brings."""
        run, labels = self.run, labels_of(results.points)
        sources = {run.source.frame_format.waveform.name.upper(): run.source}
        sources |= {
            labels[n]: one for n, one in run.counter.sources.items() if one is not run.source
        }
        values = {
            label: papr_db(
                one.link, oversampling=self.config.papr_oversampling, seed=run.counter.seed
            )
            for label, one in sources.items()
            if isinstance(one, Simulation)
        }
        return plot_papr(values, size=self.size)
