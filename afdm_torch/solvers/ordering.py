"""The order of the samples in which a cyclic band is a plain one."""

from __future__ import annotations

import torch
from torch import Tensor

from afdm_torch.core.tensors import constant


@constant
def tap_columns(size: int, taps: int) -> Tensor:
    """The place of sample n − l in the order 0, N−1, 1, N−2, …, as `[N, taps]`."""
    sample = (torch.arange(size)[:, None] - torch.arange(taps)) % size
    return torch.minimum(2 * sample, 2 * (size - sample) - 1)


def half_width(size: int, taps: int) -> int:
    """How far from the diagonal HᴴH reaches in that order."""
    return min(2 * (taps - 1), size - 1)
