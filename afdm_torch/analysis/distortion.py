"""What the two mixers do to the signal (eq. 9) and to the noise (eqs. 16 and 17)."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from afdm_torch.analysis.codewords import path_signals
from afdm_torch.analysis.inputs import check_mixers, checked_variance
from afdm_torch.channels.models import Paths
from afdm_torch.core.errors import InputError
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.phy.samples import energy
from afdm_torch.phy.waveform import Waveform

_MAX_MATRIX_SIZE = 4096


class SignalTerms(NamedTuple):
    """The four terms of eq. 9, `[..., N]` each. Their sum is y without the noise."""

    wanted: Tensor
    """μ_rx·μ_tx·AHAᴴx."""
    tx_image: Tensor
    """μ_rx·υ_tx·AHAᵀx*, the paper's mirror interference."""
    rx_image: Tensor
    """υ_rx·μ_tx*·AH*Aᵀx*, the first term of its mirror-chunk interference."""
    double_image: Tensor
    """υ_rx·υ_tx*·AH*Aᴴx, the second: the Rx mixer's image of the Tx mixer's."""


def signal_terms(
    waveform: Waveform, symbols: Tensor, paths: Paths, tx: IQImbalance, rx: IQImbalance
) -> SignalTerms:
    """Split the demodulated frame into the terms of eq. 9, for `symbols` x, `[..., N]`.

    >>> from afdm_torch import OFDM, AWGNChannel, Radios
    >>> paths = AWGNChannel().draw(1, torch.Generator())
    >>> tx, rx = Radios.paper().draw(1, torch.Generator())
    >>> terms = signal_terms(OFDM(8), torch.eye(8)[1], paths, tx, rx)
    >>> [int(term.abs().argmax()) for term in terms]  # subcarrier 1 and its mirror
    [1, 7, 7, 1]
    """
    check_mixers(tx=tx, rx=rx)
    nothing = torch.zeros_like(tx.direct)
    direct, mirrored = (
        (paths.gains[..., None] * path_signals(waveform, symbols, paths, part)).sum(-2)
        for part in (IQImbalance(tx.direct, nothing), IQImbalance(nothing, tx.image))
    )
    in_time = (
        rx.direct * direct,
        rx.direct * mirrored,
        rx.image * direct.conj(),
        rx.image * mirrored.conj(),
    )
    return SignalTerms(*map(waveform.demodulate, in_time))


def noise_covariances(
    waveform: Waveform, rx: IQImbalance, noise_variance: float | Tensor
) -> tuple[Tensor, Tensor]:
    """The covariance and the pseudo-covariance of the demodulated noise, `[..., N, N]` each:

        E[w̄w̄ᴴ] = (|μ|² + |υ|²)·σ²·I   (eq. 16)
        E[w̄w̄ᵀ] = 2μυ·σ²·AAᵀ           (eq. 17)

    `rx` and `noise_variance` are `[..., 1]`, as in an `Observation`; the second may be a number.
    """
    check_mixers(rx=rx)
    if waveform.size > _MAX_MATRIX_SIZE:
        raise InputError(f"N×N matrices are limited to N = {_MAX_MATRIX_SIZE}", "waveform")
    variance = checked_variance(noise_variance, rx.direct)
    identity = torch.eye(waveform.size, dtype=rx.direct.dtype, device=rx.direct.device)
    power = (energy(rx.direct) + energy(rx.image)) * variance
    pseudo_power = 2 * rx.direct * rx.image * variance
    return power[..., None] * identity, pseudo_power[..., None] * mirror(waveform, identity)


def mirror(waveform: Waveform, symbols: Tensor) -> Tensor:
    """AAᵀx*: where conjugating the samples sends the symbols, `[..., N]`."""
    return waveform.demodulate(waveform.modulate(symbols).conj())
