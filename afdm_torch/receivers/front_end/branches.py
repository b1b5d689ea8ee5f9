"""Several receive antennas in the front-end loop.

Each antenna is a *branch*: a row of the loop's batch, with hardware, a channel estimate and a
suppressor of its own. The branches of a frame lie in consecutive rows, and detect together.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from afdm_torch.channels.taps import AntennaTaps, Taps, times_rows
from afdm_torch.core.tensors import map_tensors
from afdm_torch.link.observation import Observation
from afdm_torch.phy.antennas import SINGLE
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.samples import scale
from afdm_torch.phy.waveform import Waveform
from afdm_torch.receivers.base import Detection
from afdm_torch.receivers.iterative.vamp import LinearStep, linear_step

T = TypeVar("T")


@dataclass(frozen=True)
class Branches:
    """So many for each frame. With one, nothing here does anything."""

    count: int

    def split(self, observation: Observation) -> Observation:
        """With the antennas as the last axis of the batch."""
        if self.count == 1:
            return observation
        channel = observation.channel and Taps(observation.channel.direct[..., 0, :, :])
        return replace(observation, channel=channel, antennas=SINGLE)

    def joined(self, detection: Detection) -> Detection:
        """The reverse. The hardware stays as each branch found it."""
        if self.count == 1:
            return detection
        shared = (detection.symbols, detection.tx)
        symbols, tx = map_tensors(lambda part: part.mean(-2, keepdim=True), shared)
        channel = detection.channel and AntennaTaps(detection.channel.direct[..., None, :, :])
        llrs, earlier = detection.llrs.mean(-2), tuple(map(self.joined, detection.earlier))
        return replace(
            detection, llrs=llrs, symbols=symbols, tx=tx, channel=channel, earlier=earlier
        )

    def shared(self, value: T) -> T:
        """Give each branch the mean over its frame's."""
        return value if self.count == 1 else self._repeated(self._mean(value))

    def share(self, power: Tensor) -> Tensor | float:
        """Each branch's, of its frame's power."""
        if self.count == 1:
            return 1.0
        power = power.detach().clamp_min(1e-30)
        return power / (self.count * self.shared(power))

    def pooled(self, values: Tensor, power: Tensor) -> Tensor:
        """Give each branch the mean over its frame's, weighted by their power."""
        return self.count * self.shared(values * self.share(power))

    def once(self, function: Callable[[Tensor], T], values: Tensor) -> T:
        """Call a function once for each frame, on the mean of its branches' values."""
        if self.count == 1:
            return function(values)
        found = function(self._mean(values)[:, 0])
        return map_tensors(lambda part: part.repeat_interleave(self.count, 0), found)

    def all(self, flags: Tensor) -> Tensor:
        """For each branch, whether all of its frame's have the flag."""
        return flags if self.count == 1 else self.shared(flags.float()) == 1

    def linear_step(
        self,
        waveform: Waveform,
        taps: Taps,
        samples: Tensor,
        noise: Tensor,
        prior: Gaussian,
        distortion: Tensor,
        expected: Tensor,
    ) -> LinearStep:
        """One step on all branches of a frame, as each of them sees it."""
        if self.count == 1:
            return linear_step(waveform, taps, samples, noise, prior, distortion, expected)
        weights, residual = (self.shared(noise) / noise).sqrt(), samples - expected
        taps = times_rows(taps, weights)
        pairs = map_tensors(lambda part: self._by_frame(part)[:, :, None], taps)
        whitened = self._by_frame(scale(residual, weights))
        distortion = self.pooled(distortion, taps.power())
        noise, prior, distortion = self._mean((noise, prior, distortion))
        joint = AntennaTaps(pairs.direct, pairs.image)
        step = linear_step(
            waveform, joint, whitened, noise, prior, distortion, torch.zeros_like(whitened)
        )
        found = self._repeated((step.estimate, step.frame_variance, step.correction))
        # The step absorbs only a branch's share of what that branch alone holds.
        error = 1 - (1 - found[2].error) * self.share(taps.power())
        return LinearStep(found[0], found[1], residual, replace(found[2], error=error))

    def _by_frame(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, self.count))

    def _mean(self, value: T) -> T:
        return map_tensors(lambda part: self._by_frame(part).mean(1, keepdim=True), value)

    def _repeated(self, value: T) -> T:
        return map_tensors(lambda part: part[:, 0].repeat_interleave(self.count, 0), value)
