"""Map learned_unfolded's BER over the imbalance, and its distance from vamp, which is told it."""

import argparse
import itertools
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

import afdm_torch as afdm
from afdm_torch.evaluation.reports.figures import save_figure

SNR_DB = 15.0
AMPLITUDES_DB = (-1.5, -0.75, 0.0, 0.75, 1.5)
STOP = afdm.StopRule(max_frames=12_288, precision=0)


def measure(tx: afdm.Mixer, rx: afdm.Mixer) -> tuple[float, float, float]:
    """The BER of cascade and of learned_unfolded, and the dB that the latter is behind vamp."""
    link = afdm.Link(radios=afdm.Radios(tx, rx))
    receivers = {
        "cascade": afdm.Cascade(link.frame_format),
        "learned": afdm.load_receiver("learned_unfolded", link),
    }
    cascade, learned = afdm.evaluate(link, receivers, SNR_DB, stop=STOP).points
    told = {"vamp": afdm.VAMP(link.frame_format)}
    earlier, level = afdm.evaluate(link, told, [SNR_DB - 2, SNR_DB], stop=STOP).points
    slope = np.log(earlier.ber / level.ber) / 2
    return cascade.ber, learned.ber, np.log(learned.ber / level.ber) / slope


def draw(grid: np.ndarray) -> Figure:
    figure = Figure(figsize=(10.5, 3.7), layout="constrained")
    rates = LogNorm(grid[..., :2].min(), grid[..., :2].max())
    panels = [
        (f"cascade (told): BER × 1,000 at {SNR_DB:g} dB", rates, 1e3, ".1f"),
        ("learned_unfolded (not told): the same", rates, 1e3, ".2f"),
        ("learned_unfolded behind vamp (dB)", Normalize(0, 1), 1, ".2f"),
    ]
    for index, axes in enumerate(figure.subplots(1, 3, sharey=True)):
        title, norm, factor, style = panels[index]
        axes.imshow(grid[..., index], norm=norm, cmap="Blues", origin="lower", aspect="auto")
        for (row, column), value in np.ndenumerate(grid[..., index]):
            colour = "white" if norm(value) > 0.6 else "black"
            axes.text(column, row, f"{value * factor:{style}}", ha="center", va="center", c=colour)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_ticks(range(len(AMPLITUDES_DB)), [f"{a:g}" for a in AMPLITUDES_DB])
        axes.set_xlabel("Tx amplitude imbalance (dB)")
        axes.set_title(title, fontsize=10)
    figure.axes[0].set_ylabel("Rx amplitude imbalance (dB)")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output-dir", type=Path, default=Path("runs/imbalance_map"))
    folder = parser.parse_args().output_dir
    folder.mkdir(parents=True, exist_ok=True)
    grid = [
        [measure(afdm.Mixer(tx), afdm.Mixer(rx)) for tx in AMPLITUDES_DB] for rx in AMPLITUDES_DB
    ]
    save_figure(draw(np.array(grid)), folder / "imbalance_map.png")

    corners = [afdm.Mixer(*corner) for corner in itertools.product((-1.5, 1.5), (-5, 5))]
    gaps = [measure(tx, rx)[2] for tx, rx in itertools.product(corners, repeat=2)]
    print(f"At the 16 corners of ±1.5 dB, ±5°: {min(gaps):.2f} to {max(gaps):.2f} dB behind vamp")


if __name__ == "__main__":
    main()
