"""One axis of a Gray constellation: its levels, and the bits lost between them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.core.errors import InputError
from afdm_torch.phy.constellation import Constellation
from afdm_torch.phy.demappers import binary_labels


@dataclass(frozen=True)
class Levels:
    """The M amplitudes of an axis in rising order, which are evenly spaced."""

    amplitudes: Tensor
    """`[M]`."""
    wrong_bits: Tensor
    """The Hamming distance between the labels of two levels, `[M, M]`."""

    @classmethod
    def of(cls, constellation: Constellation) -> Levels:
        """The real axis; a square constellation's imaginary one is the same."""
        if not constellation.is_square:
            raise InputError(f"the formulas cover BPSK and square QAM, not {constellation!r}")
        labels = binary_labels(constellation.bits_per_symbol // constellation.axes)
        diagonal = constellation.map(
            labels.repeat_interleave(constellation.axes, -1), torch.complex128
        )
        amplitudes, order = diagonal.real[:, 0].sort()
        return cls(amplitudes, (labels[order, None] != labels[order]).sum(-1).double())

    def __len__(self) -> int:
        return len(self.amplitudes)

    @property
    def spacing(self) -> float:
        """The distance between neighbours."""
        return float(self.amplitudes[1] - self.amplitudes[0])

    def crossings(self) -> tuple[Tensor, Tensor]:
        """Signed distances from each level to each threshold, and what crossing adds to the BER.

        Both are `[M, M − 1]`. Deciding for the nearest level has a BER of
        Σ cost·P(the error reaches beyond the distance).
        """
        thresholds = self.amplitudes[1:] - self.spacing / 2
        distances = thresholds - self.amplitudes[:, None]
        costs = self.wrong_bits.diff(dim=-1) * distances.sign()
        return distances, costs / (len(self) * math.log2(len(self)))

    def symmetric_crossings(self) -> tuple[Tensor, Tensor]:
        """`crossings` for an error that is symmetric about 0: `[M − 1]` positive distances."""
        distances, costs = self.crossings()
        passed = (distances.abs() / self.spacing).long().flatten()
        return distances[0], passed.bincount(costs.flatten())
