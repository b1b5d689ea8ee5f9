"""Draw the figures of Liu et al. (arXiv:2605.01328) from the overlays in conf/experiment.

Each figure becomes paper_NAME.png with paper_NAME.csv beside it, and its table is printed.
"""

from __future__ import annotations

import argparse
import csv
import io
import warnings
from dataclasses import dataclass
from pathlib import Path

from hydra import compose, initialize_config_module
from hydra.core.hydra_config import HydraConfig
from matplotlib.figure import Figure
from omegaconf import DictConfig

from afdm_torch import Link, Point, Results, StopRule, analysis, evaluate
from afdm_torch.analysis.spectra import plot_spectra, term_spectra
from afdm_torch.cli.build import build_link, section
from afdm_torch.cli.process import clean_failure
from afdm_torch.cli.receivers import build_receivers
from afdm_torch.core.errors import check_choice, check_integer
from afdm_torch.core.storage import write_text
from afdm_torch.evaluation.reports.figures import LINES, line_style, receiver_styles, save_figure
from afdm_torch.evaluation.reports.plots import Curve, plot_curves, snr_label
from afdm_torch.evaluation.reports.results_csv import as_cell
from afdm_torch.evaluation.reports.tables import markdown_table
from afdm_torch.evaluation.tally import MAX_FRAMES
from afdm_torch.link.source import Simulation

Row = dict[str, object]
Drawn = tuple[Figure, list[Row], str]

# Fig. 1's "1.5 dB" as overrides: by the paper's formula, as an amplitude, and as a data sheet's.
READINGS = {
    "10·log10(1+α)": [],
    "20·log10(1+α)": [f"iqi.{end}.alpha={10 ** (1.5 / 20) - 1}" for end in ("tx", "rx")],
    "data sheet": ["iqi.convention=datasheet"],
}
# Fig. 3's steps in dB and degrees. The paper's text names the third, fourth and last.
STEPS = [(0.0, 0.0), (0.5, 2.5), (1.0, 3.0), (1.5, 3.5), (2.0, 4.0), (2.5, 5.0)]
COLUMNS = ("receiver", "snr_db", "frames", "bit_errors", "ber", "ber_low", "ber_high", "status")


@dataclass(frozen=True)
class Experiment:
    """An overlay, with the overrides that all its runs share."""

    name: str
    shared: list[str]

    def config(self, *overrides: str) -> DictConfig:
        with initialize_config_module("afdm_torch.conf", version_base="1.3"):
            typed = [f"experiment={self.name}", *self.shared, *overrides]
            config = compose("eval", typed, return_hydra_config=True)
        HydraConfig.instance().set_config(config)
        return config

    def run(self, *overrides: str) -> tuple[Link, Results]:
        config = self.config(*overrides)
        link, stop = build_link(config), StopRule(**section(config, "stop"))
        receivers = build_receivers(config, Simulation(link))
        return link, evaluate(link, receivers, config.snr_db, stop=stop, seed=config.seed)


def waveforms(experiment: Experiment) -> Drawn:
    """Fig. 1: each waveform with ideal radios, and uncompensated under each reading."""
    target = experiment.config().target
    curves, rows, table = [], [], [["waveform", f"ideal: dB for BER {target:g}", *READINGS]]
    for colour, waveform in zip((5, 3, 4), ("afdm", "ofdm", "otfs"), strict=True):
        runs = {"ideal radios": experiment.run(f"waveform={waveform}", "receivers=[ideal]")[1]}
        for reading, overrides in READINGS.items():
            runs[reading] = experiment.run(f"waveform={waveform}", "receivers=[mmse]", *overrides)[
                1
            ]
        for line, (reading, results) in enumerate(runs.items()):
            shown = [point for point in results.points if (point.ber or 0) > target / 10]
            snrs = [point.snr_db for point in shown]
            curves.append(
                Curve(f"{waveform.upper()}, {reading}", snrs, shown, line_style(colour, line))
            )
            rows += [row_of(point, waveform=waveform, reading=reading) for point in results.points]
        ideal = runs["ideal radios"].required_snr("ideal", target)
        losses = [loss_text(runs[reading], ideal, target) for reading in READINGS]
        table.append([waveform.upper(), "?" if ideal[0] is None else f"{ideal[0]:.1f}", *losses])
    figure = plot_curves(curves, "ber", snr_label(ebn0=False))
    figure.axes[0].axhline(target, color="0.5", linewidth=0.7)
    return figure, rows, markdown_table(table)


def loss_text(results: Results, ideal: tuple[float | None, ...], target: float) -> str:
    """The extra SNR that the target takes, or the lowest BER where it is out of reach."""
    needed = results.required_snr("mmse", target)
    if needed[0] is None:
        return f"lowest BER {min(p.ber for p in results.points if p.ber is not None):.1e}"
    loss, low, high = (
        "?" if ours is None or theirs is None else f"{ours - theirs:.1f}"
        for ours, theirs in zip(needed, (ideal[0], ideal[2], ideal[1]), strict=True)
    )
    return f"loses {loss} [{low}, {high}] dB"


def spectra(experiment: Experiment) -> Drawn:
    """Fig. 2: the terms of eq. 9 for a few active symbols, with OFDM beside AFDM."""
    links = {
        name.upper(): build_link(experiment.config(f"waveform={name}")) for name in ("afdm", "ofdm")
    }
    powers = {name: term_spectra(link, active=range(8, 13)) for name, link in links.items()}
    rows: list[Row] = [
        {"waveform": name, "stage": stage, "index": index}
        | {term: round(power[index].item(), 9) for term, power in terms.items()}
        for name, stages in powers.items()
        for stage, terms in stages.items()
        for index in range(links[name].frame_format.size)
    ]
    return plot_spectra(powers), rows, links["AFDM"].summary()


def imbalance_sweep(experiment: Experiment, end: str) -> Drawn:
    """Fig. 3: the three readings of ML and both formulas, as one end's imbalance grows."""
    ticks = [f"{amplitude:g} dB, {phase:g}°" for amplitude, phase in STEPS]
    rows = []
    points: dict[tuple[str, float], list[Point]] = {}
    formulas: dict[tuple[str, float], list[float]] = {}
    for amplitude, phase in STEPS:
        link, results = experiment.run(
            f"iqi.{end}.amplitude_db={amplitude}", f"iqi.{end}.phase_deg={phase}"
        )
        predicted = {
            snr: {
                "abep": analysis.abep(link, snr).item(),
                "union_bound": analysis.union_bound(link, snr).item(),
            }
            for snr in sorted({point.snr_db for point in results.points})
        }
        for point in results.points:
            points.setdefault((point.receiver, point.snr_db), []).append(point)
            rows.append(
                row_of(point, amplitude_db=amplitude, phase_deg=phase) | predicted[point.snr_db]
            )
        for snr, values in predicted.items():
            for name, value in values.items():
                formulas.setdefault((name, snr), []).append(value)
    formulas = dict(sorted(formulas.items()))
    positions, snrs = range(len(STEPS)), list(predicted)
    curves = [
        Curve(
            f"{name}, {snr:g} dB",
            positions,
            curve,
            receiver_styles([[name]])[0] | {"linestyle": LINES[snrs.index(snr) % len(LINES)]},
        )
        for (name, snr), curve in points.items()
    ]
    titles = {"abep": "ABEP of eq. 23 (approximation)", "union_bound": "union bound on true ML"}
    lines = {f"{titles[name]}, {snr:g} dB": (positions, y) for (name, snr), y in formulas.items()}
    figure = plot_curves(curves, "ber", f"{end.capitalize()} imbalance", lines)
    figure.axes[0].set_xticks(positions, ticks)
    series = {key: [point.ber for point in curve] for key, curve in points.items()} | formulas
    table = [
        [f"{name}, {snr:g} dB", *(f"{y:.1e}" for y in ys)] for (name, snr), ys in series.items()
    ]
    return figure, rows, markdown_table([[f"{end.capitalize()} imbalance", *ticks], *table])


def compensation(experiment: Experiment) -> Drawn:
    """Fig. 4: the cascade and its baselines."""
    _, results = experiment.run()
    return results.plot(), [row_of(point) for point in results.points], results.table()


def row_of(point: Point, **settings: object) -> Row:
    return settings | {column: getattr(point, column) for column in COLUMNS}


def write_rows(path: Path, rows: list[Row]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    for row in rows:
        writer.writerow(f"{v:.5g}" if isinstance(v, float) else as_cell(v) for v in row.values())
    write_text(path, text.getvalue())


FIGURES = {
    "fig1a": waveforms,
    "fig1b": waveforms,
    "fig2": spectra,
    "fig3a": lambda experiment: imbalance_sweep(experiment, "tx"),
    "fig3b": lambda experiment: imbalance_sweep(experiment, "rx"),
    "fig4": compensation,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figures", nargs="*", help=f"some of {', '.join(FIGURES)}; default: all")
    parser.add_argument(
        "--output-dir", type=Path, default=Path("runs/paper"), help="default: %(default)s"
    )
    parser.add_argument("--max-frames", type=float, help="cap each point, for a quick look")
    options = parser.parse_args(arguments)
    with clean_failure(), warnings.catch_warnings():
        # Fig. 3's frame is too short for that guarantee, by choice.
        warnings.filterwarnings("ignore", "AFDM loses full diversity")
        names = [check_choice("figures", name, FIGURES) for name in options.figures or FIGURES]
        shared = []
        if options.max_frames is not None:
            frames = check_integer("--max-frames", options.max_frames, 1, MAX_FRAMES)
            shared.append(f"stop.max_frames={frames}")
        options.output_dir.mkdir(parents=True, exist_ok=True)
        for name in names:
            figure, rows, table = FIGURES[name](Experiment(name, shared))
            path = options.output_dir / f"paper_{name}.png"
            save_figure(figure, path)
            write_rows(path.with_suffix(".csv"), rows)
            print(f"{path}\n{table}\n", flush=True)


if __name__ == "__main__":
    main()
