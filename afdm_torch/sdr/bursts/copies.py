"""A copy of the burst, as it was cut from a recording."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from afdm_torch.link.observation import Observation
from afdm_torch.sdr.bursts.framing import Labels


@dataclass(frozen=True, eq=False)
class Copy:
    """One whole copy of the burst in a recording."""

    start: float
    """Its first sample, to within the channel's delay spread."""
    offset_hz: float
    """Positive if the signal lies above the receiver's centre frequency."""
    drift_ppm: float
    """Positive if the receiver's clock is the faster one."""
    level_db: float
    """The signal's power over full scale."""
    dc: complex
    """Over the signal's amplitude."""
    snr_db: float
    clipped_fraction: float
    samples: np.ndarray
    """The frames with their prefixes, without DC and at unit power, `[frames, prefix + N]`."""
    known_offset: float
    """The offset as a file of frames states it."""
    has_payload: bool = False
    sent: Labels | None = None
    """What its frames carried, if that is known."""
    bit_errors: int | None = None
    """Ahead of any decoder, if a receiver ran and `sent` is known."""
    intact_frames: int = 0
    """Those of a payload that pass their checksum."""


def observation_of(frames: list[tuple[Copy, int]], size: int) -> Observation:
    """Of some frames, each a copy and a row in it."""
    samples = torch.from_numpy(np.stack([copy.samples[row] for copy, row in frames]))
    return Observation(
        samples[:, -size:],
        torch.tensor([[10 ** (-copy.snr_db / 10)] for copy, _ in frames], dtype=torch.float32),
        prefix=samples[:, :-size],
        known_offset=torch.tensor([[copy.known_offset] for copy, _ in frames], dtype=torch.float32),
    )
