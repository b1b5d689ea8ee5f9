"""Building Lightning's Trainer from users' arguments."""

from __future__ import annotations

import inspect
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from afdm_torch.errors import InputError, check_choice, check_integer
from afdm_torch.learned.checkpoints import write_checkpoint

_DEFAULTS: dict[str, Any] = {
    "max_steps": 1000,
    "val_check_interval": 250,
    "accelerator": "cpu",
    "devices": 1,
    "gradient_clip_val": 1.0,
    "log_every_n_steps": 10,
    "enable_model_summary": False,
}
# The checkpoints and the data stream rely on these.
_FIXED: dict[str, Any] = {
    "enable_checkpointing": False,
    "num_sanity_val_steps": 0,
    "reload_dataloaders_every_n_epochs": 1,
    "use_distributed_sampler": False,
    "inference_mode": False,
}
_MAX_STEPS = 10**9


class _AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        write_checkpoint(Path(path), checkpoint)


def launched_rank() -> int | None:
    """This process's rank, if torchrun or srun started several; otherwise None."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        return int(os.environ["RANK"])
    return (
        int(os.environ.get("SLURM_PROCID", 0))
        if int(os.environ.get("SLURM_NTASKS", 1)) > 1
        else None
    )


def build_trainer(arguments: Mapping[str, Any], folder: Path) -> tuple[Trainer, int, int]:
    """Return the trainer, the run's number of steps, and the batches between validations."""
    allowed = inspect.signature(Trainer.__init__).parameters
    for name, value in arguments.items():
        if name not in allowed:
            check_choice(name, name, [known for known in allowed if known != "self"])
        if _FIXED.get(name, value) != value:
            raise InputError(f"is fixed at {_FIXED[name]}", name)
    settings = _DEFAULTS | {k: v for k, v in arguments.items() if v is not None} | _FIXED
    if "gradient_clip_val" in arguments:
        settings["gradient_clip_val"] = arguments["gradient_clip_val"]
    if str(settings.get("precision", 32)) not in ("32", "32-true", "64", "64-true"):
        raise InputError(
            f"{settings['precision']} cannot hold complex signals; use 32-true or 64-true",
            "precision",
        )
    steps, epoch_batches = _length(settings)
    settings["max_steps"] = steps
    several = settings["devices"] not in (1, "1") or settings.get("num_nodes", 1) != 1
    strategy = settings.get("strategy", "auto")
    if strategy in ("ddp", "ddp_spawn") or (strategy == "auto" and several):
        # Lightning's default runs the whole command again in each rank, a Hydra sweep included.
        own_ranks = launched_rank() is None and settings.get("num_nodes", 1) == 1
        settings["strategy"] = DDPStrategy(
            start_method="spawn" if own_ranks else "popen", find_unused_parameters=True
        )
    callbacks = list(settings.pop("callbacks", []))
    if settings.setdefault("enable_progress_bar", sys.stdout.isatty()):
        callbacks.append(TQDMProgressBar())
    settings.setdefault(
        "logger", TensorBoardLogger(folder, "", "tensorboard", default_hp_metric=False)
    )
    plugins = [_AtomicCheckpointIO(), *settings.pop("plugins", [])]
    settings.setdefault("default_root_dir", folder)
    try:
        return Trainer(**settings, callbacks=callbacks, plugins=plugins), steps, epoch_batches
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(str(error)) from None


def _length(settings: dict[str, Any]) -> tuple[int, int]:
    """Frames never run out, so an epoch is `val_check_interval` batches."""

    def count(name: str, default: int) -> int:
        value = settings.get(name, default)
        return default if value == -1 else check_integer(name, value, 1, _MAX_STEPS)

    per_step = count("accumulate_grad_batches", 1)
    batches = min(count("val_check_interval", 1), count("limit_train_batches", _MAX_STEPS))
    settings.pop("val_check_interval")
    settings.pop("limit_train_batches", None)
    epoch_steps = -(-batches // per_step)
    steps = min(count("max_steps", _MAX_STEPS), count("max_epochs", _MAX_STEPS) * epoch_steps)
    return steps, epoch_steps * per_step
