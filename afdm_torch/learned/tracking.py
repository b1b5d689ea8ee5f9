"""The receiver that remembers its radios, with a network in its Kalman filter."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from afdm_torch.core.errors import check_integer
from afdm_torch.hardware.device import Device
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.estimator import Estimator
from afdm_torch.receivers.front_end.classical import ITERATIONS, FrontEndEM
from afdm_torch.receivers.front_end.tracker import DRIFTS, KalmanTracker, Measurement, Memory
from afdm_torch.receivers.iterative.parts import Denoiser, Steering, Stopping
from afdm_torch.receivers.suppression.base import Suppressor

_FEATURES = 7 + len(DRIFTS)


class LearnedTracker(KalmanTracker):
    """`KalmanTracker`, with a network that sets how far a frame is trusted, and when to forget.

    It reads ratios alone, so its weights suit any constellation and size. Untrained, it equals the
    filter.

    Args:
        width: The network's hidden units.

    >>> sum(weights.numel() for weights in LearnedTracker().parameters())
    679
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        width = check_integer("width", width, 1, 1024)
        self.read, self.write = nn.Linear(_FEATURES, width), nn.Linear(width, 1 + len(DRIFTS))
        nn.init.zeros_(self.write.weight)
        nn.init.zeros_(self.write.bias)

    def judge(self, measured: Measurement, memory: Memory | None) -> tuple[Tensor, Tensor]:
        weight, odds = super().judge(measured, memory)
        left = torch.ones_like(weight)
        if memory is not None:
            left = memory.covariance.diagonal(0, -2, -1).mean(-1, keepdim=True)
        ratios = (measured.excess, measured.doubt, measured.misfit, measured.absorbed, left)
        logarithms = torch.cat([*ratios, 100 * measured.noise], -1).clamp(1e-2, 1e3).log() / 2
        features = torch.cat([logarithms, measured.absorbed, odds.softmax(-1)], -1).detach()
        hidden = nn.functional.silu(self.read(features.to(self.read.weight.dtype)))
        changes = 8 * torch.tanh(self.write(hidden).to(weight.dtype) / 4)
        return weight * changes[..., :1].exp(), odds + changes[..., 1:]


class LearnedTracking(FrontEndEM):
    """`FrontEndEM` with a tracker that trains through the sequence, by default a `LearnedTracker`.

    Args:
        frame_format: The link's `frame_format`.
        iterations: The most for a frame; one that converges stops sooner.
        without: Pieces to take as ideal, as for `FrontEndEM`.
        devices: Further hardware to estimate.
        suppressor: Removes interference ahead of each iteration.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.
        estimator: With pilots, estimates the channel in each iteration.
        denoiser: Makes the soft decisions.
        steering: Changes what the receiver itself would do next.
        stop: Whether a frame leaves the loop once it has converged, or the rule for that.
        restarts: How often a frame is tried again whose residual shows a wrong answer.
        tracker: Remembers the radios from frame to frame of a sequence.
        trained_layers: The most iterations in training, which bounds its time and memory.

    >>> from afdm_torch import Link
    >>> LearnedTracking(Link().frame_format).knowledge()
    'channel, remembers'
    """

    reports_layers = False

    def __init__(
        self,
        frame_format: FrameFormat,
        iterations: int = ITERATIONS,
        without: Sequence[str] = (),
        devices: Sequence[Device] = (),
        suppressor: Suppressor | None = None,
        turbo: bool | int = False,
        estimator: Estimator | None = None,
        denoiser: Denoiser | None = None,
        steering: Steering | None = None,
        stop: Stopping | bool | None = None,
        restarts: int | None = None,
        tracker: KalmanTracker | None = None,
        trained_layers: int = 16,
    ) -> None:
        parts = (suppressor, turbo, estimator, denoiser, steering, stop, restarts)
        tracker = tracker or LearnedTracker()
        super().__init__(frame_format, iterations, without, False, devices, *parts, tracker=tracker)
        self.trained_layers = check_integer("trained_layers", trained_layers, 1, 1000)
