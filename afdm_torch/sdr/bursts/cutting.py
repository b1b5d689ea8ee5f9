"""Cutting the frames out of a synchronised copy. Their bits play no part in it."""

from __future__ import annotations

import math

import numpy as np

from afdm_torch.sdr.bursts.buffers import made_up
from afdm_torch.sdr.bursts.burst import Burst, payload_seeds
from afdm_torch.sdr.bursts.copies import LEAST_NOISE, Copy, Evidence
from afdm_torch.sdr.bursts.findings import Cause
from afdm_torch.sdr.bursts.framing import Labels
from afdm_torch.sdr.bursts.layout import SILENCE
from afdm_torch.sdr.bursts.pulse import REACH, matched
from afdm_torch.sdr.bursts.residuals import fit_stretches, margin
from afdm_torch.sdr.bursts.stream import HISTORY, Stream
from afdm_torch.sdr.bursts.synchronisation import Timing
from afdm_torch.sdr.moments import Peaks

_WORST_SNR = 10**-2.0


def cut(burst: Burst, stream: Stream, timing: Timing, rate: float) -> Copy:
    """Cut out one copy, and measure its level, DC and noise.

    It filters and scales. Both commute with the Rx mixer, which a derotation would not.
    """
    layout, spacing = burst.layout, rate / burst.symbol_rate

    def symbols(starts: np.ndarray, length: int) -> np.ndarray:
        positions = timing.start + (starts[:, None] + np.arange(length)).ravel() * timing.spacing
        return matched(stream, positions, spacing).reshape(-1, length).astype(np.complex128)

    def sample(place: np.ndarray) -> np.ndarray:
        return np.rint(start + place * timing.spacing).astype(int)

    start = timing.start + (layout.taps - 1) / 2 * timing.spacing
    quiet = layout.silence_start + np.array([layout.taps + REACH, SILENCE - REACH])
    (silence,) = symbols(quiet[:1], quiet[1] - quiet[0])
    markers = symbols(layout.marker_starts, layout.marker_length)
    dc, noise, in_markers = _dc_and_noise(burst, timing, silence, markers)
    frames = symbols(layout.frame_starts, layout.prefix + layout.size) - dc

    edges = sample(layout.frame_starts[:, None] + np.array([0, layout.prefix + layout.size]))
    first, last = sample(layout.marker_starts[[0, -1]])
    recorded, peaks = stream.raw.take(first, last), Peaks()
    peaks.add(np.stack([recorded.real, recorded.imag]))
    # The file's own step may be finer than the converter's.
    steps = np.diff(np.unique(recorded.real).astype(float))
    rounding = steps.min(initial=np.ptp(recorded.real)) ** 2 / 6 / spacing
    noise = max(noise, rounding)

    sent_power = (burst.frame_format.data_symbols + burst.pilots.energy) / layout.size
    powers = np.mean(np.abs(frames[:, layout.prefix :]) ** 2, 1)
    faults = _made_up_frames(stream.raw, edges, layout.length * timing.spacing)
    # Neither a packet on some frames nor zeros in most of them set the level.
    received_power = np.median(powers[~faults[Cause.ZEROS]] if not faults[Cause.ZEROS].all() else 0)
    level = max((received_power - max(noise, in_markers)) / sent_power, noise * _WORST_SNR)
    has_payload = timing.marker_seed in payload_seeds(burst)
    return Copy(
        start=start,
        offset_hz=timing.offset * rate / timing.spacing,
        drift_ppm=(timing.spacing / spacing - 1) * 1e6,
        level_db=10 * math.log10(level),
        dc=complex(dc / math.sqrt(level)),
        noise_variance=np.full(layout.frames, max(noise / level, LEAST_NOISE)),
        clipped_fraction=peaks.clipped_fraction(stream.recording.encoding),
        samples=(frames / math.sqrt(level)).astype(np.complex64),
        known_offset=-timing.offset * layout.size,
        evidence=Evidence(
            edges,
            tuple(sample(quiet).tolist()),
            float(silence.var(ddof=1) / level),
            rounding / level,
            faults,
        ),
        kept=np.ones(layout.frames, bool),
        has_payload=has_payload,
        sent=None if has_payload else Labels(burst.bits, burst.message),
    )


def _dc_and_noise(
    burst: Burst, timing: Timing, silence: np.ndarray, markers: np.ndarray
) -> tuple[complex, float, float]:
    """The DC, the noise, and what the markers hold beyond it, if that is much.

    The silence is free of distortion, so it gives the noise unless the markers are quieter.
    """
    layout = burst.layout
    known = np.stack([layout.marker(index, timing.marker_seed) for index in range(len(markers))])
    scale = markers.std()
    dc = _median(np.append(markers.mean(1), silence.mean()))
    for _ in range(2):  # A marker's own mean blurs the first guess.
        fit = fit_stretches(
            known, (markers - dc) / scale, layout.taps, timing.offset, burst.max_doppler
        )
        dc = _median(np.append(dc + fit.dc * scale, silence.mean()))
    noise, ratio = float(silence.var(ddof=1)), margin(len(silence), fit.freedom.sum() / 2)
    linear, unexplained = (np.median(one) * scale**2 for one in (fit.linear, fit.noise))
    if noise > ratio * linear:
        noise = unexplained
    return dc, noise, unexplained * (unexplained > ratio * noise)


def _median(values: np.ndarray) -> complex:
    return complex(np.median(values.real), np.median(values.imag))


def _made_up_frames(raw: Stream, edges: np.ndarray, period: float) -> dict[Cause, np.ndarray]:
    first = max(0, edges[0, 0] - HISTORY)
    marks = made_up(raw.take(first, edges[-1, 1]), period)
    return {
        cause: np.array([own[start:stop].any() for start, stop in edges - first])
        for cause, own in zip((Cause.ZEROS, Cause.REPEAT), marks, strict=True)
    }
