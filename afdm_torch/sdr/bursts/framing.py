"""How frames carry a payload. Each says on its own what it holds, so any may be lost.

A frame's message is its checksum and then, scrambled, a header and one piece of the payload.
Later versions must keep the checksum, the scrambling and the header's first byte.
"""

from __future__ import annotations

import hashlib
import struct
import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from afdm_torch.core.errors import InputError
from afdm_torch.phy.coding import Code
from afdm_torch.phy.frame_format import FrameFormat

FRAMING_VERSION = 1
MAX_BYTES, MAX_FRAMES = 2**24 - 1, 2**16
# The version, the payload's length and digest, and the frame's number.
_HEADER = struct.Struct(">B3s4sH")
_CHECKSUM = 4
OVERHEAD = _CHECKSUM + _HEADER.size


class Identity(NamedTuple):
    """What tells one payload from another."""

    length: int
    digest: bytes

    @classmethod
    def of(cls, payload: bytes) -> Identity:
        """Not a CRC, which all files that end in their own CRC would share."""
        return cls(len(payload), hashlib.sha256(payload).digest()[:4])


class Piece(NamedTuple):
    """What an intact frame holds."""

    identity: Identity
    number: int
    """The frame's, counted through all bursts of the payload."""
    start: int
    data: bytes
    """The payload's bytes from `start` on."""


class Labels(NamedTuple):
    """What frames carry, under the names of a file of frames."""

    bits: np.ndarray
    message: np.ndarray | None
    """The bits ahead of the code, if there is one."""


@dataclass(frozen=True)
class Framing:
    """The framing for bursts of `frames` frames. A payload takes as many bursts as it needs."""

    frame_format: FrameFormat
    code: Code | None
    frames: int

    @property
    def message_length(self) -> int:
        """Of a frame, in bits."""
        bits = self.frame_format.bits_per_frame
        return bits if self.code is None else self.code.message_length(bits)

    @property
    def piece_size(self) -> int:
        """The payload's bytes in a frame."""
        return self.message_length // 8 - OVERHEAD

    @property
    def marker_seed(self) -> str:
        """Markers tell a payload from known bits, and from one sent with other settings.

        They depend on no float and no seed, so two machines agree on them.
        """
        frames = self.frame_format
        sizes = (self.frames, frames.size, frames.bits_per_frame, self.message_length)
        return "/".join(map(str, ("payload", frames.waveform.name, *sizes)))

    def pieces(self, length: int) -> int:
        """How many frames `length` bytes fill. An empty payload still needs a header."""
        return max(1, -(-length // self.piece_size))

    def bursts(self, length: int) -> int:
        """How many bursts they take. The frames that are left over repeat the first pieces."""
        return -(-self.pieces(length) // self.frames)

    def encode(self, payload: bytes) -> Labels:
        """The frames of all bursts of a payload."""
        (length, digest), size, messages = Identity.of(payload), self.piece_size, []
        for number in range(self.bursts(length) * self.frames):
            start = number % self.pieces(length) * size
            body = _HEADER.pack(FRAMING_VERSION, length.to_bytes(3), digest, number)
            body += payload[start : start + size].ljust(size, b"\0")
            checksum = zlib.crc32(body).to_bytes(_CHECKSUM)
            # One more byte fills a message that is no whole number of them.
            octets = np.frombuffer(checksum + _scrambled(body + b"\0", checksum), np.uint8)
            messages.append(np.unpackbits(octets, count=self.message_length))
        message, frames = np.stack(messages), self.frame_format
        if self.code is None:
            return Labels(message.astype(bool), None)
        bits = self.code.encode(
            torch.from_numpy(message), frames.bits_per_frame, frames.constellation.bits_per_symbol
        )
        return Labels(bits.numpy().astype(bool), message.astype(bool))

    def decode(self, llrs: torch.Tensor) -> list[Piece | None]:
        """The piece in each frame; None where the checksum fails."""
        bits_per_symbol = self.frame_format.constellation.bits_per_symbol
        messages = llrs > 0 if self.code is None else self.code.decode(llrs, bits_per_symbol)
        octets = np.packbits(messages.numpy(force=True), -1)[:, : self.message_length // 8]
        return [self._piece(row.tobytes()) for row in octets]

    def _piece(self, message: bytes) -> Piece | None:
        checksum = message[:_CHECKSUM]
        body = _scrambled(message[_CHECKSUM:], checksum)
        if zlib.crc32(body) != int.from_bytes(checksum):
            return None
        version, packed_length, digest, number = _HEADER.unpack_from(body)
        if version != FRAMING_VERSION:
            raise InputError(
                f"the payload's framing has version {version}, but this release reads up to "
                f"{FRAMING_VERSION}; upgrade afdm_torch"
            )
        length = int.from_bytes(packed_length)
        start = number % self.pieces(length) * self.piece_size
        return Piece(
            Identity(length, digest), number, start, body[_HEADER.size :][: length - start]
        )


def _scrambled(octets: bytes, checksum: bytes) -> bytes:
    """Its own inverse. Amplifiers and blind receivers need random bits, and new ones each frame."""
    noise = hashlib.shake_256(checksum).digest(len(octets))
    return (int.from_bytes(octets) ^ int.from_bytes(noise)).to_bytes(len(octets))
