"""The order of the samples in which a cyclic band is a plain one."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from afdm_torch.core.tensors import constant


class Band(NamedTuple):
    """The sizes of a system. Sample n of stream t is its unknown t·N + n."""

    receivers: int
    streams: int
    taps: int
    size: int

    @classmethod
    def of(cls, direct: Tensor) -> Band:
        """Of taps `[frames, L + 1, N]`, or `[frames, Rx, Tx, L + 1, N]`."""
        return cls(*(1, 1, *direct.shape[1:])[-4:])

    @property
    def unknowns(self) -> int:
        return self.streams * self.size

    @property
    def half_width(self) -> int:
        """How far from the diagonal HᴴH reaches."""
        return min(self.streams * (2 * self.taps - 1), self.unknowns) - 1


@constant
def tap_columns(band: Band) -> Tensor:
    """The place of sample n − l of stream t, `[N, Tx·taps]`.

    The samples lie in the order 0, N−1, 1, N−2, …, each with all streams side by side.
    """
    sample = (torch.arange(band.size)[:, None, None] - torch.arange(band.taps)) % band.size
    folded = torch.minimum(2 * sample, 2 * (band.size - sample) - 1)
    return (band.streams * folded + torch.arange(band.streams)[:, None]).flatten(1)


@constant
def unknown_places(band: Band) -> Tensor:
    """The place of each unknown, `[Tx·N]`."""
    return tap_columns(band)[:, :: band.taps].mT.flatten().contiguous()
