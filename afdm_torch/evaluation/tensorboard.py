"""An evaluation's results as TensorBoard events."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from afdm_torch.evaluation.results import Results

# TensorBoard's steps are integers.
_STEPS_PER_DB = 100


def log_figure(writer: SummaryWriter, tag: str, figure: Figure, step: int) -> None:
    """Like `add_figure`, without pyplot and the window system that it would look for."""
    figure.set_dpi(120)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")


def log_results(folder: Path, results: Results, figures: Mapping[str, Figure], table: str) -> None:
    """Replace an earlier evaluation's events with these."""
    for stale in folder.glob("events.out.tfevents.*.results"):
        stale.unlink()
    with SummaryWriter(str(folder), filename_suffix=".results") as writer:
        for point in results.points:
            if point.ber:
                tag = f"log10 BER against SNR in 0.01 dB/{point.receiver}"
                writer.add_scalar(tag, math.log10(point.ber), round(point.snr_db * _STEPS_PER_DB))
        for name, figure in figures.items():
            log_figure(writer, name, figure, 0)
        writer.add_text("results", table, 0)
