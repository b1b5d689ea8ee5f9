"""A run's folder: its two checkpoints, and whether a run may go on from them."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint as CheckpointCallback
from lightning.pytorch.callbacks import EarlyStopping, Timer
from lightning.pytorch.callbacks.early_stopping import EarlyStoppingReason

from afdm_torch.core.describing import differences
from afdm_torch.core.errors import InputError, under_key
from afdm_torch.core.tensors import cast, evaluation_mode
from afdm_torch.evaluation.fingerprints import (
    UNSEEN_CHANGE,
    Fingerprint,
    Probed,
    differ,
    receiver_fingerprint,
)
from afdm_torch.learned.checkpoints import (
    FORMAT_KEY,
    Checkpoint,
    load_weights,
    read_checkpoint,
    write_checkpoint,
)
from afdm_torch.link.observation import Frames
from afdm_torch.receivers.base import uncompiled
from afdm_torch.training.module import ReceiverModule
from afdm_torch.training.settings import RunSettings

_FINGERPRINT = "receiver_fingerprint"


class RunFolder(CheckpointCallback):
    """Keeps `best.ckpt`, which holds weights only, and `last.ckpt`, from which a run resumes.

    `ModelCheckpoint` would forget its best score when the folder moves.
    """

    def __init__(self, folder: Path) -> None:
        self.best, self.last = folder / "best.ckpt", folder / "last.ckpt"
        self._stretch: Callable[[dict[str, Any]], None] | None = None

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True  # which has Lightning validate a part of an epoch too

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.sanity_checking or not module.scores.tallies:
            return
        if module.scores.loss() <= module.best["loss"]:
            self._save_best(trainer, module)
        if trainer.is_global_zero and trainer.progress_bar_callback is None:
            rates = (f"{one.ber:.2e} at {one.snr_db:g} dB" for one in module.scores.points())
            print(f"step {trainer.global_step}: validation BER {', '.join(rates)}", flush=True)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if module.best["loss"] == math.inf:  # validation is off, or has not come round yet
            self._save_best(trainer, module)
        trainer.save_checkpoint(self.last, weights_only=False)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint[_FINGERPRINT] = _fingerprint(module)

    def on_load_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        states = checkpoint["callbacks"]
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, Timer):
                states.pop(callback.state_key, None)  # each call has the whole of `max_time`
            elif isinstance(callback, EarlyStopping) and callback.state_key in states:
                going_on = EarlyStoppingReason.NOT_STOPPED.value
                states[callback.state_key].update(
                    patience=callback.patience, stopping_reason=going_on
                )
        if checkpoint[FORMAT_KEY]["version"] == 1:
            data = trainer.datamodule  # type: ignore[attr-defined]
            _from_version_1(checkpoint, data.epoch_batches, module.recipe.learning_rate)
        if self._stretch is not None:
            self._stretch(checkpoint)

    def stored_run(self, trainer: Trainer, settings: RunSettings) -> Checkpoint | None:
        """The checkpoint to go on from, if there is one. Another run's checkpoints are refused."""
        existing = next((path for path in (self.last, self.best) if path.exists()), None)
        if existing is None:
            return None
        with under_key("output_dir"):
            stored, wanted = read_checkpoint(existing), settings.module.checkpoint()
            state = self.lightning_state() if existing == self.last else {}
            (schedule, *_) = state.get("lr_schedulers") or [{}]
            kept, is_stretched = settings.to_keep(stored.training, schedule)
            self._stretch = settings.stretch if is_stretched else None
            changes = differences(_identity(stored) | kept, _identity(wanted) | settings.values)
            if differ(stored.training.get("fingerprint"), wanted.training["fingerprint"]):
                changes = changes or f"the link gives other samples; {UNSEEN_CHANGE}"
            if not changes and _receiver_differs(trainer, settings.module, state):
                changes = f"the stored weights give other LLRs; {UNSEEN_CHANGE}"
            if changes:
                raise InputError(
                    f"{existing.parent} holds a different run ({changes}); choose another folder"
                )
            if existing == self.last:
                return stored
            if stored.training.get("step", math.inf) >= (stored.training.get("steps") or math.inf):
                raise InputError(
                    f"{existing} would be overwritten, as there is no last.ckpt to resume"
                )
        return None

    def lightning_state(self) -> dict[str, Any]:
        """All that `last.ckpt` holds."""
        return torch.load(self.last, map_location="cpu", weights_only=True)

    def stopped_early(self, trainer: Trainer) -> bool:
        """Whether one of the trainer's `EarlyStopping`s ended the stored run, and would again."""
        states = self.lightning_state()["callbacks"]
        reasons = EarlyStoppingReason
        return any(
            state["wait_count"] >= callback.patience
            if reason == reasons.PATIENCE_EXHAUSTED
            else reason != reasons.NOT_STOPPED
            for callback in trainer.early_stopping_callbacks
            if (state := states.get(callback.state_key))
            for reason in [reasons(state["stopping_reason"])]
        )

    def _save_best(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            write_checkpoint(self.best, module.checkpoint().record())


def _identity(checkpoint: Checkpoint) -> dict[str, Any]:
    transmitter = checkpoint.transmitter
    parts = {
        "model": {"name": checkpoint.model} | checkpoint.arguments,
        "predistorters": transmitter.get("predistorters", []),
        "transmitter": sorted(transmitter.get("weights", [])),
    }
    return parts | checkpoint.link


class _Placed(Probed):
    """A module's probe, where its weights are and in their precision."""

    def __init__(self, module: ReceiverModule) -> None:
        super().__init__(module.source.fixed())
        self._like = next(module.parameters())

    def probe(self) -> Frames:
        return cast(super().probe(), self._like.dtype.to_real(), self._like.device)


def _fingerprint(module: ReceiverModule) -> Fingerprint:
    receiver = uncompiled(module.receiver)
    with evaluation_mode(receiver):
        return receiver_fingerprint(module.scores.name, receiver, _Placed(module))


def _receiver_differs(trainer: Trainer, module: ReceiverModule, state: dict[str, Any]) -> bool:
    """Whether the stored weights now do something else than they did. Earlier runs cannot tell."""
    if state.get(_FINGERPRINT) is None:
        return False
    trainer.precision_plugin.convert_module(module)
    own = copy.deepcopy(module.state_dict())
    try:
        load_weights(module, state["state_dict"], "the stored run")
        return differ(state[_FINGERPRINT], _fingerprint(module))
    finally:
        module.load_state_dict(own)


def _from_version_1(checkpoint: dict[str, Any], epoch_batches: int, learning_rate: float) -> None:
    """Version 1 set the rate itself, cut its last epoch short and counted some epochs twice."""
    checkpoint["lr_schedulers"] = [
        {"base_lrs": [learning_rate], "last_epoch": checkpoint["global_step"], "lr_lambdas": [None]}
    ]
    loops = checkpoint["loops"]["fit_loop"]
    batches = loops["epoch_loop.batch_progress"]
    done, rest = divmod(batches["total"]["completed"], epoch_batches)
    batches.update(current=dict.fromkeys(batches["current"], rest), is_last_batch=False)
    for counts in loops["epoch_progress"].values():
        begun = done + bool(rest)
        counts.update(ready=begun, started=begun, processed=done, completed=done)
