"""Recognising a link or a receiver by what it does to fixed frames, whatever the rounding.

A description misses private attributes and changed code. A fingerprint is a few random
projections of an output: two outputs differ about as much as their fingerprints do.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from afdm_torch.core.seeding import normal, seeded_generator, seeded_weights
from afdm_torch.core.tensors import slice_frames
from afdm_torch.evaluation.counting import checked_detection
from afdm_torch.link.observation import Frames
from afdm_torch.link.source import PROBE_FRAMES, FrameSource
from afdm_torch.receivers.base import Receiver

Fingerprint = list[float] | None
UNSEEN_CHANGE = "its code, or a setting that its description leaves out, has changed"
_TOLERANCE = 1e-3
# An iterative receiver can blow rounding up in a frame that it loses, and a quantiser can flip.
_OUTLIERS = 1 / 8


class Probed(FrameSource):
    """Stands in for a source where only the start of its probe is needed, and draws that once."""

    def __init__(self, source: FrameSource) -> None:
        self.frame_format, self._source = source.frame_format, source
        self._frames: Frames | None = None

    def probe(self) -> Frames:
        if self._frames is None:
            with torch.no_grad(), seeded_weights(0):
                self._frames = slice_frames(self._source.probe(), 0, PROBE_FRAMES)
        return self._frames


def link_fingerprint(source: FrameSource) -> Fingerprint:
    """Of the received samples. None if they do not repeat."""

    def output() -> Tensor:
        samples = torch.view_as_real(source.probe().observation.samples).flatten()
        return samples.expand(PROBE_FRAMES, -1)

    return _repeatable(output)


def receiver_fingerprint(name: str, receiver: Receiver, source: FrameSource) -> Fingerprint:
    """Of the LLRs, one number for each frame. None if they do not repeat."""
    frames = Probed(source).probe()

    def output() -> Tensor:
        llrs = checked_detection(name, receiver, frames, estimates=False).llrs
        return llrs.clamp(-1e6, 1e6).asinh()

    return _repeatable(output)


def differ(stored: Fingerprint, current: Fingerprint) -> bool:
    """Whether both are known, and further apart than rounding explains."""
    if stored is None or current is None:
        return False
    size = math.sqrt(sum(value**2 for value in stored) / len(stored))
    apart = [abs(old - new) > _TOLERANCE * size for old, new in zip(stored, current, strict=False)]
    return sum(apart) > _OUTLIERS * len(apart)


@torch.no_grad()
def _repeatable(output: Callable[[], Tensor]) -> Fingerprint:
    def project() -> list[float]:
        # Seeded, for parts that draw from torch's global generator.
        with seeded_weights(0):
            rows = output().cpu().double()
        weights = normal(*rows.shape, generator=seeded_generator(0, "fingerprint"))
        return ((rows * weights).sum(-1) / math.sqrt(rows.shape[-1])).round(decimals=6).tolist()

    first = project()
    return None if differ(first, project()) else first
