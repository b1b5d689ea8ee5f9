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
from afdm_torch.link.sequences import Places
from afdm_torch.phy.antennas import SINGLE, Counts


class Knows(Flag):
    """What a receiver is told beside the samples and the noise variance.

    The last three are for references, and no part of `EVERYTHING` or of a complement. With
    `IDEAL_RADIOS`, evaluation hands over the same frames as flawless radios would deliver them.
    `HARDWARE` is the amplifier, the oscillators, the DC offset and the converter. `INTERFERENCE`
    is what the unmodelled impairments change in the samples.

    >>> Knows.TX_IMBALANCE in ~Knows.CHANNEL, Knows.HARDWARE in Knows.EVERYTHING
    (True, False)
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

    Args:
        samples: In the time domain, behind the Rx mixer and without the prefix, `[..., N]`.
        noise_variance: The noise's mean power ahead of the Rx mixer, `[..., 1]`.
        channel: The CSI, `[..., L + 1, N]`.
        tx: The Tx imbalance, `[..., taps]`.
        rx: The Rx imbalance, likewise.
        prefix: The samples received just before the frame, kept when the Rx mixer has memory.
        hardware: The other hardware, on request, and where every impairment can be told.
        known_offset: A CFO ν in subcarrier spacings that synchronisation found and left in the
            samples, `[..., 1]`. It turns them by e^(−j2πνn/N) ahead of the Rx mixer. Every receiver
            follows it by way of the taps, which `ChannelEstimator` fits or `channel` states without
            it.
        interference: On request, what unmodelled impairments add to `prefix` and `samples`, in a
            row.
        antennas: How many send, and how many receive.
        channel_error: The power of a told channel's error, `[..., 1]`. A receiver gets it within
            its noise.

    >>> from afdm_torch import Link, seeded_generator
    >>> observation = Link().sample(2, 10, seeded_generator(0)).observation
    >>> observation.restricted_to(Knows.CHANNEL).tx is None
    True
    """

    samples: Tensor
    noise_variance: Tensor
    channel: Taps | None = None
    tx: IQImbalance | None = None
    rx: IQImbalance | None = None
    prefix: Tensor | None = None
    hardware: Hardware | None = None
    known_offset: Tensor | None = None
    interference: Tensor | None = None
    antennas: Counts = SINGLE
    channel_error: Tensor | None = None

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
        """The samples `[..., N]` ahead of the mixer `rx` (Liu et al., eq. 24), if there is one."""
        if rx is None:
            return self.samples
        if self.prefix is None or not rx.memory:
            return rx.undo(self.samples)
        stream = rx.undo(torch.cat([self.prefix, self.samples], -1))
        return stream[..., self.prefix.shape[-1] :]


@dataclass(frozen=True)
class Frames:
    """A batch of frames: what was sent and what was seen.

    Args:
        bits: The bits on the data symbols, uint8 `[..., bits_per_frame]`.
        observation: What was received, with the side information.
        message: The bits ahead of the channel code, `[..., k]`, when there is one.
        ideal_samples: The same frames through flawless radios, `[..., N]`, on request.
        symbols: What the bits were mapped to, with any pilots, `[..., N]` or `[..., Tx, N]`.
        channel: The true channel, on request. With pilots or noisy CSI, the observation lacks it.
        places: Where the frames lie in their sequences, if there are any.

    >>> from afdm_torch import Link, seeded_generator
    >>> Link().sample(2, 10, seeded_generator(0)).symbols.shape
    torch.Size([2, 64])
    """

    bits: Tensor
    observation: Observation
    message: Tensor | None = None
    ideal_samples: Tensor | None = None
    symbols: Tensor | None = None
    channel: Taps | None = None
    places: Places | None = None
