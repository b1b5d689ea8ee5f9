"""Any channel model between several antennas."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from afdm_torch.channels.models import ChannelModel, Paths, checked_paths
from afdm_torch.core.errors import InputError
from afdm_torch.core.seeding import uniform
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
    if antennas.line_of_sight == "rank_one" and not channel.steady_paths:
        raise InputError("needs a channel with one, such as TDL-D", "antennas.line_of_sight")
    if (own := channel.draw_between(antennas.counts, frames, generator)) is not None:
        if any(antennas.correlations):
            raise InputError("must be low: the channel has its own", "antennas.correlation")
        return replace(own, gains=own.gains / math.sqrt(antennas.tx))
    pairs = (frames, antennas.rx, antennas.tx)
    drawn = checked_paths(channel, math.prod(pairs), generator)
    # Each pair's gains go to the first pair's paths in the order of arrival, so that a model
    # whose later paths are weaker stays so.
    order = drawn.delays.argsort(dim=-1, stable=True)
    gains, delays, doppler = (
        part.gather(-1, order).unflatten(0, pairs)
        for part in (drawn.gains, drawn.delays, drawn.doppler)
    )
    # A phase for each pair makes gains independent that do not fade, such as a line of sight's.
    gains = (gains * phasor(2 * math.pi * uniform(*pairs, 1, generator=generator)))[..., None]
    if drawn.fading is not None:
        gains = gains * drawn.fading.take_along_dim(order[..., None], -2).unflatten(0, pairs)
    is_steady = (order < channel.steady_paths).unflatten(0, pairs)[..., None]
    steady = gains * is_steady
    if antennas.line_of_sight == "rank_one":
        steady = steady[:, :1, :1]
    gains = gains * ~is_steady
    if any(antennas.correlations):
        tx, rx = map(_correlation_root, antennas.counts, antennas.correlations)
        gains = torch.einsum("ri,fijpn,jt->frtpn", rx.to(gains), gains, tx.to(gains))
    gains, shared = (
        (gains + steady) / math.sqrt(antennas.tx),
        (delays[:, :1, :1], doppler[:, :1, :1]),
    )
    if drawn.fading is None:
        return Paths(gains[..., 0], *shared)
    return Paths(torch.ones_like(gains[..., 0]), *shared, gains)


def _correlation_root(count: int, outermost: float) -> Tensor:
    """The symmetric root of 3GPP's matrix for a uniform linear array."""
    places = torch.linspace(0, 1, count, dtype=torch.float64)
    values, vectors = torch.linalg.eigh(outermost ** (places[:, None] - places).square())
    return vectors * values.clamp_min(0).sqrt() @ vectors.mT
