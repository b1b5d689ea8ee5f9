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
    r"""The codeword matrices Ψ₁(x) and Ψ₂(x) of eqs. 10 to 14.

    .. math::
        y = \Psi_1 h + \Psi_2 h^* + \bar{w}

    With :math:`s = \mu_{tx} A^H x + \upsilon_{tx} A^T x^*` and Hᵢ the ith path at unit gain, their
    ith columns are :math:`\mu_{rx} A H_i s` and :math:`\upsilon_{rx} A (H_i s)^*`. Both are linear
    over the reals, so Ψ(x) − Ψ(x′) = Ψ(x − x′).

    As in the link, the Tx mixer distorts the prefix too. That is the paper's formula whenever 2N·c1
    is a whole number.

    Args:
        waveform: The transform A.
        symbols: x, `[..., N]`.
        paths: Their delays and Doppler shifts, `[..., P]`. The gains are not used.
        tx: The Tx mixer, `[..., 1]`.
        rx: The Rx mixer, `[..., 1]`.

    Returns:
        Ψ₁ and Ψ₂, `[..., N, P]` each.

    >>> from afdm_torch import AFDM, Link
    >>> drawn = Link().draw(1, torch.Generator())
    >>> codeword_matrices(AFDM(), torch.ones(64) + 0j, drawn.paths, drawn.tx, drawn.rx)[0].shape
    torch.Size([1, 64, 4])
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
    r"""The four terms of eq. 9, `[..., N]` each. Their sum is y without the noise.

    Args:
        wanted: :math:`\mu_{rx} \mu_{tx} A H A^H x`.
        tx_image: :math:`\mu_{rx} \upsilon_{tx} A H A^T x^*`, the paper's mirror interference.
        rx_image: :math:`\upsilon_{rx} \mu_{tx}^* A H^* A^T x^*`, the first term of its mirror-chunk
            interference.
        double_image: :math:`\upsilon_{rx} \upsilon_{tx}^* A H^* A^H x`, the second, which is the Rx
            mixer's image of the Tx mixer's.

    >>> from afdm_torch import AFDM, Link, Radios
    >>> drawn = Link(radios=Radios()).draw(1, torch.Generator())
    >>> terms = signal_terms(AFDM(), torch.ones(64) + 0j, drawn.paths, drawn.tx, drawn.rx)
    >>> torch.equal(sum(terms), terms.wanted)  # ideal radios make no images
    True
    """

    wanted: Tensor
    tx_image: Tensor
    rx_image: Tensor
    double_image: Tensor


def signal_terms(
    waveform: Waveform, symbols: Tensor, paths: Paths, tx: IQImbalance, rx: IQImbalance
) -> SignalTerms:
    """Split the demodulated frame into the terms of eq. 9.

    Args:
        waveform: The transform A.
        symbols: x, `[..., N]`.
        paths: The channel, `[..., P]`.
        tx: The Tx mixer, `[..., 1]`.
        rx: The Rx mixer, `[..., 1]`.

    Returns:
        The wanted term and the three images, `[..., N]` each.

    >>> from afdm_torch import OFDM, AWGNChannel, Link
    >>> drawn = Link(channel=AWGNChannel()).draw(1, torch.Generator())
    >>> terms = signal_terms(OFDM(8), torch.eye(8)[1], drawn.paths, drawn.tx, drawn.rx)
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
    r"""The covariance and the pseudo-covariance of the demodulated noise (eqs. 16 and 17).

    .. math::
        E[\bar{w} \bar{w}^H] = (|\mu|^2 + |\upsilon|^2) \sigma^2 I, \quad
        E[\bar{w} \bar{w}^T] = 2 \mu \upsilon \sigma^2 A A^T

    Args:
        waveform: The transform A.
        rx: The Rx mixer, `[..., 1]`, as in an `Observation`.
        noise_variance: σ², as a number or `[..., 1]`.

    Returns:
        Both matrices, `[..., N, N]` each.

    >>> from afdm_torch import OFDM
    >>> rx = IQImbalance(torch.tensor([1 + 0j]), torch.tensor([0.1 + 0j]))
    >>> [round(matrix[0, 0].real.item(), 2) for matrix in noise_covariances(OFDM(4), rx, 1.0)]
    [1.01, 0.2]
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
