"""What TensorBoard shows at each validation."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from afdm_torch.core.dotted_keys import flatten
from afdm_torch.core.seeding import seeded_generator
from afdm_torch.core.tensors import map_tensors, slice_frames
from afdm_torch.evaluation.points import Point
from afdm_torch.evaluation.reports.figures import COLOURS, line_style, receiver_styles
from afdm_torch.evaluation.reports.plots import Curve, plot_curves, snr_label
from afdm_torch.evaluation.reports.tensorboard import log_figure
from afdm_torch.evaluation.results import Results
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.link.link import Link
from afdm_torch.link.observation import Frames
from afdm_torch.link.source import Simulation
from afdm_torch.phy.constellation import Constellation
from afdm_torch.phy.samples import energy
from afdm_torch.receivers.antennas import spread
from afdm_torch.receivers.base import Detection, Receiver
from afdm_torch.receivers.iterative.joint import mismatch_of
from afdm_torch.receivers.linear.mmse import MMSE
from afdm_torch.training.data import Batch, FramesDataModule
from afdm_torch.training.validation import baseline_points

_PARAMETERS = ("tx_alpha", "tx_phase_deg", "rx_alpha", "rx_phase_deg")
_SHOWN_FRAMES, _SHOWN_SYMBOLS, _SHOWN_SAMPLES = 256, 6000, 4096
_SHOWN_REMOVALS = 24
_LABELLED_POINTS = 64
# TensorBoard sorts groups and settings by name, and opens with the first two groups and the first
# five settings.
_LOSS, _BER = "1_loss", "2_log10_validation_ber"
_REFERENCES = ("cascade", "ideal")


class Panels(Callback):
    """At each validation: the BER beside the baselines, the constellations and what was learned."""

    def __init__(self) -> None:
        self._logged_step = 0
        self._baselines: list[Point] | None = None
        self._shown: Batch | None = None
        self._references: dict[str, SummaryWriter] = {}

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        step, every = trainer.global_step, trainer.log_every_n_steps  # type: ignore[attr-defined]
        if every and step % every == 0 and step != self._logged_step:
            self._logged_step, loss = step, trainer.callback_metrics.get("train/loss")
            if loss is not None and (logger := _logger(trainer)) is not None:
                logger.experiment.add_scalar(f"{_LOSS}/training", loss, step)

    def on_validation_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, *_: Any
    ) -> None:
        # The first batch at the highest SNR, which comes last.
        if self._shown is None or self._shown.snr_db != batch.snr_db:
            self._shown = batch

    @torch.no_grad()
    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        shown, self._shown = self._shown, None
        data = trainer.datamodule  # type: ignore[attr-defined]
        logger, wanted = _logger(trainer), not trainer.sanity_checking and module.scores.tallies
        if not wanted or logger is None or shown is None or not isinstance(data, FramesDataModule):
            return
        writer, step, points = logger.experiment, trainer.global_step, module.scores.points()
        if self._baselines is None:
            fixed = module.source.fixed()
            self._baselines = baseline_points(fixed, data.validation_batches(fixed))
        _log_best(logger, step, module)
        writer.add_scalar(f"{_LOSS}/validation", module.scores.loss(), step)
        for point in points:
            _log_ber(writer, point, step)
        for point in self._baselines:
            if point.receiver in _REFERENCES:
                _log_ber(self._reference(logger, point.receiver), point, step)
            if point.receiver == "cascade":
                writer.add_scalar(f"val_ber_cascade/{point.snr_db:g}dB", point.ber, step)
        log_figure(writer, "ber_against_snr", _ber_against_snr(self._baselines, points), step)
        frames = slice_frames(shown.frames, 0, _SHOWN_FRAMES)
        detection = module(frames)
        if any(point.receiver == "mmse" for point in self._baselines):
            figure = _constellations(module.receiver, frames, detection, points[-1].snr_db)
            log_figure(writer, "constellations", figure, step)
        if detection.removed is not None:
            log_figure(writer, "removed_interference", _removed(detection.removed), step)
        if detection.tx is not None and detection.rx is not None:
            truth = partial(self._reference, logger, "truth")
            _log_imbalance(writer, truth, step, _parameters(detection.tx, detection.rx), frames)
        if isinstance(module.source, Simulation) and module.source.transmitter is not None:
            _log_transmitter(writer, step, module.source.link)
        for one in (writer, *self._references.values()):
            one.flush()

    def teardown(self, trainer: Trainer, module: Any, stage: str) -> None:
        while self._references:
            self._references.popitem()[1].close()

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self.teardown(trainer, module, "fit")

    def _reference(self, logger: TensorBoardLogger, name: str) -> SummaryWriter:
        """A run of its own, since that is what gives a curve a colour and a name."""
        if name not in self._references:
            self._references[name] = SummaryWriter(f"{logger.log_dir}/{name}")
        return self._references[name]


def _logger(trainer: Trainer) -> TensorBoardLogger | None:
    loggers = trainer.loggers if trainer.is_global_zero else []
    return next((one for one in loggers if isinstance(one, TensorBoardLogger)), None)


def _log_ber(writer: SummaryWriter, point: Point, step: int) -> None:
    if point.ber:
        writer.add_scalar(f"{_BER}/{point.snr_db:g}dB", math.log10(point.ber), step)


def _log_best(logger: TensorBoardLogger, step: int, module: Any) -> None:
    """The settings go in with the first scores, since HParams wants its metrics named."""
    scores = {f"best/val_{name}": score for name, score in module.best.items()}
    if logger.hparams:
        logger.log_metrics(scores, step)
        return
    stored, recipe, optimizers = module.checkpoint(), vars(module.recipe), module.trainer.optimizers
    leading = {
        "model": stored.model,
        # The optimiser's own, where it was given one.
        "learning_rate": optimizers[0].defaults.get("lr") if optimizers else None,
        "batch_size": recipe["batch_size"],
        "steps": stored.training.get("steps"),
        "seed": module.trainer.datamodule.seed,
    }
    others = flatten(stored.arguments) | recipe | flatten(stored.link)
    settings = {f"{place}_{key}": value for place, (key, value) in enumerate(leading.items(), 1)}
    settings |= {key: value for key, value in others.items() if key not in leading}
    given = {key: value for key, value in settings.items() if value is not None}
    logger.log_hyperparams(given, scores, step=step)


def _ber_against_snr(baselines: list[Point], learned: list[Point]) -> Figure:
    """Small enough to read as a thumbnail. The learned curve is red and unbroken."""
    known = Results(baselines)
    drawn = [learned, *map(known.curve, known.receivers)]
    styles = [line_style(5, 0), *receiver_styles([[name] for name in known.receivers])]
    curves = [
        Curve(points[0].receiver, [point.snr_db for point in points], points, style)
        for points, style in zip(drawn, styles, strict=True)
    ]
    return plot_curves(curves, "ber", snr_label(ebn0=False), size="column")


def _constellations(receiver: Receiver, frames: Frames, detection: Detection, snr: float) -> Figure:
    frame_format = receiver.frame_format
    before = MMSE(frame_format).detect(frames.observation).symbols
    after, title = detection.symbols, "After compensation"
    if after is None:
        after, title = frame_format.soft_symbols(detection.llrs).mean, "After: soft decisions"
    figure = Figure(figsize=(4.6, 2.9), layout="constrained")
    figure.suptitle(f"Symbols at {snr:g} dB")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, symbols, name in zip(panels, (before, after), ("Before: MMSE", title), strict=True):
        assert symbols is not None
        shown = frame_format.bare(symbols).flatten()[:_SHOWN_SYMBOLS].cpu()
        axes.plot(shown.real, shown.imag, ".", markersize=1.5, alpha=0.4, color=COLOURS[3])
        points = frame_format.constellation.points().cpu()
        axes.plot(points.real, points.imag, "+", color=COLOURS[5])
        axes.set(title=name, xlim=(-1.8, 1.8), ylim=(-1.8, 1.8), aspect="equal", xlabel="I")
    panels[0].set_ylabel("Q")
    return figure


def _removed(removed: Tensor) -> Figure:
    """What the suppressor took out of the first frames, in time and in frequency."""
    removed = removed.flatten(0, -2)[:_SHOWN_REMOVALS].cpu()
    size = removed.shape[-1]
    spectra = torch.fft.fftshift(torch.fft.fft(removed, norm="ortho"), -1)
    figure = Figure(figsize=(4.6, 3.4), layout="constrained")
    figure.suptitle("Removed as interference")
    panels = figure.subplots(1, 2, sharey=True)
    views = (removed, "sample", (0, size)), (spectra, "cycles per sample", (-0.5, 0.5))
    for axes, (values, label, ends) in zip(panels, views, strict=True):
        levels, extent = 20 * values.abs().clamp_min(1e-9).log10(), (*ends, len(values), 0)
        image = axes.imshow(
            levels, vmin=-35, vmax=10, extent=extent, aspect="auto", interpolation="nearest"
        )
        axes.set_xlabel(label)
    panels[0].set_ylabel("frame")
    figure.colorbar(image, ax=panels, label="dB from the wanted signal")
    return figure


def _log_imbalance(
    writer: SummaryWriter,
    truth: Callable[[], SummaryWriter],
    step: int,
    learned: Tensor,
    frames: Frames,
) -> None:
    tx, rx = frames.observation.tx, frames.observation.rx
    true = None if tx is None or rx is None else _parameters(tx, rx)
    for index, name in enumerate(_PARAMETERS):
        writer.add_scalar(f"imbalance/{name}", learned[..., index].mean(), step)
        if true is not None:
            error = (learned - true)[..., index].square().mean().sqrt()
            truth().add_scalar(f"imbalance/{name}", true[..., index].mean(), step)
            writer.add_scalar(f"imbalance_true/{name}", true[..., index].mean(), step)
            writer.add_scalar(f"imbalance_rms_error/{name}", error, step)
    if true is None:
        return
    figure = Figure(figsize=(4.6, 4.2), layout="constrained")
    columns = zip(true.unbind(-1), learned.expand_as(true).unbind(-1), strict=True)
    for axes, name, (x, y) in zip(figure.subplots(2, 2).flat, _PARAMETERS, columns, strict=True):
        reach = 1.2 * max(x.abs().max().item(), y.abs().max().item(), 0.01)
        axes.axline((0, 0), slope=1, color="0.7", linewidth=1)
        axes.plot(x, y, ".", color=COLOURS[3])
        axes.set(
            title=name, xlabel="true", ylabel="learned", xlim=(-reach, reach), ylim=(-reach, reach)
        )
    log_figure(writer, "imbalance_learned_against_true", figure, step)


def _parameters(tx: IQImbalance, rx: IQImbalance) -> Tensor:
    """α and θ in degrees at both ends, from a mismatch of α and −θ/2; a row for each antenna."""
    if tx.direct.ndim == 3:
        tx = spread(tx, rx.direct.shape[1])
        tx, rx = map_tensors(lambda part: part.flatten(0, 1), (tx, rx))
    return mismatch_of(tx, rx).cpu() * torch.tensor([1, math.degrees(-2)] * 2)


def _log_transmitter(writer: SummaryWriter, step: int, link: Link) -> None:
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
    sent = link.transmit(drawn)[..., -size:] * math.sqrt(link.antennas.tx)
    return wanted.flatten().cpu(), sent.flatten().cpu()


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
