"""VAMP with trainable radios."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.link.observation import Observation
from afdm_torch.phy.antennas import ANY
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.estimator import Estimator
from afdm_torch.receivers.iterative.joint import mixers
from afdm_torch.receivers.iterative.known import VAMP
from afdm_torch.receivers.iterative.parts import Denoiser, Steering, Stopping
from afdm_torch.receivers.iterative.vamp import DAMPING, ITERATIONS
from afdm_torch.receivers.suppression.base import Suppressor


class LearnedVAMP(VAMP):
    """`VAMP` for one pair of radios, of which it learns six numbers.

    Four are the mixers'. It takes a PA for a gain and a white noise (Bussgang), which are the other
    two. That makes it a fair partner for a transmitter that learns.

    Args:
        frame_format: The link's `frame_format`.
        iterations: How many. With pilots, each estimates the channel anew.
        damping: The old belief's share in each update, from 0 to 0.99.
        suppressor: Removes interference ahead of each iteration.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.
        estimator: With pilots, estimates the channel in each iteration.
        denoiser: Makes the soft decisions.
        steering: Changes what the receiver itself would do next.
        stop: Whether a frame leaves the loop once it has converged, or the rule for that.
        restarts: How often a frame is tried again whose residual shows a wrong answer.

    >>> from afdm_torch import Link
    >>> sum(weights.numel() for weights in LearnedVAMP(Link().frame_format).parameters())
    6
    """

    most_antennas = ANY
    advantage = "trained on one radio pair"

    def __init__(
        self,
        frame_format: FrameFormat,
        iterations: int = ITERATIONS,
        damping: float = DAMPING,
        suppressor: Suppressor | None = None,
        turbo: bool | int = False,
        estimator: Estimator | None = None,
        denoiser: Denoiser | None = None,
        steering: Steering | None = None,
        stop: Stopping | bool | None = None,
        restarts: int = 0,
    ) -> None:
        parts = (suppressor, turbo, estimator, denoiser, steering, stop, restarts)
        super().__init__(frame_format, iterations, damping, False, *parts)
        self.mismatch = nn.Parameter(torch.zeros(4))
        self.log_gain = nn.Parameter(torch.zeros(()))
        self.distortion = nn.Parameter(torch.tensor(0.1))

    def assumed_radios(self, observation: Observation) -> tuple[IQImbalance, IQImbalance]:
        tx, rx = mixers(self.mismatch.to(observation.noise_variance.dtype))
        gain = self.log_gain.exp()
        return IQImbalance(gain * tx.direct, gain * tx.image), rx

    def assumed_distortion(self) -> Tensor:
        return self.distortion.square()
