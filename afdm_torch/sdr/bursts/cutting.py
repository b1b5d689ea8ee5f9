"""Cutting the frames out of a synchronised copy. Their bits play no part in it."""

from __future__ import annotations

import math

import numpy as np

from afdm_torch.sdr.bursts.buffers import made_up
from afdm_torch.sdr.bursts.burst import Burst, payload_seeds
from afdm_torch.sdr.bursts.copies import LEAST_NOISE, Copy, Evidence
from afdm_torch.sdr.bursts.framing import Labels
from afdm_torch.sdr.bursts.layout import SILENCE
from afdm_torch.sdr.bursts.pulse import REACH, matched
from afdm_torch.sdr.bursts.residuals import Residuals, fit_stretches, margin
from afdm_torch.sdr.bursts.stream import Stream
from afdm_torch.sdr.bursts.synchronisation import Timing
from afdm_torch.sdr.moments import Peaks

_WORST_SNR = 10**-2.0
# With this share of interference in most markers, the frames' power is not the signal's.
_SWAMPED = 0.05
# Nor is that of a frame that differs from the median by this factor.
_UNUSUAL = 1.3


def cut(burst: Burst, stream: Stream, timing: Timing, rate: float) -> Copy:
    """Cut out one copy, and measure its level, DC and noise.

    It filters and scales. Both commute with the Rx mixer, which a derotation would not.
    """
    layout, spacing = burst.layout, rate / burst.symbol_rate

    def symbols(spans: np.ndarray) -> np.ndarray:
        places = spans[:, :1] + np.arange(spans[0, 1] - spans[0, 0])
        positions = timing.start + places.ravel() * timing.spacing
        return matched(stream, positions, spacing).reshape(places.shape).astype(np.complex128)

    spans = [
        layout.silence_start + np.array([[layout.taps + REACH, SILENCE - REACH]]),
        layout.marker_starts[:, None] + [0, layout.marker_length],
        layout.frame_starts[:, None] + [0, layout.prefix + layout.size],
    ]
    (silence,), markers, frames = map(symbols, spans)
    start = timing.start + (layout.taps - 1) / 2 * timing.spacing
    edges = np.rint(start + np.concatenate(spans) * timing.spacing).astype(int)
    constant, repeated = made_up(stream.raw, edges, layout.length * timing.spacing)
    is_made_up = constant | repeated
    in_markers, in_frames = slice(1, -layout.frames), slice(-layout.frames, None)

    recorded, peaks = stream.raw.take(*edges[in_markers][[0, -1], 0]), Peaks()
    peaks.add(np.stack([recorded.real, recorded.imag]))
    # The file's own step may be finer than the converter's.
    step = np.diff(np.unique(recorded.real).astype(float)).min(initial=np.ptp(recorded.real))
    rounding = step**2 / 6 / spacing

    # The silence is free of distortion, so it gives the noise unless the markers contradict it.
    dc, fit = _fit_markers(burst, timing, markers, _intact(is_made_up[in_markers]), silence.mean())
    noise, ratio = float(silence.var(ddof=1)), margin(len(silence), fit.freedom.sum() / 2)
    is_loud = not is_made_up[0] and noise > ratio * np.median(fit.linear)
    noise = max(float(np.median(fit.noise)) if is_loud or is_made_up[0] else noise, rounding)

    frames -= dc
    powers = np.mean(np.abs(frames[:, layout.prefix :]) ** 2, 1)
    usual = np.quantile(powers[_intact(is_made_up[in_frames])], 0.5, method="lower")
    powers = powers[(usual / _UNUSUAL <= powers) & (powers <= usual * _UNUSUAL)]
    sent_power = (burst.frame_format.data_symbols + burst.pilots.energy) / layout.size
    level = float(powers.mean() - noise) / sent_power
    if np.median(fit.noise - _SWAMPED * fit.level) > ratio * noise:
        level = fit.level[fit.noise.argmin()]
    level = max(level, noise * _WORST_SNR)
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
            edges[in_frames],
            tuple(edges[0].tolist()),
            bool(is_loud),
            rounding / level,
            constant[in_frames],
            repeated[in_frames],
        ),
        kept=np.ones(layout.frames, bool),
        has_payload=has_payload,
        sent=None if has_payload else Labels(burst.bits, burst.message),
    )


def _intact(is_made_up: np.ndarray) -> np.ndarray:
    """The other rows. Under coarse steps all may look made up, and then all count."""
    return np.flatnonzero(~is_made_up | is_made_up.all())


def _fit_markers(
    burst: Burst, timing: Timing, markers: np.ndarray, rows: np.ndarray, silence_dc: complex
) -> tuple[complex, Residuals]:
    """The median DC of the silence and the markers in `rows`, and what those markers leave."""
    layout, markers = burst.layout, markers[rows]
    known = np.stack([layout.marker(index, timing.marker_seed) for index in rows])
    rough = _median(markers.mean(1))
    fit = fit_stretches(known, markers - rough, layout.taps, timing.offset, burst.max_doppler)
    dc = _median(np.append(rough + fit.dc, silence_dc))
    # The rough guess holds the markers' own means, which would count as residual.
    return dc, fit_stretches(known, markers - dc, layout.taps, timing.offset, burst.max_doppler)


def _median(values: np.ndarray) -> complex:
    return complex(np.median(values.real), np.median(values.imag))
