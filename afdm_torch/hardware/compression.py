"""A receiver that runs out of range. Its `limit` is a number or a range [low, high]."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.core.errors import check_field
from afdm_torch.hardware.impairment import Impairment, Setting, Stage, check_setting


@dataclass(frozen=True, repr=False)
class Compression(Impairment):
    r"""Soft compression of each of I and Q, behind the Rx mixer.

    .. math::
        x \mapsto a \tanh(x / a)

    Args:
        limit: a, as a number or a range. At unit power a branch has an RMS value of 0.71.

    >>> Compression(2)(torch.tensor([100 - 100j]), torch.zeros(0), 1)
    tensor([2.-2.j])
    """

    limit: Setting = 1.1
    stage, is_unmodelled = Stage.AFTER_RX_MIXER, True
    lasts = True

    def __post_init__(self) -> None:
        check_field(self, "limit", check_setting, 1e-3, 1e6)

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        limit = self.setting("limit", drawn)
        return limit * torch.complex(
            *(self._curve(x / limit) for x in (samples.real, samples.imag))
        )

    def _curve(self, branch: Tensor) -> Tensor:
        return branch.tanh()


@dataclass(frozen=True, repr=False)
class Clipping(Compression):
    r"""Hard clipping of each of I and Q, behind the Rx mixer.

    .. math::
        x \mapsto \min(\max(x, -a), a)

    Args:
        limit: a, as a number or a range. At unit power a branch has an RMS value of 0.71.

    >>> Clipping(1)(torch.tensor([3 + 0.5j]), torch.zeros(0), 1)
    tensor([1.+0.5000j])
    """

    def _curve(self, branch: Tensor) -> Tensor:
        return branch.clamp(-1, 1)
