"""Any channel model between several antennas."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from afdm_torch.channels.models import ChannelModel, Paths, checked_paths
from afdm_torch.core.seeding import uniform
from afdm_torch.core.tensors import map_tensors
from afdm_torch.phy.antennas import SINGLE, Antennas
from afdm_torch.phy.samples import phasor


def paths_between(
    antennas: Antennas, channel: ChannelModel, frames: int, generator: torch.Generator
) -> Paths:
    """Gains `[frames, Rx, Tx, P]`, with delays and Doppler shifts `[frames, 1, 1, P]`.

    The gains hold the 1/√Tx by which the antennas share the power. One pair has no antenna axes.
    """
    if antennas.counts == SINGLE:
        return checked_paths(channel, frames, generator)
    pairs = (frames, antennas.rx, antennas.tx)
    drawn = checked_paths(channel, math.prod(pairs), generator)
    # Each pair's gains go to the first pair's paths in the order of arrival, so that a model
    # whose later paths are weaker stays so.
    order = drawn.delays.argsort(dim=-1, stable=True)
    drawn = map_tensors(lambda part: part.gather(-1, order).unflatten(0, pairs), drawn)
    # A phase for each pair makes gains independent that do not fade, such as a line of sight's.
    gains = drawn.gains * phasor(2 * math.pi * uniform(*pairs, 1, generator=generator))
    if any(antennas.correlations):
        tx, rx = map(_correlation_root, antennas.counts, antennas.correlations)
        gains = torch.einsum("ri,fijp,jt->frtp", rx.to(gains), gains, tx.to(gains))
    return Paths(gains / math.sqrt(antennas.tx), drawn.delays[:, :1, :1], drawn.doppler[:, :1, :1])


def _correlation_root(count: int, outermost: float) -> Tensor:
    """The symmetric root of 3GPP's matrix for a uniform linear array."""
    places = torch.linspace(0, 1, count, dtype=torch.float64)
    values, vectors = torch.linalg.eigh(outermost ** (places[:, None] - places).square())
    return vectors * values.clamp_min(0).sqrt() @ vectors.mT
