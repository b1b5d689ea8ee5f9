"""A time-varying filter on one frame, kept as taps instead of an N×N matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.core.tensors import map_tensors
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.phy.antennas import SINGLE, Counts
from afdm_torch.phy.samples import energy
from afdm_torch.phy.waveform import Waveform, wrapped


class WidelyLinearFilter(Protocol):
    """A filter on z and one on z*, each `[..., memory + 1]`, such as an `IQImbalance`."""

    @property
    def direct(self) -> Tensor: ...
    @property
    def image(self) -> Tensor: ...
    def __call__(self, samples: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Taps:
    r"""A time-varying, cyclic and possibly widely linear filter on one frame.

    .. math::
        r[n] = \sum_{l=0}^{L} \left( h[l, n] s[n - l] + g[l, n] s^*[n - l] \right)

    A channel has no image, and its `matrix()` is the paper's H: the prefix's phase is folded in.

    Args:
        direct: h, `[..., L + 1, N]`.
        image: g, of the same shape, for a widely linear map.

    >>> echo = Taps(torch.tensor([[1, 1, 1], [0, 0, 2j]]))
    >>> echo(torch.tensor([1, 1, 1 + 0j]))
    tensor([1.+0.j, 1.+0.j, 1.+2.j])
    """

    direct: Tensor
    image: Tensor | None = None

    @classmethod
    def from_response(
        cls, response: Tensor, waveform: Waveform, image: Tensor | None = None
    ) -> Self:
        """Fold the waveform's prefix into an impulse response h[l, n], `[..., L + 1, N]`."""
        phase = _wrap_phase(waveform, response)
        if phase is None:
            return cls(response, image)
        return cls(response * phase, None if image is None else image * phase.conj())

    def response(self, waveform: Waveform) -> Tensor:
        """The impulse response h[l, n], `[..., L + 1, N]`: the inverse of `from_response`."""
        phase = _wrap_phase(waveform, self.direct)
        return self.direct if phase is None else self.direct * phase.conj()

    @fused
    def __call__(self, samples: Tensor) -> Tensor:
        """Filter `[..., N]` samples."""
        extended = torch.cat([wrapped(samples, self.direct.shape[-2] - 1), samples], -1)
        output = convolve(self.direct, extended)
        if self.image is None:
            return output
        return convolve(self.image, extended.conj_physical(), output)

    def adjoint(self, samples: Tensor) -> Tensor:
        """Apply the adjoint under Re⟨·,·⟩ to `[..., N]` samples. Without an image it is Hᴴ."""
        terms = self.direct.conj() * samples[..., None, :]
        if self.image is not None:
            terms = terms + self.image * samples[..., None, :].conj()
        return torch.stack([term.roll(-lag, -1) for lag, term in enumerate(terms.unbind(-2))]).sum(
            0
        )

    def after(self, tx: WidelyLinearFilter, waveform: Waveform) -> Taps:
        """This channel behind a transmitter's mixer, which distorts the prefix as well."""
        direct, image = _behind(self.response(waveform), tx)
        return Taps.from_response(direct, waveform, image)

    @fused
    def power(self) -> Tensor:
        """The direct part's mean power gain, `[..., 1]`."""
        parts = torch.view_as_real(self.direct.resolve_conj())
        return parts.square().sum((-3, -2, -1))[..., None] / self.direct.shape[-1]

    def matrix(self) -> Tensor:
        """The dense direct part, `[..., N, N]`. `Taps(taps.image).matrix()` is the image part."""
        *batch, count, size = self.direct.shape
        time = torch.arange(size, device=self.direct.device)
        columns = (time - torch.arange(count, device=time.device)[:, None]) % size
        dense = self.direct.new_zeros(*batch, size * size)
        dense = dense.index_add(-1, (time * size + columns).flatten(), self.direct.flatten(-2))
        return dense.unflatten(-1, (size, size))


@dataclass(frozen=True)
class AntennaTaps(Taps):
    """A MIMO channel, as `Taps` for every pair of antennas.

    They map what the antennas send, `[..., Tx, N]`, to what they receive, `[..., Rx, N]`.

    Args:
        direct: The filters on the samples, `[..., Rx, Tx, L + 1, N]`.
        image: Those on their conjugates, of the same shape.

    >>> crossed = AntennaTaps(torch.tensor([[0, 1], [2j, 0]])[..., None, None])
    >>> crossed(torch.tensor([[1], [3 + 0j]])).flatten()
    tensor([3.+0.j, 0.+2.j])
    """

    @property
    def pairs(self) -> Taps:
        """Each pair's own filter, with the antennas as a batch."""
        return Taps(self.direct, self.image)

    @fused
    def __call__(self, samples: Tensor) -> Tensor:
        return self.pairs(samples[..., None, :, :]).sum(-2)

    def adjoint(self, samples: Tensor) -> Tensor:
        return self.pairs.adjoint(samples[..., None, :]).sum(-3)

    def after(self, tx: WidelyLinearFilter, waveform: Waveform) -> Taps:
        """Behind the transmitter's mixers, `[..., Tx, taps]`."""
        behind = self.pairs.after(_for_pairs(tx), waveform)
        return AntennaTaps(behind.direct, behind.image)

    @fused
    def power(self) -> Tensor:
        """The direct part's power gain at a receive antenna, on average, `[..., 1, 1]`."""
        return power_by_antenna(self).mean(-2, keepdim=True)

    def matrix(self) -> Tensor:
        """The dense direct part, `[..., Rx·N, Tx·N]`, with a block for each pair."""
        return self.pairs.matrix().transpose(-3, -2).flatten(-2).flatten(-3, -2)


@dataclass(frozen=True)
class MixedTaps:
    """`channel.after(tx)`, left as its two factors: written out, it would be twice the memory.

    It serves wherever taps are only applied or solved with.
    """

    channel: Taps
    tx: WidelyLinearFilter
    channel_power: Tensor

    @classmethod
    def of(
        cls,
        channel: Taps,
        tx: WidelyLinearFilter | None,
        waveform: Waveform,
        power: Tensor | None = None,
    ) -> Taps | MixedTaps:
        """The channel behind any mixer.

        It is written out if the mixer has memory, the prefix a phase, or the link several antennas.
        `power` is the channel's, if the caller has it already.
        """
        if tx is None:
            return channel
        is_one_pair = not has_antennas(channel) or channel.direct.shape[-4:-2] == SINGLE
        is_plain = is_one_pair and _wrap_phase(waveform, channel.direct) is None
        if tx.direct.shape[-1] > 1 or not is_plain or channel.image is not None:
            return channel.after(tx, waveform)
        return cls(channel, tx, channel.power() if power is None else power)

    def written_out(self) -> Taps:
        """The same map as taps."""
        tx = _for_pairs(self.tx) if has_antennas(self) else self.tx
        return type(self.channel)(*_behind(self.channel.direct, tx))

    @property
    def direct(self) -> Tensor:
        """As in `Taps`."""
        return self.written_out().direct

    @property
    def image(self) -> Tensor | None:
        """As in `Taps`."""
        return self.written_out().image

    @fused
    def __call__(self, samples: Tensor) -> Tensor:
        """As in `Taps`."""
        return self.channel(self.tx(samples))

    def power(self) -> Tensor:
        """As in `Taps`."""
        return self.channel_power * energy(self.tx.direct)


AnyTaps = Taps | MixedTaps


def has_antennas(taps: AnyTaps) -> bool:
    """Whether they have the antennas' axes."""
    return isinstance(taps.channel if isinstance(taps, MixedTaps) else taps, AntennaTaps)


@fused
def power_by_antenna(channel: Taps) -> Tensor:
    """The power gain of `AntennaTaps` at each receive antenna, `[..., Rx, 1]`."""
    return Taps(channel.direct).power().sum(-2)


def taps_class(antennas: Counts) -> type[Taps]:
    """What holds a channel between so many antennas."""
    return Taps if antennas == SINGLE else AntennaTaps


def times_rows(taps: Taps, factors: Tensor) -> Taps:
    """The taps with each output sample multiplied by a factor, in the shape of the samples."""
    rows = factors[..., None, None, :] if has_antennas(taps) else factors[..., None, :]
    return map_tensors(lambda part: part * rows.to(part.dtype), taps)


@fused
def superpose(response: Tensor, streams: Tensor) -> Tensor:
    """`convolve` for every pair of antennas, summed over the transmit antennas."""
    return convolve(response, streams[..., None, :, :]).sum(-2)


@fused
def convolve(response: Tensor, samples: Tensor, offset: Tensor | None = None) -> Tensor:
    """offset + Σ h[l, n]·s[n − l] over the last N samples, which at least L others precede."""
    size = response.shape[-1]
    start = samples.shape[-1] - size
    output = offset
    for lag, tap in enumerate(response.unbind(-2)):
        delayed = samples[..., start - lag : start - lag + size]
        output = tap * delayed if output is None else torch.addcmul(output, tap, delayed)
    assert output is not None
    return output


@fused
def _behind(response: Tensor, tx: WidelyLinearFilter) -> tuple[Tensor, Tensor]:
    """The direct response and the image's."""

    def combine(mixer: Tensor) -> Tensor:
        combined = response * mixer[..., :1, None]
        for lag in range(1, mixer.shape[-1]):
            echo = response * mixer[..., lag, None, None]
            combined = pad(combined, (0, 0, 0, 1)) + pad(echo, (0, 0, lag, 0))
        return combined

    return combine(tx.direct), combine(tx.image)


def _for_pairs(tx: WidelyLinearFilter) -> WidelyLinearFilter:
    """Mixers `[..., Tx, taps]` with an axis for the receive antennas."""
    return map_tensors(lambda part: part[..., None, :, :], tx) if tx.direct.ndim > 1 else tx


def _wrap_phase(waveform: Waveform, like: Tensor) -> Tensor | None:
    """The paper's Γ for every tap, `[L + 1, N]`; None for a plain cyclic prefix."""
    count, size = like.shape[-2:]
    prefix = waveform.prefix_phase(count - 1, like)
    if prefix is None:
        return None
    return torch.cat([prefix, prefix.new_ones(size)]).unfold(0, size, 1).flip(0)
