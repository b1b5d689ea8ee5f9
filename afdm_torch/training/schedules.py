"""Learning-rate schedules. Each is called as `scheduler(optimizer)`, and steps with it."""

from __future__ import annotations

import math

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from afdm_torch.core.errors import check_integer

_WARM_UP_SHARE, _FINAL_SHARE = 0.03, 0.01
_ENDLESS_WARM_UP = 100


def warm_cosine(optimizer: Optimizer, total_steps: int | None = None) -> LambdaLR:
    """A warm-up over 3% of the steps, and a cosine decay to 1%. An endless run only warms up."""
    if total_steps is None:
        return LambdaLR(optimizer, lambda step: min(1.0, (step + 1) / _ENDLESS_WARM_UP))
    length = check_integer("total_steps", total_steps, 1, 10**12)

    def share(step: int) -> float:
        warm_up = min(1.0, (step + 1) / (_WARM_UP_SHARE * length))
        decay = (1 + math.cos(math.pi * min(step / length, 1))) / 2
        return warm_up * (_FINAL_SHARE + (1 - _FINAL_SHARE) * decay)

    return LambdaLR(optimizer, share)


def constant_rate(optimizer: Optimizer) -> LambdaLR:
    """The optimiser's own rate throughout."""
    return LambdaLR(optimizer, lambda step: 1.0)
