"""From the N×N channel matrices that scripts hold to the taps that the receivers take."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.channels.taps import Taps
from afdm_torch.phy.samples import energy
from afdm_torch.phy.waveform import Waveform

# Of a frame's strongest tap: above what single precision leaves on the empty diagonals.
_NEGLIGIBLE_POWER = 1e-11
_ENTRIES_PER_CHUNK = 2**20


def response_of(matrices: Tensor, waveform: Waveform, on_symbols: bool = False) -> Tensor:
    """h[l, n] up to the last tap in use, from H in r = Hs or, `on_symbols`, from AHAᴴ.

    >>> from afdm_torch import OFDM
    >>> response_of(torch.eye(3, dtype=torch.complex64).roll(1, 0)[None], OFDM(3)).real
    tensor([[[0., 0., 0.],
             [1., 1., 1.]]])
    """
    time, parts = torch.arange(waveform.size), []
    for chunk in matrices.split(max(1, _ENTRIES_PER_CHUNK // waveform.size**2)):
        chunk = chunk.to(torch.complex128)
        if on_symbols:
            chunk = waveform.modulate(waveform.modulate(chunk.mT).mH).conj_physical()
        diagonals = chunk[:, time, (time - time[:, None]) % waveform.size]
        taps = Taps(diagonals[:, : _taps_in_use(diagonals)])
        parts.append(taps.response(waveform).to(matrices.dtype, copy=True))
    most = max(part.shape[1] for part in parts)
    return torch.cat([pad(part, (0, 0, 0, most - part.shape[1])) for part in parts])


def is_matrix(channel: Tensor, waveform: Waveform, sent: Tensor, received: Tensor) -> bool:
    """Whether a few frames' `channel` holds matrices and not N taps, which have their shape."""
    if channel.shape[1:] != (waveform.size, waveform.size):
        return False
    readings = channel, response_of(channel, waveform)
    as_taps, as_matrix = map(_taps_in_use, readings)
    if min(as_taps, as_matrix) <= waveform.size // 2 and as_taps != as_matrix:
        return as_matrix < as_taps
    # Neither is a short channel, so the samples decide.
    tap_match, matrix_match = (
        (Taps.from_response(reading, waveform)(sent).conj() * received).sum().abs()
        for reading in readings
    )
    return bool(matrix_match > tap_match)


def _taps_in_use(response: Tensor) -> int:
    powers = energy(response).sum(-1)
    in_use = (powers > _NEGLIGIBLE_POWER * powers.amax(-1, keepdim=True)).any(0)
    return int(in_use.nonzero().max()) + 1 if in_use.any() else 1
