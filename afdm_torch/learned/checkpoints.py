"""The checkpoint format."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from afdm_torch.core.describing import plain
from afdm_torch.core.errors import InputError
from afdm_torch.core.storage import atomic_path, check_format_version
from afdm_torch.receivers.matching import is_of_frame_format, own_weights

FORMAT_KEY = "afdm_torch"
FORMAT_VERSION = 2
_MAX_BYTES = 2**31


@dataclass(frozen=True)
class Checkpoint:
    """A trained receiver. A file holds these fields under `FORMAT_KEY`, with a `version`."""

    model: str
    arguments: dict[str, Any]
    weights: dict[str, Tensor]
    link: dict[str, Any]
    snr_db: list[float]
    """The lowest and highest SNR of the training frames; empty if unknown."""
    training: dict[str, Any]
    transmitter: dict[str, Any] = field(default_factory=dict)
    """Of one that was trained too: `weights`, and the `predistorters` with their `places`."""

    def record(self) -> dict[str, Any]:
        """What goes into the file: tensors and plain values only."""
        values = _storable(vars(self))
        if self.transmitter:
            values["transmitter"] = _storable(self.transmitter)
        return {FORMAT_KEY: {"version": FORMAT_VERSION} | values}

    def load_into(self, receiver: nn.Module, replaced: Collection[str] = ()) -> None:
        """Copy all of the receiver's weights. Those of its frame format are the transmitter's.

        A part among the `replaced` arguments keeps its own, unless the same ones are stored.
        """
        weights, own = dict(self.weights), receiver.state_dict()
        for name in replaced:
            stored, new = (
                {key for key in one if key.startswith(f"{name}.")} for one in (weights, own)
            )
            if stored != new:
                weights = {
                    key: (own if key in new else weights)[key]
                    for key in weights.keys() - stored | new
                }
        shared = {key: tensor for key, tensor in own.items() if is_of_frame_format(key)}
        load_weights(receiver, weights | shared, self.model)

    def load_what_fits(self, model: nn.Module) -> tuple[list[str], list[str]]:
        """Start a model from these weights, or the module in it that has most of their names.

        Returns the model's weights that were not found, and the stored ones that it lacks.
        """
        name, part = max(
            model.named_modules(), key=lambda one: len(self.weights.keys() & one[1].state_dict())
        )
        _, unused = load_weights(part, self.weights, self.model, strict=False)
        if self.weights and len(unused) == len(self.weights):
            raise InputError(
                f"the weights of {self.model} do not fit this model: it has none of them"
            )
        found = {f"{name}.{key}".lstrip(".") for key in self.weights}
        return [key for key in own_weights(model) if key not in found], unused


def load_weights(
    module: nn.Module, weights: Mapping[str, Tensor], owner: str, strict: bool = True
) -> tuple[list[str], list[str]]:
    """`load_state_dict`, with a short error that says which weights do not fit."""
    try:
        return module.load_state_dict(weights, strict)
    except RuntimeError as error:
        reason = str(error).splitlines()[1].strip()[:200]
        raise InputError(f"the weights of {owner} do not fit this model: {reason}") from None


def _storable(values: Mapping[str, Any]) -> dict[str, Any]:
    others = {name: one for name, one in values.items() if name not in ("weights", "transmitter")}
    weights = {name: tensor.detach().cpu().clone() for name, tensor in values["weights"].items()}
    return {"weights": weights} | plain(others)


def write_checkpoint(path: Path, content: Mapping[str, Any]) -> None:
    """Save atomically."""
    # Through a Python file, so that a full disk is an OSError.
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        try:
            torch.save(dict(content), file)
        except RuntimeError as error:
            raise error.__context__ if isinstance(error.__context__, OSError) else error from None


def read_checkpoint(path: Path) -> Checkpoint:
    """Read a file without running anything in it."""
    if not path.is_file():
        hint = "; name best.ckpt in it" if path.is_dir() else ""
        raise InputError(f"there is no checkpoint file at {path}{hint}")
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {_MAX_BYTES >> 30} GiB")
    try:
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except Exception:  # torch raises a dozen types for a damaged file
        raise InputError(
            f"{path} is truncated, damaged or no afdm_torch checkpoint: it does not load as "
            "tensors and plain values"
        ) from None
    record = content.get(FORMAT_KEY) if isinstance(content, dict) else None
    if not isinstance(record, dict):
        raise InputError(f"{path} is a torch file, but no afdm_torch checkpoint")
    check_format_version(path, record.get("version"), FORMAT_VERSION)
    record.setdefault("transmitter", {})
    for part in fields(Checkpoint):
        if not str(part.type).startswith(type(record.get(part.name)).__name__):
            raise InputError(f"{path} is damaged: its '{part.name}' is missing or malformed")
    checkpoint = Checkpoint(**{part.name: record[part.name] for part in fields(Checkpoint)})
    if record["version"] == 1:
        checkpoint = _from_version_1(checkpoint)
    kinds = (
        {"weights": dict, "predistorters": list, "places": list} if checkpoint.transmitter else {}
    )
    if not all(isinstance(checkpoint.transmitter.get(key), kind) for key, kind in kinds.items()):
        raise InputError(f"{path} is damaged: its 'transmitter' is malformed")
    weights = [*checkpoint.weights.values(), *checkpoint.transmitter.get("weights", {}).values()]
    if not all(torch.is_tensor(one) and one.isfinite().all() for one in weights):
        raise InputError(f"{path} is damaged: its weights are not all finite")
    return checkpoint


def _from_version_1(checkpoint: Checkpoint) -> Checkpoint:
    """Version 1 kept a waveform's parameters among the receiver's weights."""
    shared = {k: v for k, v in checkpoint.weights.items() if k.startswith("frame_format.")}
    return replace(
        checkpoint,
        weights={k: v for k, v in checkpoint.weights.items() if not is_of_frame_format(k)},
        transmitter={"weights": shared, "predistorters": [], "places": []} if shared else {},
    )
