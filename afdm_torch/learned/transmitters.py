"""A trained transmitter into a checkpoint, and out of it."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from afdm_torch.core.errors import InputError
from afdm_torch.core.rebuilding import Builders, rebuild_part, stored_value
from afdm_torch.learned.checkpoints import Checkpoint, load_weights
from afdm_torch.link.source import FrameSource, Simulation
from afdm_torch.link.transmitter import Transmitter
from afdm_torch.phy.frame_format import FrameFormat

POINTS_KEY = "frame_format.constellation.coordinates"
_WAVEFORM = "frame_format.waveform."


def stored_transmitter(transmitter: Transmitter | None) -> dict[str, Any]:
    """The field `transmitter` of a checkpoint."""
    if transmitter is None:
        return {}
    return {
        "weights": transmitter.state_dict(),
        "predistorters": [stored_value(one) for one in transmitter.predistorters],
        "places": transmitter.places,
    }


def restored_transmitter(
    checkpoint: Checkpoint, source: FrameSource, builders: Builders
) -> tuple[FrameFormat, Transmitter | None]:
    """The receiver's format with the stored weights; and a transmitter, if it sends differently.

    A weight of a constellation or a waveform may act in the receiver alone.
    """
    if not (stored := checkpoint.transmitter):
        return source.frame_format, None
    frame_format = _frame_format(stored["weights"], checkpoint.link["waveform"], source)
    in_link = source.link.impairments if isinstance(source, Simulation) else ()
    builders = {type(one).__name__: type(one) for one in in_link} | dict(builders)
    predistorters = [rebuild_part(one, frame_format, builders) for one in stored["predistorters"]]
    transmitter = Transmitter(frame_format, predistorters, stored["places"])
    if any(weights.dtype == torch.float64 for weights in stored["weights"].values()):
        transmitter.predistorters.double()
    untrained = frame_format.state_dict(prefix="frame_format.")
    load_weights(transmitter, untrained | stored["weights"], "the transmitter")
    is_the_links = not predistorters and not frame_format.difference(source.frame_format)
    return frame_format.eval(), None if is_the_links else transmitter.eval()


def load_transmitter_into(checkpoint: Checkpoint, source: FrameSource) -> None:
    """Start the source's transmitter from the stored one, as far as that goes."""
    if stored := checkpoint.transmitter.get("weights"):
        transmitter = source.transmitter or Transmitter(source.frame_format)
        weights = transmitter.state_dict()
        if missing := stored.keys() - weights.keys():
            raise InputError(
                f"its transmitter has the weights {min(missing)}, which this link lacks; give the "
                "link the parts that it was trained with"
            )
        load_weights(transmitter, weights | stored, "the transmitter")


def _frame_format(
    weights: Mapping[str, Any], trained: Mapping[str, Any], source: FrameSource
) -> FrameFormat:
    """A copy of the source's, in which whatever was trained is a parameter."""
    ours = source.frame_format
    waveform, constellation = copy.deepcopy((ours.waveform, ours.constellation))
    of_waveform = {k.removeprefix(_WAVEFORM): v for k, v in weights.items() if _WAVEFORM in k}
    if of_waveform and (trained["name"], trained["size"]) != (waveform.name, waveform.size):
        raise InputError(
            "its transmitter was trained as {name} with N = {size}".format(**trained)
            + f" and cannot send {waveform.name} with N = {waveform.size}"
        )
    for name in of_waveform.keys() - waveform.state_dict().keys():
        if "." not in name:
            setattr(waveform, name, nn.Parameter(of_waveform[name].clone()))
    if POINTS_KEY in weights:
        constellation.coordinates, constellation.axes = nn.Parameter(weights[POINTS_KEY].clone()), 2
        constellation.bits_per_symbol = len(weights[POINTS_KEY]).bit_length() - 1
    return ours.replace(waveform=waveform, constellation=constellation)
