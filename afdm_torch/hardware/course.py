"""How a setting that lasts changes over the frames of a sequence."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from afdm_torch.core.seeding import seeded_generator
from afdm_torch.core.tensors import map_tensors, tensors_in

_QUANTILES = 4096


@dataclass(frozen=True)
class Course:
    """When the radios of a batch are new, and how fast they drift in between.

    Args:
        is_new: Whether a frame begins a sequence or follows a jump, `[frames]`.
        length: Of a sequence.
        correlation: From one frame to the next.

    >>> values = torch.tensor([1.0, 2, 3, 4])
    >>> Course(torch.tensor([True, False, True, False]), 2, 1.0).lasting(values, values)
    tensor([1., 1., 3., 3.])
    """

    is_new: Tensor
    length: int
    correlation: float

    def follow(
        self, draw: Callable[[int, torch.Generator], Any], rows: int, generator: torch.Generator
    ) -> Any:
        """What `draw` gives for so many rows, made to last. A frame may have several rows."""
        drawn = draw(rows, generator)
        usual = drawn if self.correlation == 1 else draw(_QUANTILES, seeded_generator(0, "probe"))
        samples = iter(tensors_in(usual))
        return map_tensors(lambda values: self.lasting(values, next(samples)), drawn)

    def lasting(self, values: Tensor, samples: Tensor) -> Tensor:
        """Make independent values last, where `samples` are some more of the same distribution.

        They drift as a Gaussian first-order process does, mapped onto their own quantiles. So a
        setting keeps its distribution, and stays within its range.
        """
        if self.correlation == 1 or not values.is_floating_point() or not values.numel():
            return self._recursion(values, lambda last, _: last)
        quantiles = samples.reshape(len(samples), -1).T.sort().values.contiguous()
        ranks = torch.searchsorted(quantiles, values.reshape(len(values), -1).T.contiguous())
        gaussian = torch.special.ndtri((ranks.T + 0.5) / (len(samples) + 1))
        share = math.sqrt(1 - self.correlation**2)
        gaussian = self._recursion(
            gaussian, lambda last, new: self.correlation * last + share * new
        )
        ranks = (torch.special.ndtr(gaussian) * len(samples)).long().clamp_max(len(samples) - 1)
        return quantiles.T.gather(0, ranks).view(values.shape)

    def _recursion(self, values: Tensor, step: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        frames = len(self.is_new)
        by_frame = values.reshape(frames, values.numel() // frames).clone()
        for place in range(1, min(self.length, frames)):
            new, is_new = by_frame[place :: self.length], self.is_new[place :: self.length, None]
            last = by_frame[place - 1 :: self.length][: len(new)]
            new.copy_(torch.where(is_new, new, step(last, new)))
        return by_frame.view(values.shape)
