"""One way to read a few of a file's frames, and the samples that it predicts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from afdm_torch.channels.models import Paths
from afdm_torch.channels.taps import convolve
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.hardware.state import Hardware
from afdm_torch.phy.samples import energy, phasor
from afdm_torch.phy.waveform import Waveform


@dataclass(frozen=True)
class Trial:
    """Frames in double precision. Hardware that is None is not described."""

    samples: Tensor
    """With any prefix."""
    noise_variance: float
    symbols: Tensor
    waveform: Waveform
    channel: Tensor | Paths
    taps: int
    tx: IQImbalance | None
    rx: IQImbalance | None
    hardware: Hardware | None

    @cached_property
    def response(self) -> Tensor:
        """h[l, n], `[frames, taps, N]`."""
        if isinstance(self.channel, Paths):
            return self.channel.response(self.waveform.size, self.taps - 1)
        return self.channel.expand(-1, -1, self.waveform.size)

    @cached_property
    def radiated(self) -> Tensor:
        """What enters the channel, with a prefix as long as the channel needs."""
        lead = self.taps - 1 + (0 if self.tx is None else self.tx.memory)
        stream = self.waveform.add_prefix(self.waveform.modulate(self.symbols), lead)
        if self.tx is not None:
            stream = self.tx(stream)
        return stream if self.hardware is None else self.hardware.amplify(stream)

    @cached_property
    def expected(self) -> Tensor:
        """What should leave the channel, without noise, `[frames, N]`."""
        return convolve(self.response, self.radiated)

    @cached_property
    def arrived(self) -> Tensor:
        """The samples with all that is known of the receiving radio undone, `[frames, N]`."""
        stream = self.samples if self.hardware is None else self.samples - self.hardware.dc
        if self.rx is not None:
            stream = self.rx.inverse()(stream)
        frame = stream[:, -self.waveform.size :]
        return frame if self.hardware is None else frame * phasor(-self.hardware.rotation())

    @cached_property
    def power(self) -> float:
        """The mean power of the expected signal."""
        return float(energy(self.expected).mean())

    @cached_property
    def gain(self) -> float:
        """How much of the expected signal the samples hold."""
        held = float((self.expected.conj() * self.arrived).real.mean())
        return held / max(self.power, torch.finfo(torch.float64).tiny)

    @cached_property
    def residual(self) -> float:
        """The power that is left of the samples, at whichever positive scale suits them best."""
        return float(energy(self.arrived - max(self.gain, 0) * self.expected).mean())
