"""Running a receiver on a burst's frames, and finding out which bits were sent."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from afdm_torch.core.errors import InputError, under_key
from afdm_torch.core.tensors import cast, device_of, evaluation_mode
from afdm_torch.learned.models import load_receiver
from afdm_torch.link.observation import Frames, Knows
from afdm_torch.link.source import FrameSource
from afdm_torch.receivers.base import Receiver
from afdm_torch.receivers.matching import source_for
from afdm_torch.sdr.bursts.burst import Burst, framing_of
from afdm_torch.sdr.bursts.copies import Copy, observation_of
from afdm_torch.sdr.bursts.framing import Identity, Labels, Piece
from afdm_torch.sdr.bursts.payload import Payload, assemble

_UNCALIBRATED = "must first be calibrated on known bits; choose one that needs only pilots"


class BurstSource(FrameSource):
    """What a receiver is built for and checked against, before there are any frames."""

    provides, has_ideal_samples = Knows.NOTHING, False

    def __init__(self, burst: Burst) -> None:
        self.frame_format, self.code = burst.frame_format, burst.code

    def describe(self) -> dict[str, Any]:
        return self.frame_format.describe() | {"csi": "pilot"}

    def tells_hardware(self) -> bool:
        return False

    def calibration_batch(self, seed: int) -> Frames:
        raise InputError(_UNCALIBRATED)


def checked_receiver(receiver: Receiver | str | Path, burst: Burst) -> Receiver:
    """Load a shipped model or a checkpoint, and refuse a receiver that needs more than pilots."""
    source = BurstSource(burst)
    with under_key("receiver"):
        if isinstance(receiver, str | Path):
            receiver = load_receiver(receiver, source)
        source_for(receiver, source)
        if receiver.needs_calibration:
            raise InputError(_UNCALIBRATED)
    return receiver


def detect_copies(
    burst: Burst, copies: list[Copy], receiver: Receiver
) -> tuple[list[Copy], list[Payload]]:
    """The copies with what a receiver finds out about them, and their payloads."""
    framing, batch = framing_of(burst), BurstSource(burst).batch_frames()
    frames = [(copy, row) for copy in copies for row in range(framing.frames)]
    decided, pieces = np.empty((len(frames), burst.bits.shape[1]), bool), list[Piece | None]()
    for start in range(0, len(frames), batch):
        part = frames[start : start + batch]
        observation = observation_of(part, burst.frame_format.size)
        with torch.no_grad(), evaluation_mode(receiver):
            llrs = receiver(cast(observation, torch.float32, device_of(receiver))).cpu()
        decided[start : start + batch] = (llrs > 0).numpy()
        has_payload = any(copy.has_payload for copy, _ in part)
        pieces += framing.decode(llrs) if has_payload else [None] * len(part)
    payloads = assemble(filter(None, pieces))
    # The description's own payload only labels frames. It never fills a gap.
    known = [one.data for one in payloads if not one.missing]
    known += [] if burst.payload is None else [burst.payload]
    detected, encoded = [], {Identity.of(data): framing.encode(data) for data in set(known)}
    for index, copy in enumerate(copies):
        rows = slice(index * framing.frames, (index + 1) * framing.frames)
        sent = _labels(pieces[rows], encoded) if copy.has_payload else copy.sent
        errors = None if sent is None else int(np.count_nonzero(decided[rows] != sent.bits))
        intact = sum(piece is not None for piece in pieces[rows])
        detected.append(replace(copy, sent=sent, bit_errors=errors, intact_frames=intact))
    return detected, payloads


def _labels(pieces: list[Piece | None], encoded: dict[Identity, Labels]) -> Labels | None:
    """What a copy's frames carried, if their pieces place it in one of the `encoded` payloads.

    Lost frames get their bits too. Counting only the intact ones would flatter the receiver.
    """
    # The markers cannot tell a payload's bursts apart, so a gap may have joined two of them.
    places = {(one.identity, one.number - row) for row, one in enumerate(pieces) if one}
    if len(places) != 1:
        return None
    identity, first = places.pop()
    if identity not in encoded or first % len(pieces):
        return None
    (bits, message), rows = encoded[identity], slice(first, first + len(pieces))
    return Labels(bits[rows], None if message is None else message[rows])
