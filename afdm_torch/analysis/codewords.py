"""What each path makes of a frame: the codeword matrices of eqs. 10 to 14."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from afdm_torch.analysis.inputs import check_mixers, check_paths, check_symbols
from afdm_torch.channels.models import Paths
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.phy.samples import phasor
from afdm_torch.phy.waveform import Waveform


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
    check_symbols(waveform, symbols)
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
