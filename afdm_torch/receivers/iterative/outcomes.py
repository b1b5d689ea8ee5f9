"""Collecting each frame's result as it leaves the loop, and making one `Detection` of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from afdm_torch.channels.taps import Taps
from afdm_torch.core.errors import InputError
from afdm_torch.core.tensors import map_tensors, tensors_in
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.antennas import pooled, without_axes
from afdm_torch.receivers.base import Detection
from afdm_torch.receivers.iterative.hardware import HardwareModel
from afdm_torch.receivers.iterative.state import LoopState
from afdm_torch.receivers.turbo import Decoded


@dataclass(frozen=True)
class _Outcome:
    estimate: Gaussian
    llrs: Tensor | None
    decoded: Decoded | None
    unknowns: Tensor
    channel: Taps | None
    removed: Tensor | None


class Outcomes:
    """The latest result of every frame of a batch; with `keeps_layers`, the earlier ones too."""

    def __init__(self, first: LoopState, depth: int, keeps_layers: bool) -> None:
        self._first, self._depth, self._keeps_layers = first, depth, keeps_layers
        self._layers: list[_Outcome] = []
        self._active: Tensor | None = None
        """The frames that are still in the loop, once any have left."""

    def collect(
        self, state: LoopState, estimate: Gaussian, converged: Tensor | None
    ) -> LoopState | None:
        """Note an iteration's result. Return the state of the frames that go on, if any do."""
        is_last, going = state.iteration + 1 == self._depth, None
        if not is_last and converged is not None and not converged.is_meta:
            remaining = (~converged).nonzero()[:, 0]
            is_last = not len(remaining)
            going = remaining if len(remaining) < len(converged) else None
        if is_last or going is not None or self._keeps_layers:
            earlier = self._layers if self._keeps_layers else []
            self._layers = [*earlier, self._merged(_outcome(state, estimate))]
        if is_last or going is None:
            return None if is_last else state
        self._active = going if self._active is None else self._active[going]
        return _selected(state, going)

    def detection(self, hardware: HardwareModel, batch: torch.Size) -> Detection:
        """In the link's own shapes. Frames that have stopped stand still in the later layers."""
        frame_format, layers, last = self._first.frame_format, self._layers, self._layers[-1]
        llrs: list[Any] = [layer.llrs for layer in layers]
        if last.llrs is None:  # All layers are demapped as one batch.
            parts = zip(*(tensors_in(layer.estimate) for layer in layers), strict=True)
            estimates = Gaussian(*map(torch.cat, parts)) if layers[1:] else last.estimate
            llrs = [*llrs_of(frame_format, estimates).unflatten(0, (len(layers), -1))]
        if last.decoded is not None:
            own = last.decoded.llrs if last.llrs is None else last.llrs
            llrs[-1] = torch.where(last.decoded.is_valid, last.decoded.llrs, own)
        found = []
        for soft, layer in zip(llrs, layers, strict=True):
            one = Detection(
                soft[:, None], layer.estimate.mean, channel=layer.channel, removed=layer.removed
            )
            one = hardware.report(self._first, layer.unknowns, one)
            one = replace(without_axes(one, frame_format.antennas), llrs=one.llrs[:, 0])
            found.append(
                one
                if len(batch) == 1
                else map_tensors(lambda part: part.reshape(*batch, *part.shape[1:]), one)
            )
        found += found[-1:] * (self._depth - len(found)) * self._keeps_layers
        return replace(found[-1], earlier=tuple(found[:-1]))

    def _merged(self, new: _Outcome) -> _Outcome:
        if (active := self._active) is None:
            return new
        parts = iter(tensors_in(new))
        return map_tensors(lambda whole: whole.index_copy(0, active, next(parts)), self._layers[-1])


def llrs_of(frame_format: FrameFormat, estimate: Gaussian) -> Tensor:
    """The LLRs, averaged over the antennas if each has its own variance for the one stream."""
    llrs = frame_format.llrs(estimate).unflatten(-1, (-1, frame_format.bits_per_frame))
    return pooled(llrs)[:, 0]


def _outcome(state: LoopState, estimate: Gaussian) -> _Outcome:
    scale, llrs, streams = state.controls.llr_scale, state.llrs, state.frame_format.antennas[0]
    if torch.is_tensor(scale):
        estimate = Gaussian(estimate.mean, estimate.variance * scale)
        if llrs is not None:
            llrs = (llrs.unflatten(-1, (streams, -1)) / pooled(scale, streams)).flatten(-2)
    channel = state.channel if state.observation.channel is None else None
    found = (state.decoded, state.controls.unknowns, channel, state.cleaning.removed)
    return _Outcome(estimate, llrs, *found)


def _selected(state: LoopState, chosen: Tensor) -> LoopState:
    """Some of the frames. A part may keep several rows for each, and a tensor may occur twice."""
    frames, copies = len(state.samples), {}

    def select(part: Tensor) -> Tensor:
        if part.ndim and id(part) not in copies:
            if len(part) % frames:
                raise InputError(
                    f"a part's state must lead with the {frames} frames, got {[*part.shape]}"
                )
            copies[id(part)] = (
                part.unflatten(0, (frames, len(part) // frames))
                .index_select(0, chosen)
                .flatten(0, 1)
            )
        return copies.get(id(part), part)

    return map_tensors(select, state)
