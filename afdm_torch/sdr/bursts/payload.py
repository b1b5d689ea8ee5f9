"""Putting a payload together from the frames that arrived intact."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from afdm_torch.core.errors import InputError
from afdm_torch.sdr.bursts.framing import Identity, Piece

_LISTED_RANGES = 5


@dataclass(frozen=True)
class Payload:
    """A file's bytes, as far as a recording holds them.

    Args:
        partial: Of the file's length, with zeros for the missing bytes.
        missing: The `(start, stop)` of each run of missing bytes, as in a slice.

    >>> Payload(b"hello", missing=[]).data
    b'hello'
    """

    partial: bytes = field(repr=False)
    missing: list[tuple[int, int]]

    @property
    def data(self) -> bytes:
        """The file. Raises an `InputError` if any of it is missing."""
        if self.missing:
            raise InputError(f"the payload is incomplete: {missing_in_words(self)}")
        return self.partial


def assemble(pieces: Iterable[Piece]) -> list[Payload]:
    """Every payload that has a piece: the complete ones first, and else in order of arrival."""
    arrived = defaultdict[Identity, dict[int, bytes]](dict)
    for piece in pieces:
        arrived[piece.identity].setdefault(piece.start, piece.data)
    payloads = [_joined(identity, parts) for identity, parts in arrived.items()]
    return sorted(payloads, key=lambda payload: bool(payload.missing))


def in_words(data: bytes) -> str:
    """Enough to compare a file at the two ends of a link."""
    digest = hashlib.sha256(data).hexdigest()[:8]
    return f"{len(data):,} byte{'s' * (len(data) != 1)} with SHA-256 {digest}…"


def missing_in_words(payload: Payload) -> str:
    """How many bytes are missing, and the first few runs."""
    count, runs = sum(stop - start for start, stop in payload.missing), payload.missing
    listed = ", ".join(f"{start} to {stop - 1}" for start, stop in runs[:_LISTED_RANGES])
    more = f", and {len(runs) - _LISTED_RANGES:,} more runs" * (len(runs) > _LISTED_RANGES)
    return f"{count:,} of {len(payload.partial):,} bytes are missing ({listed}{more})"


def _joined(identity: Identity, parts: dict[int, bytes]) -> Payload:
    data, missing, reached = bytearray(identity.length), [], 0
    for start, part in [*sorted(parts.items()), (identity.length, b"")]:
        if start > reached:
            missing.append((reached, start))
        reached = start + len(part)
        data[start:reached] = part
    if not missing and Identity.of(bytes(data)) != identity:
        # A damaged frame has passed its checksum, and nothing says which.
        return Payload(bytes(identity.length), [(0, identity.length)])
    return Payload(bytes(data), missing)
