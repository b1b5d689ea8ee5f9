"""Several antennas, shown to the rules that estimate the mixers as so many single links.

Each receive antenna is a *slot*, with its own Rx mixer and that of one stream: slot r has stream
r mod Tx. A rule reads and writes `[..., slots, ·]`, and the slots of a stream are then averaged.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from afdm_torch.channels.taps import Taps
from afdm_torch.core.tensors import field_names, map_tensors
from afdm_torch.phy.samples import scale
from afdm_torch.receivers.antennas import pooled, spread
from afdm_torch.receivers.iterative.evidence import Evidence, products

_FIELDS = field_names(Evidence)
_OF_STREAMS = ("channel_error", "prior", "step", "posterior", "misfit", "decided", "weighted_gap")


@dataclass(frozen=True, kw_only=True)
class _SlotEvidence(Evidence):
    pooled_fit: Tensor
    rescaled_residual: Tensor

    @property
    def fit(self) -> Tensor:
        return self.pooled_fit

    @property
    def unexplained(self) -> Tensor:
        return self.rescaled_residual


def by_slot(evidence: Evidence) -> Evidence:
    """The evidence of all antennas, slot by slot."""
    slots, streams = evidence.channel.direct.shape[-4:-2]
    # The linear step can absorb no more than the streams' share of the antennas' dimensions.
    errors = evidence.step.correction.error.mean(-1, keepdim=True)
    kept = 1 - (1 - pooled(errors)) * streams / slots
    residual = scale(evidence.unexplained, spread(errors, slots) / kept)
    fields: dict[str, Any] = {name: getattr(evidence, name) for name in _FIELDS}
    fields.update({name: spread(fields[name], slots) for name in _OF_STREAMS})
    return _SlotEvidence(**fields, pooled_fit=_fit(evidence), rescaled_residual=residual)


def _fit(evidence: Evidence) -> Tensor:
    """Each slot's own pair of antennas, but with all that any antenna says of its Tx mixer."""
    channel, guess = Taps(evidence.channel.direct), evidence.guess.mismatch
    slots, streams = channel.direct.shape[-4:-2]
    of_streams = (evidence.tx, evidence.decided, guess[..., :streams, :2])
    tx, decided, tx_part = map_tensors(lambda part: part[..., None, :, :], of_streams)
    mismatch = torch.cat(torch.broadcast_tensors(tx_part, guess[..., None, 2:]), -1)
    pairs = products(channel, tx, decided, mismatch, evidence.samples[..., None, :], True)
    slot = torch.arange(slots, device=pairs.device)
    own = pairs[..., slot, slot % streams, :, :]
    shared = (streams * pairs.mean(-4))[..., slot % streams, :, :]
    # The coupling of the two mixers shrinks with the Tx's block, so the matrix stays definite.
    ratio = (shared[..., :1, :1] / own[..., :1, :1].clamp_min(1e-30)).detach()
    coupling = own[..., :2, 2:4] * ratio.clamp_max(1).sqrt()
    upper = torch.cat([shared[..., :2, :2], coupling, shared[..., :2, 4:]], -1)
    return torch.cat([upper, torch.cat([upper[..., 2:].mT, own[..., 2:, 2:]], -1)], -2)
