"""Several antennas, shown to the rules that steer the joint loop as so many single links.

Each receive antenna is a *slot*, with its own Rx mixer and that of one stream: slot r has stream
r mod Tx. A rule reads and writes `[..., slots, ·]`, and the slots of a stream are then averaged.
With one antenna at each end there is no such axis, and nothing here does anything.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from afdm_torch.channels.taps import AntennaTaps, Taps
from afdm_torch.core.tensors import map_tensors
from afdm_torch.phy.antennas import SINGLE, Counts
from afdm_torch.phy.samples import scale
from afdm_torch.receivers.iterative.evidence import Evidence, Guess, Update, products

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class _SlotEvidence(Evidence):
    pooled_fit: Tensor
    left: Tensor

    @property
    def fit(self) -> Tensor:
        return self.pooled_fit

    @property
    def unexplained(self) -> Tensor:
        return self.left


@dataclass(frozen=True)
class Slots:
    """Converts between values of the streams, of the slots and of the whole frame."""

    antennas: Counts

    def spread(self, value: T) -> T:
        """Give each slot its stream's values, or the frame's."""
        if self.antennas == SINGLE:
            return value
        slots = self.antennas[1]

        def repeated(part: Tensor) -> Tensor:
            if (streams := part.shape[-2]) == slots:
                return part
            return torch.cat([part] * -(-slots // streams), -2)[..., :slots, :]

        return map_tensors(repeated, value)

    def streams(self, value: T) -> T:
        """The reverse, of values that the slots of a stream agree on."""
        if self.antennas == SINGLE:
            return value
        return map_tensors(lambda part: part[..., : self.antennas[0], :], value)

    def mean(self, values: Tensor) -> Tensor:
        """Over all slots."""
        return values if self.antennas == SINGLE else values.mean(-2, keepdim=True)

    def power(self, channel: Taps) -> Tensor:
        """The channel's power gain at each slot."""
        if isinstance(channel, AntennaTaps):
            return channel.pairs.power().sum(-2)
        return channel.power()

    def agreed(self, guess: Guess) -> Guess:
        """With one Tx mismatch for all slots of a stream."""
        if self.antennas == SINGLE:
            return guess
        tx, rx = guess.mismatch.chunk(2, -1)
        return replace(guess, mismatch=torch.cat([self.spread(self._pooled(tx)), rx], -1))

    def by_stream(self, update: Update) -> Update:
        """The slots' update, as the streams take it."""
        if self.antennas == SINGLE:
            return update
        trust = (update.damping, update.estimate_scale, update.prior_scale)
        return Update(self.agreed(update.guess), *map_tensors(self._pooled, trust))

    def shown(self, evidence: Evidence) -> Evidence:
        """The evidence of all antennas, slot by slot."""
        if self.antennas == SINGLE:
            return evidence
        step, (streams, slots) = evidence.step, self.antennas
        # The linear step can absorb no more than the streams' share of the antennas' dimensions.
        errors = step.correction.error.mean(-1, keepdim=True)
        kept = 1 - (1 - self.mean(errors)) * streams / slots
        left = scale(evidence.unexplained, self.spread(errors) / kept)
        names = ("channel_error", "prior", "step", "posterior", "decided", "weighted_gap")
        spread: dict[str, Any] = {name: self.spread(getattr(evidence, name)) for name in names}
        return _SlotEvidence(**vars(evidence) | spread, pooled_fit=self._fit(evidence), left=left)

    def _pooled(self, values: Tensor) -> Tensor:
        streams = self.antennas[0]
        return torch.stack([values[..., one::streams, :].mean(-2) for one in range(streams)], -2)

    def _fit(self, evidence: Evidence) -> Tensor:
        """Each slot's own pair of antennas, but with all that any antenna says of its Tx mixer."""
        channel, (streams, slots) = evidence.channel, self.antennas
        assert isinstance(channel, AntennaTaps)
        of_streams = (evidence.tx, evidence.decided, self.streams(evidence.guess.mismatch[..., :2]))
        tx, decided, tx_part = map_tensors(lambda part: part[..., None, :, :], of_streams)
        rx_part = evidence.guess.mismatch[..., None, 2:]
        mismatch = torch.cat(torch.broadcast_tensors(tx_part, rx_part), -1)
        pairs = products(channel.pairs, tx, decided, mismatch, evidence.samples[..., None, :], True)
        slot = torch.arange(slots, device=pairs.device)
        own = pairs[..., slot, slot % streams, :, :]
        pooled = (streams * pairs.mean(-4))[..., slot % streams, :, :]
        # The coupling of the two mixers shrinks with the Tx's block, so the matrix stays definite.
        ratio = (pooled[..., :1, :1] / own[..., :1, :1].clamp_min(1e-30)).detach()
        coupling = own[..., :2, 2:4] * ratio.clamp_max(1).sqrt()
        upper = torch.cat([pooled[..., :2, :2], coupling, pooled[..., :2, 4:]], -1)
        return torch.cat([upper, torch.cat([upper[..., 2:].mT, own[..., 2:, 2:]], -1)], -2)
