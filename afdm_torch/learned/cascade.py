"""The paper's cascade with trainable mixers."""

from __future__ import annotations

import torch
from torch import nn
from torch.nn.functional import pad

from afdm_torch.core.errors import check_integer
from afdm_torch.hardware.mixer import MAX_FILTER_TAPS, IQImbalance
from afdm_torch.link.observation import Knows, Observation
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.estimator import Estimator
from afdm_torch.receivers.iterative.joint import mixers
from afdm_torch.receivers.linear.cascade import Cascade


class LearnedCascade(Cascade):
    """Trainable filters before and after MMSE, for one pair of radios.

    It starts from ideal radios, where it equals `MMSE`. The parameters describe the two mixers, and
    their inverses are applied.

    Args:
        frame_format: The link's `frame_format`.
        memory: Each filter's taps beyond the first, for frequency-selective imbalance.
        estimator: With pilots, a channel estimator of your own.

    >>> from afdm_torch import Link
    >>> sum(weights.numel() for weights in LearnedCascade(Link().frame_format).parameters())
    4
    """

    knows = Knows.CHANNEL
    advantage = "trained on one radio pair"

    def __init__(
        self, frame_format: FrameFormat, memory: int = 0, estimator: Estimator | None = None
    ) -> None:
        super().__init__(frame_format, estimator=estimator)
        self.memory = check_integer("memory", memory, 0, MAX_FILTER_TAPS - 1)
        self.mismatch = nn.Parameter(torch.zeros(4))
        # [Tx or Rx, direct or image, tap, real or imaginary]
        self.filters = nn.Parameter(torch.zeros(2, 2, self.memory + 1, 2)) if memory else None

    def assumed_radios(self, observation: Observation) -> tuple[IQImbalance, IQImbalance]:
        ends = mixers(self.mismatch.to(observation.noise_variance.dtype))
        if self.filters is None:
            return ends
        flat = torch.stack([torch.stack([end.direct, end.image]) for end in ends])
        tx, rx = pad(flat, (0, self.memory)) + torch.view_as_complex(self.filters).to(flat.dtype)
        return IQImbalance(*tx), IQImbalance(*rx)
