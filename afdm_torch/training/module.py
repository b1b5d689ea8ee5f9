"""The LightningModule that trains any receiver, and its transmitter with it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from afdm_torch.core.errors import InputError, check_kind, under_key
from afdm_torch.core.tensors import device_of, keep_freed_memory
from afdm_torch.learned.checkpoints import Checkpoint
from afdm_torch.learned.models import checkpoint_of, training_source
from afdm_torch.link.link import Link
from afdm_torch.link.observation import Frames
from afdm_torch.link.source import FrameSource, Simulation
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.base import Detection, Receiver, TrainedOn, uncompiled
from afdm_torch.receivers.matching import twin_for
from afdm_torch.receivers.sequences import detect_frames
from afdm_torch.training.data import Batch, FramesDataModule
from afdm_torch.training.losses import BitwiseCrossEntropy, Loss
from afdm_torch.training.recipe import Recipe
from afdm_torch.training.schedules import (
    SCHEDULER_EXAMPLE,
    SchedulerFactory,
    schedule_config,
    takes_length,
    warm_cosine,
)
from afdm_torch.training.validation import Scores

OptimizerFactory = Callable[[list[nn.Parameter]], Optimizer]
_EXAMPLES = {
    "loss": "lambda detection, frames: ...",
    "optimizer": "partial(torch.optim.SGD, lr=0.1)",
    "scheduler": SCHEDULER_EXAMPLE,
}


class ReceiverModule(LightningModule):
    """Trains `receiver` on the batches of a `FramesDataModule`, under any `Trainer`.

    The parameters of the link's waveform, constellation and pre-distorters train too, at the power
    of the fixed transmitter. Those of its channel and its other impairments stay.

    It logs `train/loss`, `train/ber`, `val/loss`, `val/ber` and `val_ber/<SNR>dB`. Every checkpoint
    that Lightning saves of it is one for `load_receiver` too.

    Args:
        receiver: The one to train, in place.
        link: A `Link` or a `FrameFile`.
        recipe: The settings of the default loss, optimiser and schedule; by default `Recipe()`.
        loss: `loss(detection, frames)` returns one number; by default `BitwiseCrossEntropy`.
        optimizer: `optimizer(parameters)` is by default Adam at the recipe's rate.
        scheduler: `scheduler(optimizer)` returns a schedule over steps, or Lightning's dict for
            one; by default `warm_cosine`. If it has a parameter `total_steps`, it gets the run's
            length.
        name: What the checkpoints call a receiver of your own; by default its class name.

    >>> from afdm_torch import LearnedCascade
    >>> ReceiverModule(LearnedCascade(Link().frame_format), Link()).checkpoint().model
    'learned_cascade'
    """

    def __init__(
        self,
        receiver: Receiver,
        link: Link | FrameSource,
        recipe: Recipe | None = None,
        *,
        loss: Loss | None = None,
        optimizer: OptimizerFactory | None = None,
        scheduler: SchedulerFactory | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__()
        recipe = check_kind("recipe", recipe or Recipe(), Recipe, "Recipe()")
        with under_key("model"):
            self.source = training_source(receiver, link)
        self.receiver, self.recipe, self.model_name = receiver, recipe, name
        transmitter = self.source.transmitter
        self.predistorters = transmitter.predistorters if transmitter else nn.ModuleList()
        if not any(weights.requires_grad for weights in self.parameters()):
            raise InputError(
                f"neither {type(receiver).__name__} nor the transmitter has trainable parameters",
                "model",
            )
        for key, factory in {"loss": loss, "optimizer": optimizer, "scheduler": scheduler}.items():
            if factory is not None and not callable(factory):
                raise InputError(
                    f"must be a function, as in {_EXAMPLES[key]}; got a {type(factory).__name__}",
                    key,
                )
        default_loss = BitwiseCrossEntropy(
            recipe.snr_emphasis, recipe.imbalance_weight, recipe.snr_db, recipe.knee
        )
        self.loss = default_loss if loss is None else loss
        self.make_optimizer = optimizer or partial(
            torch.optim.Adam, lr=recipe.learning_rate, foreach=True
        )
        self.make_scheduler = scheduler or warm_cosine
        if transmitter is not None and isinstance(self.source, Simulation):
            self.source.link.hold_power()
        self.snr_range = self.source.snr_points() or recipe.snr_range()
        self.trained_on = TrainedOn(
            (min(self.snr_range), max(self.snr_range)),
            self.source.describe().get("data"),
            transmitter,
        )
        self._twins: dict[FrameFormat, Receiver] = {}
        self._homes: list[tuple[nn.Module, torch.device]] = []
        self.about: dict[str, Any] = {}
        """Plain values that go into every checkpoint, under `training`."""
        self.best = {"loss": math.inf, "ber": math.nan}
        self.scores = Scores(name or type(receiver).__name__, receiver, self.source)
        """The counts of the latest validation."""

    def forward(self, frames: Frames, frame_format: FrameFormat | None = None) -> Detection:
        """Hand the receiver what it may know of the frames, which may be of another format."""
        receiver = self.receiver
        if frame_format is not None:
            if frame_format not in self._twins:
                self._twins[frame_format] = twin_for(receiver, frame_format)
            receiver = self._twins[frame_format]
        return detect_frames(receiver, frames)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        frames = batch.frames
        detection = self(frames, batch.frame_format)
        loss = self.loss(detection, frames)
        if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.is_floating_point():
            raise InputError("must return one real number as a tensor, such as a mean", "loss")
        if not loss.requires_grad:
            raise InputError("depends on none of the weights that are trained", "loss")
        self._stop_unless(bool(loss.isfinite()), "the loss")
        ber = ((detection.llrs > 0) != frames.bits).float().mean()
        rate = self.trainer.optimizers[0].param_groups[0]["lr"]
        self.log("train/loss", loss, prog_bar=True, batch_size=len(frames.bits))
        self.log_dict({"train/ber": ber, "train/learning_rate": rate}, batch_size=len(frames.bits))
        return loss

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.scores.add(batch)

    def configure_optimizers(self) -> Any:
        optimizer, length = optimizer_of(self), self.recipe.decay_steps
        if takes_length(self.make_scheduler):
            length = length or _planned_steps(self.trainer)
        batches = getattr(self.trainer.datamodule, "epoch_batches", 1)  # type: ignore[attr-defined]
        schedule = schedule_config(self.make_scheduler, optimizer, length, batches)
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def configure_callbacks(self) -> list[Callback]:
        from afdm_torch.training.panels import Panels

        return [Panels()]

    def checkpoint(self) -> Checkpoint:
        """The receiver and the transmitter as they are now, with `about` and the best scores."""
        training = self.about | {"step": self.global_step, "best": self.best}
        return checkpoint_of(self.receiver, self.source, self.model_name, self.snr_range, training)

    def setup(self, stage: str) -> None:
        parts = [
            self.receiver,
            *([self.source.link] if isinstance(self.source, Simulation) else []),
        ]
        self._homes = [(part, getattr(part, "device", None) or device_of(part)) for part in parts]

    def teardown(self, stage: str) -> None:
        # Lightning leaves its module on the CPU, and knows nothing of the link.
        for part, home in self._homes:
            part.to(home)

    def on_fit_start(self) -> None:
        keep_freed_memory()
        uncompiled(self.receiver).trained_on = self.trained_on
        self.scores.name = self.checkpoint().model
        if self.source.transmitter is None or not isinstance(self.source, Simulation):
            return
        self.source.link.to(self.device, next(self.parameters()).dtype.to_real())
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(data, FramesDataModule):
            data.source = self.source

    def on_train_start(self) -> None:
        # A longer run stretches the schedule, which the restored rate does not know yet.
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(schedule := config.scheduler, LambdaLR):
                rates = zip(schedule.base_lrs, schedule.lr_lambdas, strict=True)
                for group, (peak, share) in zip(
                    schedule.optimizer.param_groups, rates, strict=True
                ):
                    group["lr"] = peak * share(schedule.last_epoch)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if getattr(batch, "seed", None) is not None:
            torch.manual_seed(batch.seed)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        gradients = {
            name: one.grad for name, one in self.named_parameters() if one.grad is not None
        }
        is_scaled = getattr(self.trainer.precision_plugin, "scaler", None)  # It skips such steps.
        if not is_scaled and not nn.utils.get_total_norm(gradients.values(), math.inf).isfinite():
            name = next(name for name, one in gradients.items() if not one.isfinite().all())
            raise InputError(
                f"training stopped at step {self.global_step}: the loss is finite, but the "
                f"gradient of {name} is NaN or infinite. Any earlier checkpoints are kept. Look "
                "for a root, a logarithm or a division at 0; trainer.detect_anomaly=true names it"
            )

    def on_validation_epoch_start(self) -> None:
        self._check_weights()
        with under_key("waveform"):
            self.source.frame_format.waveform.check()
        self.scores.tallies.clear()

    def on_validation_epoch_end(self) -> None:
        if not self.scores.tallies or self.trainer.sanity_checking:
            return
        loss, ber = self.scores.loss(), self.scores.ber()
        if loss < self.best["loss"]:
            self.best = {"loss": loss, "ber": ber}
        self.log("val/loss", loss, prog_bar=True, batch_size=1, sync_dist=True)
        rates = {f"val_ber/{point.snr_db:g}dB": point.ber or 0.0 for point in self.scores.points()}
        self.log_dict(
            rates | {"val/ber": ber, "step": float(self.global_step)}, batch_size=1, sync_dist=True
        )

    def on_train_epoch_end(self) -> None:
        self._check_weights()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.checkpoint().record(), best=self.best)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best = checkpoint.get("best", self.best)
        if "loops" in checkpoint:
            _begin_next_epoch(checkpoint["loops"]["fit_loop"])

    def _check_weights(self) -> None:
        self._stop_unless(all(one.isfinite().all() for one in self.parameters()), "a weight")

    def _stop_unless(self, finite: bool, what: str) -> None:
        if not self.trainer.strategy.reduce_boolean_decision(finite):
            raise InputError(
                f"training stopped at step {self.global_step}: {what} is NaN or infinite. Any "
                "earlier checkpoints are kept. A lower recipe.learning_rate may help"
            )


def optimizer_of(module: ReceiverModule) -> Optimizer:
    """A new one, for all the weights."""
    with under_key("optimizer"):
        optimizer = module.make_optimizer(list(module.parameters()))
    return check_kind("optimizer", optimizer, Optimizer, _EXAMPLES["optimizer"])


def _planned_steps(trainer: Trainer) -> int | None:
    """The steps until `max_steps` or `max_epochs`; None for a run that only time can end."""
    if trainer.max_epochs == -1 or trainer.max_epochs is None:
        return trainer.max_steps if trainer.max_steps != -1 else None
    return int(trainer.estimated_stepping_batches)


def _begin_next_epoch(loops: dict[str, Any]) -> None:
    """Make a checkpoint from an epoch's end say where the next batch lies.

    With `max_steps` set, Lightning would otherwise end that epoch a second time: without batches,
    so that `max_epochs` comes one early, and without metrics, on which `EarlyStopping` fails.
    """
    epochs, batches = loops["epoch_progress"], loops["epoch_loop.batch_progress"]
    if epochs["total"]["processed"] == epochs["total"]["completed"]:
        return
    was_whole = batches["is_last_batch"]
    for counts in (epochs["total"], epochs["current"]):
        done = counts["started"] - (not was_whole)
        counts.update(processed=done, completed=done)
    if was_whole:
        batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)
