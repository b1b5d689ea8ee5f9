"""Measure what docs/guides/over-the-air.md says of faults in a capture, on simulated radios."""

import argparse
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from over_the_air import as_file, classical, measure, show
from simulated_air import Air, write_cu8

import afdm_torch as afdm
from afdm_torch.evaluation.reports.tables import markdown_table
from afdm_torch.sdr.bursts.figure import save_reception_plot
from afdm_torch.sdr.bursts.report import as_text

CAPTURES = 200


def gaussian(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.normal(size=(count, 2)) @ [1, 1j] / np.sqrt(2)


def clean_air(rng: np.random.Generator) -> Air:
    """Flawless radios behind one to four still Rayleigh paths."""
    gains = gaussian(rng, paths := rng.integers(1, 5))
    delays = rng.uniform(0, 4, paths)
    # Close paths may cancel, so scale their sum to give the SNR that is drawn.
    gains /= np.sqrt(gains.conj() @ np.sinc((delays[:, None] - delays) / 2) @ gains).real
    return Air(
        snr_db=rng.uniform(5, 40),
        offset=rng.uniform(-60e3, 60e3) * rng.choice([0, 0.01, 1, 1]),
        drift_ppm=rng.uniform(-50, 50),
        paths=tuple(zip(gains, delays, [0] * paths, strict=True)),
        tx=(1, 0),
        rx=(1, 0),
        dc=0j,
        lead=rng.uniform(1000, 5000),
        rms=0.15,
    )


def cheap_air(rng: np.random.Generator) -> Air:
    """Every flaw at once, each up to about the size that `experiment=cheap_radio` gives it."""
    tx, rx = (
        (10 ** rng.uniform(-0.15, 0.15), rng.uniform(-8, 8), rng.uniform(-0.1, 0.1))
        for _ in range(2)
    )
    return replace(
        clean_air(rng),
        tx=tx,
        rx=rx,
        backoff_db=rng.uniform(3, 10),
        linewidth=rng.uniform(0, 40),
        leak=0.03 * gaussian(rng, 1)[0],
        dc=0.015 * gaussian(rng, 1)[0],
    )


def false_warnings(options: argparse.Namespace, folder: Path) -> None:
    """Captures of two copies: the clean ones as floats, and the cheap ones in 8 bits."""
    bursts = [afdm.Burst.draw(modulation=name) for name in ("qpsk", "16qam")]
    rows = [["radios", "captures that warn or lose a copy"]]
    for name, draw in (("flawless", clean_air), ("cheap", cheap_air)):
        rng, warned = np.random.default_rng(options.seed), 0
        for trial in range(CAPTURES):
            burst, air = bursts[trial % 2], draw(rng)
            heard = air.record(burst, 2, seed=trial)
            recording = heard if draw is clean_air else write_cu8(heard, folder / "capture.cu8")
            reception = afdm.receive_burst(burst, recording)
            if reception.warnings or len(reception.copies) != 2:
                warned += 1
                print(f"  {air}: {len(reception.copies)} copies, {reception.warnings}")
        rows.append([name, f"{warned} of {CAPTURES}"])
    print(markdown_table(rows))


def receivers(options: argparse.Namespace, folder: Path) -> None:
    """One cheap pair of radios at 18 dB, and then at 25 dB with a packet on every other frame."""
    burst, rng = afdm.Burst.draw(modulation="16qam"), np.random.default_rng(options.seed)
    air = Air(tx=(1.2, 6.0), rx=(0.8, -8.0), backoff_db=8)
    quiet, busy = (replace(air, snr_db=snr_db).record(burst, 16) for snr_db in (18, 25))
    for start in (air.lead + len(burst.samples) * np.arange(16)).astype(int):
        for frame in start + 2 * burst.layout.frame_starts[::2]:
            busy[frame + rng.integers(50, 450) :][:30] += air.rms * gaussian(rng, 30)
    names = ("learned_front_end", "learned_front_end_wide", "learned_robust")
    for heard in (quiet, busy):
        reception = afdm.receive_burst(burst, heard)
        print(as_text(reception))
        file = as_file(reception, folder)
        learned = {name: afdm.load_receiver(name, file) for name in names}
        show(measure(file, classical(file) | learned))


def figure(options: argparse.Namespace, folder: Path) -> None:
    """The report on a capture with a packet, a repeated buffer, a gain step and a gap."""
    burst, rng = afdm.Burst.draw(modulation="16qam"), np.random.default_rng(options.seed)
    heard = Air(tx=(1.05, 2.0), rx=(0.95, -2.0)).record(burst, 10)
    heard[60_000:63_000] += 0.1 * gaussian(rng, 3000)
    heard[150_000:152_048] = heard[147_952:150_000]
    heard[235_000:] *= 0.6
    reception = afdm.receive_burst(burst, np.delete(heard, slice(350_000, 350_100)))
    print(as_text(reception), *reception.warnings, sep="\n")
    save_reception_plot(reception, options.output)


def main() -> None:
    figures = {"false-warnings": false_warnings, "receivers": receivers, "figure": figure}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure_set", choices=figures)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default="docs/figures/over-the-air.png")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "the recording|.*capture.cu8")
    with tempfile.TemporaryDirectory() as folder:
        figures[options.figure_set](options, Path(folder))


if __name__ == "__main__":
    main()
