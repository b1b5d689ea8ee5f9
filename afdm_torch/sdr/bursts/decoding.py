"""Running a receiver on a burst's frames, and finding out which bits were sent."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from afdm_torch.core.errors import InputError, under_key
from afdm_torch.core.tensors import cast, device_of, evaluation_mode
from afdm_torch.learned.models import load_receiver
from afdm_torch.link.observation import Frames, Knows
from afdm_torch.link.sequences import Places
from afdm_torch.link.source import FrameSource
from afdm_torch.receivers.base import Receiver
from afdm_torch.receivers.front_end.classical import FrontEndEM
from afdm_torch.receivers.matching import source_for
from afdm_torch.receivers.sequences import through_sequences
from afdm_torch.sdr.bursts.burst import Burst, framing_of
from afdm_torch.sdr.bursts.checking import checked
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


def check_and_detect(
    burst: Burst, copies: list[Copy], receiver: Receiver | None
) -> tuple[list[Copy], list[Payload]]:
    """The checked copies with what a receiver finds out about them, and their payloads."""
    if not any(copy.has_payload for copy in copies):
        copies = [checked(burst, copy, burst.bits) for copy in copies]
        return _detected(burst, copies, receiver) if receiver else (copies, [])
    # The check needs the payload's bits, and the receiver then the variances that it corrected.
    default = FrontEndEM(burst.frame_format)
    copies, payloads = _detected(burst, copies, receiver or default)
    for index, copy in enumerate(copies):
        bits = copy.sent.bits if copy.sent else torch.cat([*_llrs(burst, [copy], default)]) > 0
        copies[index] = checked(burst, copy, np.asarray(bits))
    if any(finding.frames for copy in copies for finding in copy.findings):
        return _detected(burst, copies, receiver or default)
    return copies, payloads


def _llrs(burst: Burst, copies: list[Copy], receiver: Receiver) -> Iterator[torch.Tensor]:
    """Of all frames, in batches. Even a spoiled one may pass a payload's checksum."""
    frames = [(copy, row) for copy in copies for row in range(len(burst.bits))]
    length = len(burst.bits)
    batch = BurstSource(burst).batch_frames()
    batch = max(batch // length, 1) * length if receiver.remembers else batch
    for start in range(0, len(frames), batch):
        observation = observation_of(frames[start : start + batch], burst.frame_format.size)
        with torch.no_grad(), evaluation_mode(receiver):
            places = Places.of(torch.arange(len(observation.samples)) // length)
            observation, places = cast((observation, places), torch.float32, device_of(receiver))
            is_plain = not receiver.remembers
            llrs = (
                receiver(observation)
                if is_plain
                else through_sequences(receiver, observation, places).llrs
            )
        yield llrs.cpu()


def _detected(
    burst: Burst, copies: list[Copy], receiver: Receiver
) -> tuple[list[Copy], list[Payload]]:
    framing, pieces = framing_of(burst), list[Piece | None]()
    has_payload = np.repeat([copy.has_payload for copy in copies], framing.frames)
    decided = np.empty((len(has_payload), burst.bits.shape[1]), bool)
    for llrs in _llrs(burst, copies, receiver):
        rows = slice(len(pieces), len(pieces) + len(llrs))
        decided[rows] = (llrs > 0).numpy()
        pieces += framing.decode(llrs) if has_payload[rows].any() else [None] * len(llrs)
    payloads = assemble(filter(None, pieces))
    # The description's own payload only labels frames. It never fills a gap.
    known = [one.data for one in payloads if not one.missing]
    known += [] if burst.payload is None else [burst.payload]
    detected, encoded = [], {Identity.of(data): framing.encode(data) for data in set(known)}
    for index, copy in enumerate(copies):
        rows = slice(index * framing.frames, (index + 1) * framing.frames)
        sent = _labels(pieces[rows], encoded) if copy.has_payload else copy.sent
        errors = None if sent is None else int((decided[rows] != sent.bits)[copy.kept].sum())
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
