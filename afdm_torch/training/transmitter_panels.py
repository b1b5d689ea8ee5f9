"""What TensorBoard shows of a transmitter that learns."""

from __future__ import annotations

import math

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from afdm_torch.core.seeding import seeded_generator
from afdm_torch.evaluation.reports.figures import COLOURS
from afdm_torch.evaluation.reports.tensorboard import log_figure
from afdm_torch.link.link import Link
from afdm_torch.phy.constellation import Constellation
from afdm_torch.phy.samples import energy

_SHOWN_SAMPLES = 4096
_LABELLED_POINTS = 64


def log_transmitter(writer: SummaryWriter, step: int, link: Link) -> None:
    """Its single numbers, its power and distortion, its points and its transfer curve."""
    frame_format, fixed = link.frame_format, link.fixed
    for name, weights in frame_format.waveform.named_parameters():
        if weights.numel() == 1:
            writer.add_scalar(f"transmitter/{name}", weights.real, step)
    excess_db = 10 * math.log10(link.mean_power() / fixed.mean_power())
    writer.add_scalar("transmitter/power_over_fixed_db", round(excess_db, 4), step)
    signals = {"fixed": _signals(fixed), "learned": _signals(link)}
    for name, (wanted, sent) in signals.items():
        gain = (wanted.conj() * sent).sum() / energy(wanted).sum()
        ratio = energy(gain * wanted).sum() / energy(sent - gain * wanted).sum().clamp_min(1e-12)
        writer.add_scalar(f"transmitter/signal_to_distortion_db_{name}", 10 * ratio.log10(), step)
    if link.transmitter.predistorters:
        log_figure(writer, "transmitter/transfer", _transfer(signals), step)
    if list(frame_format.constellation.parameters()):
        figure = _points(fixed.frame_format.constellation, frame_format.constellation)
        log_figure(writer, "transmitter/constellation", figure, step)


def _signals(link: Link) -> tuple[Tensor, Tensor]:
    """What the waveform asks for, and what leaves the antenna."""
    frame_format, size = link.frame_format, link.frame_format.size
    drawn = link.draw(max(1, _SHOWN_SAMPLES // size), seeded_generator(0, "probe"))
    wanted = frame_format.waveform.modulate(frame_format.symbols(drawn.bits, drawn.noise.dtype))
    return wanted.flatten().cpu(), link.transmit(drawn)[..., -size:].flatten().cpu()


def _transfer(signals: dict[str, tuple[Tensor, Tensor]]) -> Figure:
    figure = Figure(figsize=(4.6, 2.6), layout="constrained")
    amplitude, phase = figure.subplots(1, 2, sharex=True)
    for colour, (name, (wanted, sent)) in zip(
        (COLOURS[1], COLOURS[3]), signals.items(), strict=True
    ):
        style = {"markersize": 1.5, "alpha": 0.5, "color": colour, "label": name}
        amplitude.plot(wanted.abs(), sent.abs(), ".", **style)
        phase.plot(wanted.abs(), torch.rad2deg((sent * wanted.conj()).angle()), ".", **style)
    amplitude.set(xlabel="wanted amplitude", ylabel="radiated amplitude")
    phase.set(xlabel="wanted amplitude", ylabel="phase error (°)", ylim=(-30, 30))
    amplitude.legend(markerscale=6)
    return figure


def _points(start: Constellation, now: Constellation) -> Figure:
    figure = Figure(figsize=(4.0, 4.2), layout="constrained")
    axes = figure.subplots()
    before, points = start.points().cpu(), now.points().cpu()
    axes.plot(before.real, before.imag, "+", color="0.6", label="start")
    axes.plot(points.real, points.imag, "o", color=COLOURS[3], label="learned")
    for index, point in enumerate(points.tolist() if len(points) <= _LABELLED_POINTS else []):
        label = f"{index:0{now.bits_per_symbol}b}"
        axes.annotate(
            label, (point.real, point.imag), (0, 5), textcoords="offset points", ha="center", size=8
        )
    axes.set(xlabel="I", ylabel="Q", aspect="equal")
    axes.margins(0.12)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
