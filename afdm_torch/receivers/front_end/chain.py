"""The pieces in a row: out through the transmitter, and back through the receiver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.channels.taps import Taps, convolve
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.waveform import Waveform
from afdm_torch.receivers.front_end.jacobian import Jacobian, Modulated
from afdm_torch.receivers.front_end.pieces import (
    Linearised,
    RxPiece,
    Signal,
    Slope,
    TxPiece,
    delayed,
)
from afdm_torch.receivers.front_end.unknowns import Unknowns


@dataclass(frozen=True)
class Radiated:
    """A belief about the symbols, followed through the transmitter."""

    entering: tuple[Tensor, ...]
    """The mean stream ahead of each piece."""
    fits: tuple[Linearised, ...]

    @property
    def mean(self) -> Tensor:
        """The stream at the antenna."""
        return self.fits[-1].signal.mean

    @property
    def distortion(self) -> Tensor | float:
        """The power that the slopes leave out."""
        return sum(fit.distortion for fit in self.fits)

    def taps(self, response: Tensor, waveform: Waveform) -> Taps:
        """How the received frame changes with the modulated symbols, given h[l, n]."""
        direct, image = _in_series(tuple(fit.slope for fit in self.fits), response)
        return Taps.from_response(direct, waveform, image)


@dataclass(frozen=True)
class Chain:
    """A front end: the pieces of each end, in the order that the signal meets them."""

    tx: Sequence[TxPiece]
    rx: Sequence[RxPiece]

    def radiate(self, waveform: Waveform, symbols: Gaussian, prefix: int) -> Radiated:
        """Linearise the transmitter around a belief with one variance for the frame."""
        stream = waveform.add_prefix(waveform.modulate(symbols.mean), prefix)
        signal, entering, fits = Signal(stream, symbols.variance), [], []
        for piece in self.tx:
            entering.append(signal.mean)
            fits.append(piece.linearise(signal))
            signal = fits[-1].signal
        return Radiated(tuple(entering), tuple(fits))

    def undo(self, stream: Tensor, size: int) -> Tensor:
        """The frame as it reached the receiver."""
        for piece in reversed(self.rx):
            stream = piece.undo(stream)
        return stream[..., -size:]

    @torch.no_grad()
    def sensitivities(
        self, unknowns: Sequence[Unknowns], radiated: Radiated, response: Tensor, arrived: Tensor
    ) -> Jacobian:
        """How the frame ahead of the receiver changes with every unknown."""
        ours, theirs = unknowns[: len(self.tx)], unknowns[len(self.tx) :]
        changes = [
            unknown.sensitivities(piece, entering)
            for unknown, piece, entering in zip(ours, self.tx, radiated.entering, strict=True)
        ]
        later = []
        for unknown, piece in zip(theirs, self.rx, strict=True):
            later.append(unknown.sensitivities(piece, arrived))
            arrived = piece(arrived)
        modulated, place = None, sum(one.shape[-2] for one in changes)
        if later and isinstance(later[0], Modulated):
            modulated, later[0] = later[0], None
        slopes = [fit.slope for fit in radiated.fits]
        return Jacobian(
            _referred(changes, slopes, response, later, list(self.rx)), modulated, place
        )


@fused
def _in_series(slopes: tuple[Slope, ...], response: Tensor) -> tuple[Tensor, Tensor]:
    slope = slopes[0]
    for later in (*slopes[1:], Slope(response.unbind(-2))):
        slope = later.after(slope)
    assert slope.image is not None
    return torch.stack(slope.direct, -2), torch.stack(slope.image, -2)


@fused
def _referred(
    tx_changes: list[Tensor],
    slopes: list[Slope],
    response: Tensor,
    rx_changes: list[Tensor | None],
    rx: list[RxPiece],
) -> Tensor:
    """Each piece's changes as those of the frame ahead of the receiver, `[..., count, N]`."""
    blocks = []
    for place, block in enumerate(tx_changes):
        for slope in slopes[place + 1 :]:
            block = _push(slope, block)
        blocks.append(convolve(response[..., None, :, :], block))
    for place, pulled in enumerate(rx_changes):
        if pulled is not None:
            for earlier in reversed(rx[:place]):
                pulled = earlier.pull(pulled)
            blocks.append(pulled)
    return torch.cat(blocks, -2)


def _push(slope: Slope, changes: Tensor) -> Tensor:
    """Small changes `[..., K, length]` through a slope."""
    assert slope.image is not None
    terms = []
    for lag, (direct, image) in enumerate(zip(slope.direct, slope.image, strict=True)):
        late = delayed(changes, lag) if lag else changes
        terms.append(torch.addcmul(direct[..., None, :] * late, image[..., None, :], late.conj()))
    return sum(terms[1:], terms[0])
