"""Saving a trained receiver, and rebuilding it by name."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from afdm_torch.core.data_folders import CHECKPOINT_FOLDER
from afdm_torch.core.describing import versions
from afdm_torch.core.errors import InputError, did_you_mean, match_choice, under_key
from afdm_torch.core.rebuilding import (
    builder_for,
    rebuild,
    settable_arguments,
    stored_value,
    unregistered,
)
from afdm_torch.learned.cascade import LearnedCascade
from afdm_torch.learned.checkpoints import Checkpoint, read_checkpoint, write_checkpoint
from afdm_torch.learned.front_end import LearnedFrontEnd
from afdm_torch.learned.oamp import LearnedOAMP
from afdm_torch.learned.resnet import LearnedResNet
from afdm_torch.learned.robust import LearnedRobust
from afdm_torch.learned.stored_links import link_with_format
from afdm_torch.learned.tracking import LearnedTracking
from afdm_torch.learned.training_range import antennas_of, departures_from
from afdm_torch.learned.transformer import LearnedTransformer
from afdm_torch.learned.transmitters import POINTS_KEY, restored_transmitter, stored_transmitter
from afdm_torch.learned.unfolded import LearnedBlind, LearnedUnfolded
from afdm_torch.learned.vamp import LearnedVAMP
from afdm_torch.link.link import Link
from afdm_torch.link.source import FrameSource, Simulation, as_source
from afdm_torch.phy.antennas import SINGLE
from afdm_torch.receivers.base import Receiver, TrainedOn, uncompiled
from afdm_torch.receivers.matching import check_receiver, own_weights, source_for

MODELS: dict[str, type[Receiver]] = {
    "learned_cascade": LearnedCascade,
    "learned_vamp": LearnedVAMP,
    "learned_front_end": LearnedFrontEnd,
    "learned_robust": LearnedRobust,
    "learned_tracking": LearnedTracking,
    "learned_blind": LearnedBlind,
    "learned_unfolded": LearnedUnfolded,
    "learned_resnet": LearnedResNet,
    "learned_oamp": LearnedOAMP,
    "learned_transformer": LearnedTransformer,
}
FAMILIES = (*MODELS, "learned_front_end_wide")
"""Each stands for whichever of the shipped checkpoints that start with it suits a link best."""
_POWER_TOLERANCE_DB = 0.1


def shipped_checkpoints() -> dict[str, Path]:
    """By name."""
    return {path.stem: path for path in sorted(CHECKPOINT_FOLDER.glob("*.ckpt"))}


def training_source(receiver: Receiver, link: Link | FrameSource) -> FrameSource:
    """The frames that a receiver trains on: behind the link's designed transmitter, or its own."""
    source = as_source(link)
    if source.transmitter is None:
        return source_for(receiver, source)
    check_receiver(receiver, source)
    ours, theirs = ({*map(id, one.frame_format.parameters())} for one in (receiver, source))
    if ours != theirs:
        raise InputError("must be built from this link's own frame_format, to learn with it")
    return source


def checkpoint_of(
    receiver: Receiver,
    source: FrameSource,
    name: str | None,
    snr_db: Sequence[float],
    training: dict[str, Any],
) -> Checkpoint:
    """The receiver and any designed transmitter, as they are now."""
    receiver = uncompiled(receiver)
    built_in = {model: known for known, model in MODELS.items()}
    return Checkpoint(
        built_in.get(type(receiver)) or name or type(receiver).__name__,
        stored_value(settable_arguments(receiver)),
        own_weights(receiver),
        source.fixed().describe(),
        [min(snr_db), max(snr_db)] if snr_db else [],
        training | {"versions": versions(), "status": _status(receiver)},
        stored_transmitter(source.transmitter),
    )


def save_receiver(
    receiver: Receiver, link: Link | FrameSource, path: str | Path, *, name: str | None = None
) -> Path:
    """Write a checkpoint that `load_receiver` and `afdm-eval` read.

    Args:
        receiver: The one to save.
        link: What it was trained on. A transmitter that learned with it is saved too.
        path: The file to write.
        name: What the file calls a receiver of your own; by default its class name.

    Returns:
        The checkpoint's path.

    >>> import tempfile
    >>> from afdm_torch import LearnedCascade, Link
    >>> link = Link()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = save_receiver(LearnedCascade(link.frame_format, 2), link, f"{folder}/a.ckpt")
    ...     load_receiver(path, link).memory
    2
    """
    with under_key("receiver"):
        source = training_source(receiver, link)
    checkpoint = checkpoint_of(receiver, source, name, receiver.trained_on.snr_db or (), {})
    if not all(weights.isfinite().all() for weights in checkpoint.weights.values()):
        raise InputError("has weights that are NaN or infinite", "receiver")
    if isinstance(source, Simulation) and source.transmitter is not None:
        excess_db = 10 * math.log10(source.link.mean_power() / source.link.fixed.mean_power())
        if abs(excess_db) > _POWER_TOLERANCE_DB:
            warnings.warn(
                f"the transmitter is {excess_db:+.1f} dB from the fixed one's power, to which an "
                "evaluation holds it; call link.hold_power() before training",
                stacklevel=2,
            )
    path = Path(path).expanduser()
    path.parent.mkdir(parents=True, exist_ok=True)
    write_checkpoint(path, checkpoint.record())
    return path


def find_checkpoint(name_or_path: str | Path, source: FrameSource) -> Checkpoint:
    """Read a path, a shipped file by its stem, or the shipped one of a model that fits best."""
    shipped = shipped_checkpoints()
    names = [*FAMILIES, *shipped]
    name = match_choice(name_or_path, names) if isinstance(name_or_path, str) else None
    if name not in FAMILIES:
        path = shipped[name] if name else Path(name_or_path).expanduser()
        if not path.exists() and not path.suffix and (hint := did_you_mean(path, names)):
            raise InputError(f"there is no checkpoint file at {path}{hint}")
        return read_checkpoint(path)
    link = source.describe()
    candidates = [read_checkpoint(path) for stem, path in shipped.items() if _family(stem) == name]
    if not candidates:
        raise InputError("must be trained first; then give its checkpoint's path")
    return min(
        candidates,
        key=lambda candidate: (
            not _serves(candidate, link),
            (antennas_of(candidate.link) == SINGLE) != (antennas_of(link) == SINGLE),
            _has_pilots(candidate.link) != _has_pilots(link),
            len(departures_from(_trained_links(candidate), link)),
        ),
    )


def load_receiver(
    checkpoint: str | Path,
    link: Link | FrameSource | None = None,
    models: Mapping[str, Callable[..., Any]] | None = None,
    **arguments: Any,
) -> Receiver:
    """Rebuild a trained receiver from a file or a shipped name.

    Weights for another constellation are refused, and a link outside the training range gets a
    warning.

    Args:
        checkpoint: A path, a shipped checkpoint's name, or a model's name for the one that fits
            best.
        link: What it is to serve, which stays as it is. Without one, it serves the frames that it
            was trained on; a model's name then stands for its weights for the paper's link.
        models: The classes of your own receivers and parts, by name.
        **arguments: These replace stored ones, as in `devices=[...]`. An added `suppressor`,
            `estimator`, `denoiser`, `steering` or `tracker` keeps its own weights.

    Returns:
        The receiver, in evaluation mode on the link's device. A transmitter that was trained too is
        in its `trained_on`.

    >>> from afdm_torch import Link
    >>> type(load_receiver("learned_unfolded", Link())).__name__
    'LearnedUnfolded'
    """
    source, models = as_source(Link() if link is None else link), models or {}
    stored, description = find_checkpoint(checkpoint, source), source.fixed().describe()
    if link is None:
        with_code, description = bool((stored.arguments | arguments).get("turbo")), stored.link
        source = as_source(link_with_format(description, with_code))
    build = builder_for(stored.model, models) or MODELS.get(stored.model)
    if build is None:
        raise InputError(f"{checkpoint} {unregistered('model', stored.model)}")
    if not _serves(stored, description):
        other = " with other points" * (stored.link.get("modulation") == description["modulation"])
        raise InputError(
            f"{checkpoint} was trained for {stored.link.get('modulation')}{other} and cannot serve "
            f"{description['modulation']}; train or fine-tune one with afdm-train"
        )
    with under_key(str(checkpoint)):
        frame_format, transmitter = restored_transmitter(stored, source, models)
    try:
        receiver = rebuild(build, stored.arguments | arguments, frame_format, models, frame_format)
    except InputError as error:
        raise InputError(f"{checkpoint} does not fit the model '{stored.model}': {error}") from None
    if any(weights.dtype == torch.float64 for weights in stored.weights.values()):
        receiver.double()
    stored.load_into(receiver, replaced=arguments)
    status = stored.training.get("status", {})
    if status.get("advantage"):
        receiver.advantage = status["advantage"]
    if status.get("is_calibrated") and receiver.needs_calibration:
        receiver.needs_calibration = False
    snr_db = (min(stored.snr_db), max(stored.snr_db)) if stored.snr_db else None
    links = _trained_links(stored)
    receiver.trained_on = TrainedOn(snr_db, stored.link.get("data"), transmitter, links)
    if outside := departures_from(links, description):
        warnings.warn(
            f"{checkpoint} is outside its training range: {'; '.join(outside)}", stacklevel=2
        )
    if transmitter is not None:
        transmitter.to(source.device)
    return receiver.to(source.device).eval()


def _has_pilots(link: Mapping[str, Any]) -> bool:
    return link.get("csi") in ("pilot", "superimposed")


def _family(stem: str) -> str | None:
    return max((name for name in FAMILIES if stem.startswith(name)), key=len, default=None)


def _status(receiver: Receiver) -> dict[str, Any]:
    """What calibration sets beside the weights. One that is not in buffers must be done anew."""
    is_stored = any(name in receiver.state_dict() for name, _ in receiver.named_buffers("", False))
    return {
        "advantage": vars(receiver).get("advantage"),
        "is_calibrated": is_stored and not receiver.needs_calibration,
    }


def _trained_links(checkpoint: Checkpoint) -> tuple[dict[str, Any], ...]:
    links = checkpoint.link, *checkpoint.training.get("settings", {}).get("other_links", [])
    # Flaws that it has not met are what it is for.
    ignored = "impairments" if checkpoint.model == "learned_robust" else None
    return tuple({key: one for key, one in link.items() if key != ignored} for link in links)


def _serves(checkpoint: Checkpoint, link: Mapping[str, Any]) -> bool:
    # These learn the radios, whatever they carry. Trained points come with the checkpoint.
    return (
        checkpoint.model in ("learned_cascade", "learned_vamp", "learned_tracking")
        or POINTS_KEY in checkpoint.transmitter.get("weights", ())
        or all(checkpoint.link.get(key) == link.get(key) for key in ("modulation", "points"))
    )
