"""Learning-rate schedules. Each is called as `scheduler(optimizer)`, and steps with it."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from afdm_torch.core.errors import check_integer, check_kind

SchedulerFactory = Callable[..., Any]
SCHEDULER_EXAMPLE = "partial(StepLR, step_size=100)"
_WARM_UP_SHARE, _FINAL_SHARE = 0.03, 0.01
_ENDLESS_WARM_UP = 100


def warm_cosine(optimizer: Optimizer, total_steps: int | None = None) -> LambdaLR:
    r"""A warm-up over 3% of the steps, and a cosine decay to 1%.

    .. math::
        \frac{\eta_t}{\eta} = \min\left( 1, \frac{t + 1}{0.03 T} \right)
        \left( 0.01 + 0.99 \cos^2 \frac{\pi t}{2 T} \right)

    Args:
        optimizer: With the peak rate η.
        total_steps: T. An endless run, None, only warms up, over 100 steps.

    Returns:
        The schedule, to be stepped with the optimiser.

    >>> import torch
    >>> warm_cosine(torch.optim.SGD([torch.zeros(1)], lr=1.0)).get_last_lr()
    [0.01]
    """
    if total_steps is None:
        return LambdaLR(optimizer, lambda step: min(1.0, (step + 1) / _ENDLESS_WARM_UP))
    length = check_integer("total_steps", total_steps, 1, 10**12)

    def share(step: int) -> float:
        warm_up = min(1.0, (step + 1) / (_WARM_UP_SHARE * length))
        decay = (1 + math.cos(math.pi * min(step / length, 1))) / 2
        return warm_up * (_FINAL_SHARE + (1 - _FINAL_SHARE) * decay)

    return LambdaLR(optimizer, share)


def constant_rate(optimizer: Optimizer) -> LambdaLR:
    """The optimiser's own rate throughout.

    Args:
        optimizer: The one to schedule.

    Returns:
        The schedule, to be stepped with the optimiser.

    >>> import torch
    >>> constant_rate(torch.optim.SGD([torch.zeros(1)], lr=0.1)).get_last_lr()
    [0.1]
    """
    return LambdaLR(optimizer, lambda step: 1.0)


def takes_length(factory: SchedulerFactory) -> bool:
    """Whether it has a parameter `total_steps` that is still open."""
    wanted = inspect.signature(factory).parameters.get("total_steps")
    return wanted is not None and wanted.default in (None, wanted.empty)


def schedule_config(
    factory: SchedulerFactory, optimizer: Optimizer, length: int | None, epoch_batches: int = 1
) -> dict[str, Any]:
    """Build a schedule, and return Lightning's dict for it."""
    schedule = factory(optimizer, **{"total_steps": length} if takes_length(factory) else {})
    if isinstance(schedule, dict) and "scheduler" in schedule:
        return schedule
    check_kind("scheduler", schedule, LRScheduler, SCHEDULER_EXAMPLE)
    config = {"scheduler": schedule, "interval": "step"}
    if isinstance(schedule, ReduceLROnPlateau):
        # After each epoch's validation, and ahead of its checkpoint.
        config |= {"frequency": epoch_batches, "monitor": "val/loss", "strict": False}
    return config
