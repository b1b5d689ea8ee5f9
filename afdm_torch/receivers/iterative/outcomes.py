"""Collecting each frame's result as it leaves the loop, and making one `Detection` of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from afdm_torch.channels.taps import Taps
from afdm_torch.core.accelerators import is_queued
from afdm_torch.core.tensors import map_tensors, tensors_in
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.antennas import pooled, without_axes
from afdm_torch.receivers.base import Detection
from afdm_torch.receivers.chunking import merged, selected
from afdm_torch.receivers.iterative import failures
from afdm_torch.receivers.iterative.hardware import HardwareModel
from afdm_torch.receivers.iterative.state import LoopState, Progress
from afdm_torch.receivers.turbo import Decoded


@dataclass(frozen=True)
class _Outcome:
    estimate: Gaussian
    llrs: Tensor | None
    decoded: Decoded | None
    unknowns: Tensor
    noise: Tensor
    channel: Taps | None
    removed: Tensor | None
    test: tuple[Tensor, Tensor] | None
    """The `residual_test`, `[frames]`. A valid word has no residual."""
    measured: Any


class Outcomes:
    """The latest result of every frame of a batch; with `keeps_layers`, the earlier ones too."""

    def __init__(self, first: LoopState, depth: int, keeps_layers: bool, tests: bool) -> None:
        self._first, self._depth, self._keeps_layers, self.tests = first, depth, keeps_layers, tests
        self._layers: list[_Outcome] = []
        self._linear: Any = None
        """The first iteration's estimate, and whether it has noise enhancement."""
        self._active: Tensor | None = None
        """The frames that are still in the loop, once any have left."""

    def collect(
        self, state: LoopState, progress: Progress, converged: Tensor | None
    ) -> LoopState | None:
        """Note an iteration's result. Return the state of the frames that go on, if any do."""
        is_last, going = state.iteration + 1 == self._depth, None
        if self.tests and not state.iteration:
            linear = pooled(progress.step.estimate, state.frame_format.antennas[0])
            self._linear = linear, failures.has_noise_enhancement(progress)
        if not is_last and converged is not None and not converged.is_meta:
            remaining = (~converged).nonzero()[:, 0]
            is_last = not len(remaining)
            going = remaining if len(remaining) < len(converged) else None
        if is_last or going is not None or self._keeps_layers:
            new = self._outcome(state, progress)
            new = new if self._active is None else merged(self._layers[-1], self._active, new)
            self._layers = [*self._layers, new] if self._keeps_layers else [new]
        if is_last or going is None:
            return None if is_last else state
        self._active = going if self._active is None else self._active[going]
        return selected(state, going, len(state.samples))

    def restart(self, run: Callable[[LoopState], Outcomes], count: int) -> None:
        """Run the frames that have failed again, from `count` starts, and keep the best fit.

        The estimate of the hardware goes on from where it was.
        """
        last, frames = self._layers[-1], self._first.samples.shape[0]
        assert last.test is not None
        chosen = torch.arange(frames, device=last.unknowns.device)
        # On a device or in a graph all are run, since asking which have failed would mean waiting.
        if not is_queued(chosen) and not len(chosen := chosen[last.test[1]]):
            return
        linear, old, (residual, has_failed) = selected(
            (self._linear[0], last, last.test), chosen, frames
        )
        again = selected(self._first, chosen.repeat_interleave(count), frames)
        mean = again.prior.mean + failures.starting_points(linear, old.estimate, count)
        unknowns, noise = (x.repeat_interleave(count, 0) for x in (old.unknowns, old.noise))
        controls = replace(again.controls, unknowns=unknowns, noise=noise)
        prior = Gaussian(mean, again.prior.variance)
        again = replace(again, prior=prior, controls=controls, caution=failures.CAUTION)
        retried = run(again)
        found = retried._layers[-1]
        assert found.test is not None
        least, best = found.test[0].view(-1, count).min(-1)
        best = best + count * torch.arange(best.shape[0], device=best.device)
        news = iter(tensors_in(selected(found, best, mean.shape[0])))
        is_better = has_failed & (least < residual)
        kept = map_tensors(
            lambda part: next(news).where(is_better.view(-1, *[1] * (part.ndim - 1)), part), old
        )
        # The restarts' offsets cancel in their mean, which is linear detection behind the hardware
        # as it is now known. The first iteration's may have been far worse.
        (mean, variance, is_weak), test = (
            (x.unflatten(0, (-1, count)) for x in tensors_in(retried._linear)),
            kept.test,
        )
        assert test is not None
        linear = Gaussian(mean.mean(1), variance.amin(1))
        is_weak = is_weak.any(1) | failures.has_moved(pooled(kept.estimate, mean.shape[2]), linear)
        self._linear = merged(self._linear, chosen, (linear, is_weak))
        self._layers[-1] = merged(
            last, chosen, replace(kept, test=(test[0], test[1] & is_weak.flatten()))
        )

    @property
    def measured(self) -> Any:
        """Each frame's last `LoopState.measured`."""
        return self._layers[-1].measured

    def detection(self, hardware: HardwareModel, batch: torch.Size) -> Detection:
        """In the link's own shapes. Frames that have stopped stand still in the later layers."""
        found = []
        for llrs, layer in zip(self._llrs(), self._layers, strict=True):
            one = Detection(
                llrs[:, None], layer.estimate.mean, channel=layer.channel, removed=layer.removed
            )
            one = hardware.report(self._first, layer.unknowns, one)
            one = replace(without_axes(one, self._first.frame_format.antennas), llrs=one.llrs[:, 0])
            if len(batch) != 1:
                one = map_tensors(lambda part: part.reshape(*batch, *part.shape[1:]), one)
            found.append(one)
        found += found[-1:] * (self._depth - len(found)) * self._keeps_layers
        return replace(found[-1], earlier=tuple(found[:-1]))

    def _llrs(self) -> list[Tensor]:
        frame_format, layers, last = self._first.frame_format, self._layers, self._layers[-1]
        llrs: list[Any] = [layer.llrs for layer in layers]
        if last.llrs is None:  # All layers are demapped as one batch.
            parts = zip(*(tensors_in(layer.estimate) for layer in layers), strict=True)
            estimates = Gaussian(*map(torch.cat, parts)) if layers[1:] else last.estimate
            llrs = [*llrs_of(frame_format, estimates).unflatten(0, (len(layers), -1))]
        if last.decoded is not None:
            own = last.decoded.llrs if last.llrs is None else last.llrs
            llrs[-1] = torch.where(last.decoded.is_valid, last.decoded.llrs, own)
        if last.test is not None and (is_queued(llrs[-1]) or last.test[1].any()):
            linear = frame_format.llrs(failures.widened(self._linear[0], last.estimate))
            llrs[-1] = torch.where(
                last.test[1][:, None], failures.bounded(llrs[-1], linear), llrs[-1]
            )
        return llrs

    def _outcome(self, state: LoopState, progress: Progress) -> _Outcome:
        scale, llrs, streams = state.controls.llr_scale, state.llrs, state.frame_format.antennas[0]
        estimate, test = progress.step.estimate, None
        if torch.is_tensor(scale):
            estimate = Gaussian(estimate.mean, estimate.variance * scale)
            if llrs is not None:
                llrs = (llrs.unflatten(-1, (streams, -1)) / pooled(scale, streams)).flatten(-2)
        if (linear := self._linear) is not None:
            if self._active is not None:
                linear = selected(linear, self._active, len(self._first.samples))
            with torch.no_grad():
                residual, has_failed = (
                    x.flatten() for x in failures.residual_test(progress, *linear)
                )
            is_open = state.decoded is None or ~state.decoded.is_valid.flatten()
            test = residual * is_open, has_failed & is_open
        channel = state.channel if state.observation.channel is None else None
        found = (
            state.decoded,
            state.controls.unknowns,
            state.controls.noise,
            channel,
            state.cleaning.removed,
        )
        return _Outcome(estimate, llrs, *found, test, state.measured)


def llrs_of(frame_format: FrameFormat, estimate: Gaussian) -> Tensor:
    """The LLRs, averaged over the antennas if each has its own variance for the one stream."""
    llrs = frame_format.llrs(estimate).unflatten(-1, (-1, frame_format.bits_per_frame))
    return pooled(llrs)[:, 0]
