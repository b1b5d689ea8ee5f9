"""What the paths and the two mixers make of a frame (eqs. 9 to 14) and of noise (eqs. 16, 17)."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from afdm_torch.analysis.conditions import (
    check_mixers,
    check_paths,
    checked_variance,
)
from afdm_torch.channels.models import Paths
from afdm_torch.core.errors import InputError
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.phy.samples import energy, phasor
from afdm_torch.phy.waveform import Waveform

_MAX_MATRIX_SIZE = 4096


def codeword_matrices(
    waveform: Waveform, symbols: Tensor, paths: Paths, tx: IQImbalance, rx: IQImbalance
) -> tuple[Tensor, Tensor]:
    """Ψ₁(x) and Ψ₂(x), `[..., N, P]` each, such that y = Ψ₁h + Ψ₂h* + noise (eqs. 10 to 14).

    With s = μ_tx·Aᴴx + υ_tx·Aᵀx* and Hᵢ the ith path at unit gain, their ith columns are
    μ_rx·A·Hᵢs and υ_rx·A·(Hᵢs)*. `symbols` is `[..., N]`; the gains in `paths` are not used.
    Both are linear over the reals, so Ψ(x) − Ψ(x′) = Ψ(x − x′).

    As in the link, the Tx mixer distorts the prefix too. That is the paper's formula whenever
    2N·c1 is a whole number.
    """
    check_mixers(tx=tx, rx=rx)
    arrived = path_signals(waveform, symbols, paths, tx)
    direct = waveform.demodulate(rx.direct[..., None] * arrived)
    image = waveform.demodulate(rx.image[..., None] * arrived.conj())
    return direct.mT, image.mT


def path_signals(waveform: Waveform, symbols: Tensor, paths: Paths, tx: IQImbalance) -> Tensor:
    """The samples that each path brings to the Rx mixer at unit gain, `[..., P, N]`."""
    if symbols.shape[-1:] != (waveform.size,):
        raise InputError(f"must be [..., {waveform.size}], got {list(symbols.shape)}", "symbols")
    check_paths(paths, waveform.size)
    size, delays = waveform.size, paths.delays
    prefix = int(delays.max())
    sent = tx(waveform.add_prefix(waveform.modulate(symbols), prefix))
    time = torch.arange(size, device=sent.device)
    origins = prefix + time - delays[..., None]
    batch = torch.broadcast_shapes(sent.shape[:-1], delays.shape[:-1])
    delayed = sent.expand(*batch, -1).gather(-1, origins.flatten(-2).expand(*batch, -1))
    rotation = phasor(paths.doppler[..., None].to(sent.real.dtype) * time * (-2 * math.pi / size))
    return delayed.unflatten(-1, (-1, size)) * rotation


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
