"""VAMP with trainable radios."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.link.observation import Observation
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.iterative.joint import mixers
from afdm_torch.receivers.iterative.vamp import DAMPING, ITERATIONS, VAMP


class LearnedVAMP(VAMP):
    """`VAMP` for one pair of radios, of which it learns six numbers.

    Four are the mixers'. It takes a PA for a gain and a white noise (Bussgang), which are the other
    two. That makes it a fair partner for a transmitter that learns.

    Args:
        frame_format: The link's `frame_format`.
        iterations: How many. With pilots, each estimates the channel anew.
        damping: The old belief's share in each update, from 0 to 0.99.

    >>> from afdm_torch import Link
    >>> sum(weights.numel() for weights in LearnedVAMP(Link().frame_format).parameters())
    6
    """

    advantage = "trained on one radio pair"

    def __init__(
        self, frame_format: FrameFormat, iterations: int = ITERATIONS, damping: float = DAMPING
    ) -> None:
        super().__init__(frame_format, iterations, damping, told=False)
        self.mismatch = nn.Parameter(torch.zeros(4))
        self.log_gain = nn.Parameter(torch.zeros(()))
        self.distortion = nn.Parameter(torch.tensor(0.1))

    def assumed_radios(self, observation: Observation) -> tuple[IQImbalance, IQImbalance]:
        tx, rx = mixers(self.mismatch.to(observation.noise_variance.dtype))
        gain = self.log_gain.exp()
        return IQImbalance(gain * tx.direct, gain * tx.image), rx

    def assumed_distortion(self) -> Tensor:
        return self.distortion.square()
