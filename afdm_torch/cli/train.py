"""afdm-train: training a model."""

from __future__ import annotations

import copy
import inspect
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from afdm_torch.cli.build import build, build_link, built, precision_of, section, target_of
from afdm_torch.cli.data import build_source
from afdm_torch.cli.saved_config import save_config
from afdm_torch.core.errors import InputError, check_choice, under_key
from afdm_torch.core.rebuilding import construct
from afdm_torch.core.seeding import check_seed, seeded_weights
from afdm_torch.io.frames.file import FrameFile
from afdm_torch.learned.checkpoints import read_checkpoint
from afdm_torch.learned.models import find_checkpoint
from afdm_torch.learned.transmitters import load_transmitter_into
from afdm_torch.link.link import Link
from afdm_torch.receivers.base import Receiver
from afdm_torch.receivers.turbo import check_turbo

_LINK_KEYS = (
    "waveform",
    "modulation",
    "channel",
    "iqi",
    "csi",
    "impairments",
    "antennas",
    "sequence",
)


def run(config: DictConfig, folder: Path) -> float | None:
    """Train the model, or resume the run in `folder`. Return the best validation loss."""
    seed = check_seed(config.seed)
    with seeded_weights(seed):
        source, other_links = build_source(config), other_links_of(config)
    with under_key("model"), seeded_weights(seed):
        receiver = build(section(config, "model"), source.frame_format)

    from afdm_torch.training import ReceiverModule, Recipe
    from afdm_torch.training.ranks import is_leader
    from afdm_torch.training.run import fit_in_folder

    with under_key("recipe"):
        recipe = construct(Recipe, section(config, "recipe"))
    with seeded_weights(seed):
        choices = {key: _function(config, key) for key in ("loss", "optimizer", "scheduler")}
    name = HydraConfig.get().runtime.choices["model"]
    start = None
    if config.init is not None:
        with under_key("init"):
            start = find_checkpoint(str(config.init), source)
            missing, unused = start.load_what_fits(receiver)
        for names, fate in ((missing, "not found, so they start afresh"), (unused, "not used")):
            if names:
                print(f"init: these weights were {fate}: {', '.join(names)}", flush=True)
    if isinstance(source, FrameFile) and not source.has_bits:
        source = _self_labelled(source, receiver)
    module = ReceiverModule(receiver, source, recipe, name=name, **choices)
    if start is not None:
        with under_key("init"):
            load_transmitter_into(start, source)
    with under_key("trainer"):
        trainer = built(section(config, "trainer"))
    if precision_of(config) == torch.float64:
        trainer.setdefault("precision", "64-true")

    def announce() -> None:
        save_config(config, folder / "train_config.yaml", source.describe())
        print(f"{source.summary()}\nTensorBoard: tensorboard --logdir {folder}", flush=True)

    best = fit_in_folder(module, folder, seed, trainer, other_links, announce)
    if not best.exists() or not is_leader():
        return None
    training = read_checkpoint(best).training
    print(f"Best, at step {training['step']}: validation BER {training['best']['ber']:.3g}")
    print(f"Checkpoint: {best}")
    return training["best"]["loss"]


def _self_labelled(file: FrameFile, receiver: Receiver) -> FrameFile:
    """With its decoder in the loop, a receiver also labels frames that it has yet to learn."""
    labeller = copy.deepcopy(receiver)
    if getattr(labeller, "turbo", None) == 0 and file.code is not None:
        labeller.turbo = check_turbo(True, file.frame_format)  # type: ignore[assignment]
    with under_key("data"):
        labelled = file.labelled_by(labeller)
        labelled.check_split()
    print(f"{file.summary().splitlines()[0]}, without bits. These decode, and so label themselves:")
    return labelled


def other_links_of(config: DictConfig) -> list[Link]:
    """Each entry changes some of the link's keys. A node with a `_target_` replaces the link's."""
    links = []
    for name, changes in section(config, "other_links").items():
        if changes is None:
            continue
        with under_key(f"other_links.{name}"):
            if not isinstance(changes, dict):
                raise InputError("must hold some of the link's keys")
            changed: Any = OmegaConf.create(OmegaConf.to_container(config))
            for key, value in changes.items():
                key = check_choice(key, key, _LINK_KEYS)
                is_whole = not value or not isinstance(value, dict) or "_target_" in value
                changed[key] = value if is_whole else OmegaConf.merge(changed.get(key) or {}, value)
            links.append(build_link(changed))
    return links


def _function(config: DictConfig, key: str) -> Any:
    """A loss's class is built. Anything else still waits for its first arguments."""
    node = section(config, key)
    with under_key(key):
        is_object = key == "loss" and inspect.isclass(target_of(node))
        return build({"_partial_": not is_object} | node)
