"""The pieces in a row: out through the transmitter, and back through the receiver."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from afdm_torch.channels.taps import Taps, convolve
from afdm_torch.core.accelerators import numbers
from afdm_torch.hardware.device import Device, Modulated
from afdm_torch.hardware.impairment import Stage
from afdm_torch.hardware.piece import Linearisation, Piece
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.samples import delayed
from afdm_torch.phy.waveform import Waveform
from afdm_torch.receivers.front_end.jacobian import Jacobian

Filter = tuple[tuple[Tensor, ...], tuple[Tensor, ...]]
"""A widely linear filter that varies with time: the `direct` and `image` of a `Linearisation`."""


@dataclass(frozen=True)
class Radiated:
    """A belief about the symbols, followed through the transmitter.

    Args:
        entering: The mean stream ahead of each piece.
        fits: Each piece's linearisation around that.

    >>> one = torch.ones(1, 1)
    >>> Radiated((one,), (Linearisation(Gaussian(2 * one, one), (2 * one,), (0 * one,)),)).mean
    tensor([[2.]])
    """

    entering: tuple[Tensor, ...]
    fits: tuple[Linearisation, ...]

    @property
    def mean(self) -> Tensor:
        """The stream at the antenna."""
        return self.fits[-1].output.mean

    @property
    def distortion(self) -> Tensor | float:
        """The power that the linearisations leave out."""
        return sum(fit.distortion for fit in self.fits)

    @property
    def filters(self) -> list[Filter]:
        """The linear part of each piece."""
        return [(fit.direct, fit.image) for fit in self.fits]

    def taps(self, response: Tensor, waveform: Waveform) -> Taps:
        """How the received frame changes with the modulated symbols, given h[l, n]."""
        direct, image = _with_channel(self.filters, response)
        return Taps.from_response(direct, waveform, image)


@dataclass(frozen=True)
class Chain:
    """A front end: the pieces of each end, in the order that the signal meets them.

    Args:
        tx: Those ahead of the channel.
        rx: Those behind it.

    >>> Chain(tx=[], rx=[]).undo(torch.arange(4), size=3)  # which only drops the prefix
    tensor([1, 2, 3])
    """

    tx: Sequence[Piece]
    rx: Sequence[Piece]

    @classmethod
    def of(cls, pieces: Iterable[tuple[Stage, Piece]]) -> Chain:
        """By stage, and within one as listed."""
        ordered = sorted(pieces, key=lambda pair: pair[0])
        tx = [piece for stage, piece in ordered if stage <= Stage.AFTER_TX_MIXER]
        return cls(tx, [piece for _, piece in ordered[len(tx) :]])

    def radiate(self, waveform: Waveform, symbols: Gaussian, prefix: int) -> Radiated:
        """Linearise the transmitter around a belief with one variance for the frame."""
        stream = waveform.add_prefix(waveform.modulate(symbols.mean), prefix)
        belief, entering, fits = Gaussian(stream, symbols.variance), [], []
        for piece in self.tx:
            entering.append(belief.mean)
            fits.append(piece.linearise(belief))
            belief = fits[-1].output
        return Radiated(tuple(entering), tuple(fits))

    def undo(self, stream: Tensor, size: int) -> Tensor:
        """The frame as it reached the receiver."""
        for piece in reversed(self.rx):
            stream = piece.undo(stream)
        return stream[..., -size:]

    @torch.no_grad()
    def axes(self, stream: Tensor, size: int) -> Tensor:
        """What a unit of the stream's I and of its Q becomes in `undo`, `[frames, 2, N]`."""
        axes = numbers(((1,), (1j,)), stream).expand(stream.shape[0], 2, size)
        for piece in reversed(self.rx):
            axes, stream = piece.refer_to_input(axes, stream[..., -size:]), piece.undo(stream)
        return axes

    @torch.no_grad()
    def sensitivities(
        self, devices: Sequence[Device], radiated: Radiated, response: Tensor, arrived: Tensor
    ) -> Jacobian:
        """How the frame ahead of the receiver changes with every unknown of the pieces' devices."""
        in_receiver = [arrived]
        for piece in self.rx[:-1]:
            in_receiver.append(piece(in_receiver[-1]))
        inputs = (*radiated.entering, *in_receiver)
        changes: list[Any] = [
            device.sensitivities(piece, entering)
            for device, piece, entering in zip(devices, (*self.tx, *self.rx), inputs, strict=False)
        ]
        ahead, behind = changes[: len(self.tx)], changes[len(self.tx) :]
        modulated = None
        if behind and isinstance(behind[0], Modulated):
            modulated, behind[0] = behind[0], None
        columns = _referred(ahead, radiated.filters, response, behind, self.rx, in_receiver[1:])
        return Jacobian(columns, modulated, sum(one.shape[-2] for one in ahead))


def in_series(first: Filter, second: Filter) -> Filter:
    """The one filter that acts as both. The second may lack an image, and be the shorter."""
    (second_direct, second_image), length = second, second[0][0].shape[-1]
    direct: dict[int, Tensor] = {}
    image: dict[int, Tensor] = {}
    for lag, tap in enumerate(second_direct):
        for earlier, pair in enumerate(zip(*first, strict=True)):
            inner, mirrored = (_as_it_was(part, lag, length) for part in pair)
            terms = [(direct, tap, inner), (image, tap, mirrored)]
            if second_image:
                other = second_image[lag]
                terms += [(direct, other, mirrored.conj()), (image, other, inner.conj())]
            for sums, left, right in terms:
                before = sums.get(lag + earlier)
                sums[lag + earlier] = (
                    left * right if before is None else before.addcmul(left, right)
                )
    return tuple(direct.values()), tuple(image.values())


def _as_it_was(tap: Tensor, lag: int, length: int) -> Tensor:
    """A tap `lag` samples earlier: its last `length` values, or all of them for a length of 1."""
    if tap.shape[-1] == 1:
        return tap
    end, length = tap.shape[-1] - lag, length if length > 1 else tap.shape[-1]
    return tap[..., end - length : end] if end >= length else delayed(tap, lag)[..., -length:]


@fused
def _with_channel(filters: list[Filter], response: Tensor) -> tuple[Tensor, Tensor]:
    direct, image = reduce(in_series, [*filters, (response.unbind(-2), ())])
    return torch.stack(direct, -2), torch.stack(image, -2)


@fused
def _referred(
    tx_changes: list[Tensor],
    filters: list[Filter],
    response: Tensor,
    rx_changes: list[Tensor | None],
    rx: Sequence[Piece],
    rx_outputs: list[Tensor],
) -> Tensor:
    """Each piece's changes as those of the frame ahead of the receiver, `[..., count, N]`."""
    blocks = []
    for place, block in enumerate(tx_changes):
        for later in filters[place + 1 :]:
            block = _filtered(later, block)
        blocks.append(convolve(response[..., None, :, :], block))
    for place, changes in enumerate(rx_changes):
        if changes is not None:
            for earlier in reversed(range(place)):
                changes = rx[earlier].refer_to_input(changes, rx_outputs[earlier])
            blocks.append(changes)
    return torch.cat(blocks, -2)


def _filtered(taps: Filter, changes: Tensor) -> Tensor:
    """Small changes `[..., K, length]` through a filter."""
    terms = []
    for lag, (direct, image) in enumerate(zip(*taps, strict=True)):
        late = delayed(changes, lag) if lag else changes
        terms.append(torch.addcmul(direct[..., None, :] * late, image[..., None, :], late.conj()))
    return sum(terms[1:], terms[0])
