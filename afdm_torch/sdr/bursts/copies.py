"""A copy of the burst, as it was cut from a recording."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch

from afdm_torch.link.observation import Observation
from afdm_torch.sdr.bursts.findings import Finding
from afdm_torch.sdr.bursts.framing import Labels

# The filters' tails beyond the taps lie about this far down, so no frame is cleaner.
LEAST_NOISE, MOST_NOISE = 10**-4.5, 1e4


@dataclass(frozen=True, eq=False)
class Evidence:
    """What only the recording shows, for the check that follows."""

    edges: np.ndarray
    """The first and the last sample of each frame, `[frames, 2]`."""
    silence: tuple[int, int]
    is_silence_loud: bool
    """Whether it holds more than the markers leave."""
    rounding_noise: float
    """That of the converter's steps, over the signal's power."""
    constant: np.ndarray
    """Whether each frame holds a run of one value."""
    repeated: np.ndarray
    """Whether each holds a run that came before."""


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
    noise_variance: np.ndarray
    """Of each frame."""
    clipped_fraction: float
    samples: np.ndarray
    """The frames with their prefixes, without DC and at unit power, `[frames, prefix + N]`."""
    known_offset: float
    """The offset as a file of frames states it."""
    evidence: Evidence
    kept: np.ndarray
    """Whether each frame counts. One that the recorder spoiled does not."""
    residual: np.ndarray | None = None
    """What the channel and the radios leave unexplained in each frame, once it is checked."""
    findings: tuple[Finding, ...] = ()
    has_payload: bool = False
    sent: Labels | None = None
    """What its frames carried, if that is known."""
    bit_errors: int | None = None
    """In the kept frames and ahead of any decoder, if a receiver ran and `sent` is known."""
    intact_frames: int = 0
    """Those of a payload that pass their checksum."""

    @property
    def snr_db(self) -> float:
        """The median of its frames."""
        return -10 * math.log10(np.median(self.noise_variance))


def kept_frames(copies: list[Copy]) -> list[tuple[Copy, int]]:
    """Each as a copy and a row in it."""
    return [(copy, row) for copy in copies for row in np.flatnonzero(copy.kept).tolist()]


def observation_of(frames: list[tuple[Copy, int]], size: int) -> Observation:
    """Of some frames, each a copy and a row in it."""
    samples = torch.from_numpy(np.stack([copy.samples[row] for copy, row in frames]))
    return Observation(
        samples[:, -size:],
        torch.tensor([[copy.noise_variance[row]] for copy, row in frames], dtype=torch.float32),
        prefix=samples[:, :-size],
        known_offset=torch.tensor([[copy.known_offset] for copy, _ in frames], dtype=torch.float32),
    )
