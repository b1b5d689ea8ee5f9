"""Building Lightning's Trainer from users' arguments."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins import CheckpointIO, TorchCheckpointIO
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from afdm_torch.core.errors import InputError, check_argument, check_integer, check_kind
from afdm_torch.learned.checkpoints import write_checkpoint
from afdm_torch.training.data import EPOCH_BATCHES
from afdm_torch.training.folder import RunFolder
from afdm_torch.training.ranks import arrange_ranks
from afdm_torch.training.stopping import PromptStop

_DEFAULTS: dict[str, Any] = {
    "max_steps": 1000,
    "max_epochs": -1,
    "accelerator": "cpu",
    "devices": 1,
    "gradient_clip_val": 1.0,
    "log_every_n_steps": 10,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "inference_mode": False,
}
_MAX_COUNT = 10**9


class _AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_checkpoint(Path(path), checkpoint)


def build_trainer(
    arguments: Mapping[str, Any], files: RunFolder
) -> tuple[Trainer, int | None, int]:
    """Return the trainer, the run's number of steps if it has an end, and an epoch's batches."""
    allowed = [name for name in inspect.signature(Trainer.__init__).parameters if name != "self"]
    for name in arguments:
        check_argument(name, allowed)
    given = {k: v for k, v in arguments.items() if v is not None or k == "gradient_clip_val"}
    settings, folder = _DEFAULTS | given, files.last.parent
    if str(settings.get("precision", 32)) not in ("32", "32-true", "64", "64-true"):
        raise InputError(
            f"{settings['precision']} cannot hold complex signals; use 32-true or 64-true",
            "precision",
        )
    is_double = str(settings.get("precision")).startswith("64")
    if is_double and settings["accelerator"] == "auto" and MPSAccelerator.is_available():
        warnings.warn("mps has no double precision, so this trains on the CPU", stacklevel=4)
        settings["accelerator"] = "cpu"
    steps, epoch_batches = _length(settings)
    callbacks = _listed(settings.pop("callbacks", []))
    for callback in callbacks:
        check_kind("callbacks", callback, Callback, "EarlyStopping('val/loss'), or its _target_")
        if isinstance(callback, ModelCheckpoint) and callback.dirpath is None:
            callback.dirpath = str(folder.resolve() / "checkpoints")
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if settings.setdefault("enable_progress_bar", has_bar or sys.stdout.isatty()) and not has_bar:
        callbacks.append(TQDMProgressBar())
    if settings.get("logger", True) is True:
        settings["logger"] = TensorBoardLogger(folder, "", "tensorboard", default_hp_metric=False)
    elif settings["logger"] is not False:
        example = "CSVLogger('logs'), or its _target_"
        settings["logger"] = [
            check_kind("logger", one, Logger, example) for one in _listed(settings["logger"])
        ]
    plugins = _listed(settings.pop("plugins", []))
    ours = {CheckpointIO: [_AtomicCheckpointIO()], ClusterEnvironment: arrange_ranks(settings)}
    given_plugins = [*plugins, getattr(settings.get("strategy"), "cluster_environment", None)]
    for kind, defaults in ours.items():
        if not any(isinstance(plugin, kind) for plugin in given_plugins):
            plugins += defaults
    settings.setdefault("default_root_dir", folder)
    settings["enable_checkpointing"] = True  # the folder's two files are kept in any case
    try:
        trainer = Trainer(**settings, callbacks=[*callbacks, PromptStop(), files], plugins=plugins)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(str(error)) from None
    return trainer, steps, epoch_batches


def _listed(value: Any) -> list[Any]:
    """One, a list, or a mapping by name, as Hydra's configs often have it."""
    if isinstance(value, Mapping):
        return [one for one in value.values() if one is not None]
    return list(value) if isinstance(value, list | tuple) else [value]


def _length(settings: dict[str, Any]) -> tuple[int | None, int]:
    """Frames never run out, so an epoch is as many batches as lie between two validations."""
    counts = []
    for name in ("val_check_interval", "limit_train_batches"):
        value = settings.pop(name, 1.0)
        if isinstance(value, float) and 0 < value < 1:
            raise InputError("cannot be a share, as frames never run out; count batches", name)
        # To Lightning, 1.0 is the whole epoch and 1 is one batch.
        if not (isinstance(value, float) and value == 1) and value != -1:
            counts.append(check_integer(name, value, 1, _MAX_COUNT))
    name = "accumulate_grad_batches"
    per_step = settings[name] = check_integer(name, settings.get(name, 1), 1, _MAX_COUNT)
    epoch_steps = -(-min(counts, default=EPOCH_BATCHES) // per_step)
    ends = []
    for name, steps in {"max_steps": 1, "max_epochs": epoch_steps}.items():
        if settings[name] != -1:
            settings[name] = check_integer(name, settings[name], 1, _MAX_COUNT)
            ends.append(settings[name] * steps)
    if len(ends) == 2 and ends[0] < ends[1]:
        warnings.warn(
            f"max_steps={ends[0]} ends the run ahead of max_epochs; raise it, or set it to -1",
            stacklevel=5,
        )
    return min(ends, default=None), epoch_steps * per_step
