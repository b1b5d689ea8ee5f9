"""Error events: the differences x − x′ between frames, each with its share of the BER.

A PEP depends on the difference alone, and not on its sign. So eq. 23's 4^(2N) pairs of QPSK
frames fold into (3^(2N) − 1)/2 events.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.core.errors import InputError
from afdm_torch.phy.constellation import Constellation
from afdm_torch.phy.demappers import binary_labels
from afdm_torch.phy.frame_format import FrameFormat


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


@dataclass(frozen=True)
class Events:
    """Each of some patterns at each of some places. Coordinate k < N is Re x[k]; then Im x."""

    places: Tensor
    """The coordinates that differ, `[places, weight]`."""
    patterns: Tensor
    """By how much they differ, `[patterns, weight]`."""
    shares: Tensor
    """What multiplies the PEP of each pattern at one place, `[patterns]`."""

    def __len__(self) -> int:
        return len(self.places) * len(self.patterns)

    def differences(self, place: Tensor, pattern: Tensor, size: int) -> Tensor:
        """x − x′ for `[K]` indices of places and patterns, `[K, N]`."""
        coordinates = self.patterns.new_zeros(len(place), 2 * size)
        coordinates.scatter_(-1, self.places[place], self.patterns[pattern])
        return torch.complex(*coordinates.split(size, -1))


def coordinate_count(frame_format: FrameFormat) -> int:
    """How many real amplitudes carry a frame's bits."""
    return frame_format.size * frame_format.constellation.axes


def event_count(frame_format: FrameFormat, weight: int) -> int:
    """The length of `events_of_weight`, without building them."""
    steps = 2 * (len(Levels.of(frame_format.constellation)) - 1)
    return math.comb(coordinate_count(frame_format), weight) * steps**weight // 2


def events_of_weight(frame_format: FrameFormat, weight: int) -> Events:
    """The terms of eq. 23 in which `weight` coordinates are wrong."""
    levels = Levels.of(frame_format.constellation)
    rises = range(1, len(levels))
    signed = [*rises, *(-rise for rise in rises)]
    steps = torch.tensor(list(itertools.product(rises, *[signed] * (weight - 1))))
    mean_bits = torch.stack([levels.wrong_bits.diagonal(k).mean() for k in range(len(levels))])
    # Only some levels have another one that many steps away; the 2 stands for the other sign.
    possible = (1 - steps.abs().double() / len(levels)).prod(-1)
    shares = 2 * possible * mean_bits[steps.abs()].sum(-1) / frame_format.bits_per_frame
    places = itertools.combinations(range(coordinate_count(frame_format)), weight)
    return Events(torch.tensor(list(places)), steps.double() * levels.spacing, shares)


def threshold_events(frame_format: FrameFormat) -> Events:
    """One coordinate crosses a decision threshold, while all others are known."""
    distances, costs = Levels.of(frame_format.constellation).symmetric_crossings()
    count = coordinate_count(frame_format)
    # A threshold lies halfway to the point that it stands for.
    return Events(torch.arange(count)[:, None], 2 * distances[:, None], costs / count)
