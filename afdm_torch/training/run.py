"""A whole training run in a folder: checks, resuming, fitting."""

from __future__ import annotations

import copy
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import nn

from afdm_torch.core.accelerators import has_double
from afdm_torch.core.errors import under_key
from afdm_torch.core.storage import exclusive_folder
from afdm_torch.core.tensors import map_tensors, modes_kept, slice_frames
from afdm_torch.evaluation.fingerprints import link_fingerprint
from afdm_torch.learned.checkpoints import read_checkpoint
from afdm_torch.link.link import Link
from afdm_torch.link.source import FrameSource
from afdm_torch.receivers.base import Receiver, uncompiled
from afdm_torch.receivers.sequences import detect_frames
from afdm_torch.training.data import FramesDataModule
from afdm_torch.training.folder import RunFolder
from afdm_torch.training.losses import Loss
from afdm_torch.training.module import OptimizerFactory, ReceiverModule
from afdm_torch.training.ranks import is_leader, loopback_store
from afdm_torch.training.recipe import Recipe
from afdm_torch.training.schedules import SchedulerFactory
from afdm_torch.training.settings import RunSettings
from afdm_torch.training.stopping import stopping
from afdm_torch.training.trainer import build_trainer


def train(
    receiver: Receiver,
    link: Link | FrameSource,
    output_dir: str | Path,
    *,
    recipe: Recipe | None = None,
    seed: int = 0,
    trainer: Mapping[str, Any] | None = None,
    name: str | None = None,
    loss: Loss | None = None,
    optimizer: OptimizerFactory | None = None,
    scheduler: SchedulerFactory | None = None,
    other_links: Sequence[Link | FrameSource] = (),
) -> Path:
    """Train a receiver in place, with the link's transmitter.

    SIGTERM and Ctrl-C end it with `SystemExit` 143 and 130.

    Args:
        receiver: The one to train.
        link: A `Link` or a `FrameFile`.
        output_dir: Gets `best.ckpt`, TensorBoard events and `last.ckpt`, from which the same call
            resumes.
        recipe: What to train on, and how; by default `Recipe()`.
        seed: Decides which frames are drawn.
        trainer: Arguments of Lightning's `Trainer`, such as `{"max_steps": 500}`.
        name: What the checkpoints call a receiver of your own; by default its class name.
        loss: As for `ReceiverModule`.
        optimizer: As for `ReceiverModule`.
        scheduler: As for `ReceiverModule`.
        other_links: As for `FramesDataModule`.

    Returns:
        The path of `best.ckpt`.

    >>> from afdm_torch import MMSE
    >>> train(MMSE(Link().frame_format), Link(), "runs/mmse")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    afdm_torch.core.errors.InputError: model: neither MMSE nor the transmitter has trainable ...
    """
    module = ReceiverModule(
        receiver, link, recipe, loss=loss, optimizer=optimizer, scheduler=scheduler, name=name
    )
    return fit_in_folder(module, Path(output_dir).expanduser(), seed, trainer or {}, other_links)


def fit_in_folder(
    module: ReceiverModule,
    folder: Path,
    seed: int,
    arguments: Mapping[str, Any],
    other_links: Sequence[Link | FrameSource] = (),
    on_start: Callable[[], None] = lambda: None,
) -> Path:
    """`train`, with a call to `on_start` once the folder is known to be this run's."""
    files, leads = RunFolder(folder), is_leader()
    say = partial(print, flush=True) if leads else lambda text: None
    with _quiet_lightning():
        with under_key("trainer"):
            trainer, steps, epoch_batches = build_trainer(arguments, files)
            if obstacle := _obstacle(module, trainer):
                warnings.warn(f"{obstacle}, so this trains on the CPU", stacklevel=3)
                on_cpu = {"accelerator": "cpu", "strategy": "auto", "devices": 1}
                trainer, steps, epoch_batches = build_trainer({**arguments, **on_cpu}, files)
        data = FramesDataModule(
            module.source,
            module.recipe,
            seed=seed,
            epoch_batches=epoch_batches,
            other_links=other_links,
        )
        settings = RunSettings(module, trainer, data, steps)
        module.about = {
            "settings": settings.values,
            "steps": steps,
            "fingerprint": link_fingerprint(module.source.fixed()),
        }
        with exclusive_folder(folder) if leads else nullcontext():
            stored = files.stored_run(trainer, settings)
            if leads:
                on_start()
                settings.warn_of_unused()
            done = 0 if stored is None else stored.training["step"]
            if reason := _reason_to_rest(files, trainer, done, steps):
                say(f"nothing to train: {folder} {reason}")
                module.load_state_dict(files.lightning_state()["state_dict"])
            else:
                if stored is not None:
                    say(f"resuming at step {done}")
                with (
                    stopping(trainer, files.last, leads),
                    loopback_store(trainer.strategy),
                    modes_kept(module),
                    torch.random.fork_rng(devices=[]),
                ):
                    _start_training(module)
                    resumed = None if stored is None else files.last
                    trainer.fit(module, datamodule=data, ckpt_path=resumed, weights_only=True)
                is_saved = leads and files.last.exists()
                done = read_checkpoint(files.last).training["step"] if is_saved else 0
                if steps is None or done < steps:
                    reason = _reason_to_rest(files, trainer, done, steps)
                    say(f"{folder} {reason or f'has done {done} steps; run it again to go on'}")
    uncompiled(module.receiver).trained_on = module.trained_on
    return files.best


def _obstacle(module: ReceiverModule, trainer: Trainer) -> str | None:
    """What keeps a step from running on a device like Apple's MPS, which lacks much."""
    if has_double(device := trainer.strategy.root_device):
        return None
    try:
        with torch.random.fork_rng(devices=[]):
            frames = slice_frames(module.source.probe(), 0, 2)
            frames = map_tensors(lambda part: part.detach().to(device), frames)
            receiver = copy.deepcopy(uncompiled(module.receiver)).to(device).train()
            loss = module.loss(detect_frames(receiver, frames), frames)
            if loss.requires_grad:
                loss.backward()
    except (TypeError, RuntimeError) as error:
        return f"{device.type} cannot run this receiver ({str(error).splitlines()[0][:120]})"
    return None


def _reason_to_rest(files: RunFolder, trainer: Trainer, done: int, steps: int | None) -> str | None:
    if steps is not None and done >= steps:
        return f"has done {done} steps; raise trainer.max_steps or trainer.max_epochs to go on"
    if done and files.stopped_early(trainer):
        return f"was ended by EarlyStopping at step {done}; relax or remove it to go on"
    return None


def _start_training(module: ReceiverModule) -> None:
    """A loaded receiver is in evaluation mode throughout. Parts that are frozen stay so."""

    def wake(part: nn.Module) -> None:
        weights = list(part.parameters())
        if not weights or any(one.requires_grad for one in weights):
            part.training = True
            for child in part.children():
                wake(child)

    for part in (module.receiver, *module.predistorters):
        if not part.training:
            wake(part)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide advice that does not apply to frames drawn on the fly."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for advice in (
            "smaller than the logging interval",
            "LeafSpec",
            "ended before the epoch ended",
            "in eval mode at the start of training",
            "`srun` command is available",
        ):
            warnings.filterwarnings("ignore", f".*{advice}")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
