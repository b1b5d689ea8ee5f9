"""What a link hands over: the observation for the receiver, and the bits for the referee."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Flag, auto
from typing import Any

import torch
from torch import Tensor

from afdm_torch.channels.taps import Taps
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.hardware.state import Hardware
from afdm_torch.phy.antennas import SINGLE, Counts


class Knows(Flag):
    """What a receiver is told beside the samples and the noise variance.

    The last three are for references, and no part of `EVERYTHING` or of a complement. With
    `IDEAL_RADIOS`, evaluation hands over the same frames as flawless radios would deliver them.
    `HARDWARE` is the amplifier, the oscillators, the DC offset and the converter. `INTERFERENCE`
    is what the unmodelled impairments change in the samples.
    """

    NOTHING = 0
    CHANNEL = auto()
    TX_IMBALANCE = auto()
    RX_IMBALANCE = auto()
    EVERYTHING = CHANNEL | TX_IMBALANCE | RX_IMBALANCE
    IDEAL_RADIOS = 8
    HARDWARE = 16
    INTERFERENCE = 32

    def __invert__(self) -> Knows:
        return Knows(Knows.EVERYTHING.value & ~self.value)

    def without(self, other: Knows) -> Knows:
        """These flags less the others."""
        return self ^ (self & other)


FOR_GENIES = Knows.HARDWARE | Knows.INTERFERENCE
"""What a link tells on request only."""
SIDE_INFORMATION = {
    Knows.CHANNEL: ("channel", "channel"),
    Knows.TX_IMBALANCE: ("tx", "Tx IQI"),
    Knows.RX_IMBALANCE: ("rx", "Rx IQI"),
    Knows.HARDWARE: ("hardware", "all other hardware"),
    Knows.INTERFERENCE: ("interference", "interference"),
}
"""For each flag: its field in an observation, and its name for people."""


@dataclass(frozen=True)
class Observation:
    """Received frames with side information. What a receiver is not told is None.

    With several `antennas`, each tensor has one more axis ahead of its last: the transmit antennas
    for `tx`, 1 for the variances and the known offset, and else the receive antennas. The
    channel is then `AntennaTaps`.
    """

    samples: Tensor
    """In the time domain, behind the Rx mixer and without the prefix, `[..., N]`."""
    noise_variance: Tensor
    """E|w|² ahead of the Rx mixer, `[..., 1]`."""
    channel: Taps | None = None
    tx: IQImbalance | None = None
    rx: IQImbalance | None = None
    prefix: Tensor | None = None
    """The samples received just before the frame, kept when the Rx mixer has memory."""
    hardware: Hardware | None = None
    """On request, and where every impairment can be told."""
    known_offset: Tensor | None = None
    """A carrier offset ν that synchronisation found and left in the samples, `[..., 1]`.

    It turns them by e^(−j2πνn/N) ahead of the Rx mixer. Every receiver follows it: it goes
    into the taps, which `ChannelEstimator` fits or `channel` states without it.
    """
    interference: Tensor | None = None
    """On request: what unmodelled impairments add to the `prefix` and the `samples`, in a row."""
    antennas: Counts = SINGLE
    """How many send, and how many receive."""
    channel_error: Tensor | None = None
    """The power of a told channel's error, `[..., 1]`. A receiver gets it within its noise."""

    @property
    def provides(self) -> Knows:
        """The side information that it holds."""
        provided = Knows.NOTHING
        for flag, (field, _) in SIDE_INFORMATION.items():
            if getattr(self, field) is not None:
                provided |= flag
        return provided

    def restricted_to(self, knows: Knows) -> Observation:
        """Drop the side information that `knows` leaves out."""
        dropped: dict[str, Any] = {
            field: None for flag, (field, _) in SIDE_INFORMATION.items() if flag not in knows
        }
        if Knows.CHANNEL not in knows:
            dropped["channel_error"] = None
        return replace(self, **dropped)

    def undo_rx(self, rx: IQImbalance | None) -> Tensor:
        """The samples ahead of the mixer `rx` (Liu et al., eq. 24); as they are for None."""
        if rx is None:
            return self.samples
        if self.prefix is None or not rx.memory:
            return rx.undo(self.samples)
        stream = rx.undo(torch.cat([self.prefix, self.samples], -1))
        return stream[..., self.prefix.shape[-1] :]


@dataclass(frozen=True)
class Frames:
    """A batch of frames: what was sent and what was seen."""

    bits: Tensor
    """The bits on the data symbols, uint8 `[..., bits_per_frame]`."""
    observation: Observation
    message: Tensor | None = None
    """The bits ahead of the channel code, when there is one."""
    ideal_samples: Tensor | None = None
    """The same frames through flawless radios, on request."""
    symbols: Tensor | None = None
    """What the bits were mapped to, with any pilots, `[..., N]` or `[..., Tx, N]`."""
    channel: Taps | None = None
    """The true channel, on request: with pilots or noisy CSI, the observation lacks it."""
