"""Channel state information with an error of a known power."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from afdm_torch.channels.antennas import paths_between
from afdm_torch.channels.models import ChannelModel, Paths
from afdm_torch.core.errors import check_field, check_number
from afdm_torch.core.seeding import uniform
from afdm_torch.phy.antennas import Antennas
from afdm_torch.phy.samples import phasor


@dataclass(frozen=True)
class NoisyCSI:
    r"""Imperfect channel state information (CSI): receivers are told ĥ and its NMSE ε.

    .. math::
        \hat{h} = (1 - \epsilon) h + \sqrt{\epsilon (1 - \epsilon)} \, e

    e is another draw of the same channel. As behind an MMSE estimator, the error h − ĥ then has
    the mean power ε, the channel's own delays and Doppler spectrum, and no correlation with ĥ.

    Args:
        nmse_db: ε in dB, 0 at most.

    >>> NoisyCSI(-20).variance
    0.01
    """

    nmse_db: float = -20.0

    def __post_init__(self) -> None:
        check_field(self, "nmse_db", check_number, -200, 0)

    @property
    def variance(self) -> float:
        """ε, the NMSE as a ratio of powers."""
        return 10 ** (self.nmse_db / 10)


def draw_error(
    antennas: Antennas, channel: ChannelModel, frames: int, generator: torch.Generator
) -> Paths:
    """e, at a random phase, which makes it independent of a channel that does not fade."""
    paths = paths_between(antennas, channel, frames, generator)
    turns = uniform(*paths.gains.shape[:-1], 1, generator=generator)
    return replace(paths, gains=paths.gains * phasor(2 * math.pi * turns))


def told_response(response: Tensor, error: Paths | None, csi: NoisyCSI | None) -> Tensor:
    """What receivers are told of h[l, n]."""
    if csi is None or error is None:
        return response
    other = error.response(response.shape[-1], response.shape[-2] - 1)
    return (1 - csi.variance) * response + math.sqrt(csi.variance * (1 - csi.variance)) * other
