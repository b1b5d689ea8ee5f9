"""Cutting the frames out of one synchronised copy, and measuring its level and noise."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from afdm_torch.io.formats.recording import Encoding
from afdm_torch.sdr.bursts.burst import Burst
from afdm_torch.sdr.bursts.layout import SILENCE
from afdm_torch.sdr.bursts.pulse import REACH, matched
from afdm_torch.sdr.bursts.stream import Stream
from afdm_torch.sdr.bursts.synchronisation import Timing
from afdm_torch.sdr.clipping import Peaks

# The filters' tails beyond the taps lie about this far down, so no frame is cleaner.
_BEST_SNR, _WORST_SNR = 10**4.5, 10**-2.0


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


def cut(burst: Burst, stream: Stream, timing: Timing, rate: float, encoding: Encoding) -> Copy:
    """Filter and scale. Both commute with the Rx mixer, which a derotation would not."""
    layout, frame_format, spacing = burst.layout, burst.frame_format, rate / burst.symbol_rate

    def symbols(places: np.ndarray) -> np.ndarray:
        positions = timing.start + places.ravel() * timing.spacing
        return matched(stream, positions, spacing).reshape(places.shape).astype(np.complex128)

    silence = symbols(layout.silence_start + np.arange(layout.taps + REACH, SILENCE - REACH))
    dc, noise = silence.mean(), silence.var(ddof=1)
    frames = symbols(layout.frame_starts[:, None] + np.arange(layout.prefix + layout.size)) - dc
    sent_power = (frame_format.data_symbols + burst.pilots.energy) / layout.size
    heard_power = np.mean(np.abs(frames[:, layout.prefix :]) ** 2)
    level = max((heard_power - noise) / sent_power, noise * _WORST_SNR)
    start = timing.start + (layout.taps - 1) / 2 * timing.spacing
    recorded = stream.take(
        *(round(start + place * timing.spacing) for place in layout.marker_starts[[0, -1]])
    )
    peaks = Peaks()
    peaks.add(np.stack([recorded.real, recorded.imag]))
    return Copy(
        start=start,
        offset_hz=timing.offset * rate / timing.spacing,
        drift_ppm=(timing.spacing / spacing - 1) * 1e6,
        level_db=10 * math.log10(level),
        dc=complex(dc / math.sqrt(level)),
        snr_db=-10 * math.log10(max(noise / level, 1 / _BEST_SNR)),
        clipped_fraction=peaks.clipped_fraction(encoding),
        samples=(frames / math.sqrt(level)).astype(np.complex64),
        known_offset=-timing.offset * layout.size,
    )
