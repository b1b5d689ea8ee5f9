"""An evaluation's results as TensorBoard events."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from afdm_torch.evaluation.points import Point, labels_of

# TensorBoard sorts groups by name, and its steps are integers.
_CURVES, _STEPS_PER_DB = "3_evaluation/log10 BER against SNR in 0.01 dB", 100
_IMAGE_PIXELS = 700  # twice a thumbnail's width


def log_figure(writer: SummaryWriter, tag: str, figure: Figure, step: int) -> None:
    """Like `add_figure`, without pyplot and the window system that it would look for."""
    figure.set_dpi(_IMAGE_PIXELS / figure.get_figwidth())
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")


def log_results(
    folder: Path, points: Sequence[Point], figures: Mapping[str, Figure], table: str
) -> None:
    """Replace an earlier evaluation's events with these.

    Each receiver is a run of its own, since that is what gives a curve a colour and a name.
    """
    for stale in list(folder.rglob("events.out.tfevents.*.results")):
        with suppress(PermissionError):  # On Windows, while TensorBoard reads it.
            stale.unlink()
            if not any(stale.parent.iterdir()):
                stale.parent.rmdir()
    for index, (name, label) in enumerate(labels_of(points).items(), 1):
        run = f"{index}_" + re.sub(r"[^\w.-]+", "_", label)[-60:]
        with SummaryWriter(str(folder / run), filename_suffix=".results") as writer:
            for point in points:
                if point.receiver == name and point.ber:
                    step = round(point.snr_db * _STEPS_PER_DB)
                    writer.add_scalar(_CURVES, math.log10(point.ber), step)
    with SummaryWriter(str(folder), filename_suffix=".results") as writer:
        for name, figure in figures.items():
            log_figure(writer, name, figure, 0)
        writer.add_text("results", table, 0)
