"""The limit of a coded link's block error rate."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from afdm_torch.analysis.conditions import SNRs, noise_variance_at
from afdm_torch.channels.antennas import paths_between
from afdm_torch.channels.taps import Taps, taps_class
from afdm_torch.core.errors import InputError, check_integer, check_kind
from afdm_torch.core.seeding import check_seed, seeded_generator
from afdm_torch.link.link import Link
from afdm_torch.link.source import Simulation
from afdm_torch.solvers.mmse import mmse_solve

# In nepers of SNR: where the integral starts, and the span for each node of its quadrature.
_LOWEST, _SPAN = -9.0, 1.2


@torch.no_grad()
def outage_probability(link: Link, snr_db: SNRs, words: int = 8192, seed: int = 0) -> Tensor:
    r"""The share of drawn channels that cannot carry a message of k bits: the limit of the BLER.

    .. math::
        P\left( \log_2 \det(I + H^H H / \sigma^2) < k \right)

    It takes Gaussian symbols, a known channel and ideal radios, so no long code does better.

    Args:
        link: One with a code.
        snr_db: Es/N0 in dB, as a number, a list or a tensor.
        words: How many codewords' channels to draw.
        seed: Decides which are drawn.

    Returns:
        The probability, in the shape of `snr_db`.

    >>> from afdm_torch import LDPC, AWGNChannel
    >>> link = Link(channel=AWGNChannel(), code=LDPC(0.5))  # 1 bit a sample needs 0 dB
    >>> outage_probability(link, [-0.1, 0.1], words=4).tolist()
    [1.0, 0.0]
    """
    if check_kind("link", link, Link, "Link(code=LDPC())").code is None:
        raise InputError("is the limit of a code's rate, so the link needs one, such as code=ldpc")
    source, variances = Simulation(link), noise_variance_at(snr_db)
    levels, order = (-variances.flatten().log()).unique(return_inverse=True)
    frames = check_integer("words", words, 1, 10**9) * source.frames_per_word
    waveform, batch, short = link.frame_format.waveform, source.batch_frames(), 0 * levels
    for start in range(0, frames, batch):
        generator = seeded_generator(check_seed(seed), "outage", None, start)
        paths = paths_between(link.antennas, link.channel, min(batch, frames - start), generator)
        response = paths.response(waveform.size, link.channel.max_delay).to(link.device)
        taps = taps_class(link.antennas.counts).from_response(response, waveform)
        nats = information(taps, levels.tolist()).unflatten(0, (-1, source.frames_per_word)).mean(1)
        short += (nats < link.message_length * math.log(2)).sum(0).cpu()
    return (short / words)[order].view(variances.shape)


def information(taps: Taps, levels: list[float]) -> Tensor:
    """ln det(I + γ·HᴴH) at each of the rising `levels` of ln γ, `[frames, levels]`.

    Its slope in ln γ is the sum of 1 − MMSE (Guo, Shamai and Verdú 2005), which the solver gives.
    """
    silence = torch.zeros_like(taps.direct[..., 0, :])
    silence = silence if silence.ndim == 2 else silence[..., 0, :]

    def slope(level: float) -> Tensor:
        _, error = mmse_solve(taps, silence, torch.full_like(taps.power(), math.exp(-level)))
        return (1 - error.double()).flatten(1).sum(1) * silence.shape[-1]

    low = min(_LOWEST, levels[0] - 1)
    total, totals = slope(low), []  # Down there it is in proportion to γ, and so its own slope.
    for high in levels:
        nodes, weights = np.polynomial.legendre.leggauss(1 + math.ceil((high - low) / _SPAN))
        for node, weight in zip(nodes, weights, strict=True):
            total = total + slope(low + (high - low) * (node + 1) / 2) * (high - low) * weight / 2
        totals.append(total)
        low = high
    return torch.stack(totals, -1)
