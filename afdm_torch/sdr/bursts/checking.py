"""Holding each frame's residual against the noise that is about to be stated for it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from afdm_torch.sdr.bursts.burst import Burst, frames_of
from afdm_torch.sdr.bursts.copies import LEAST_NOISE, MOST_NOISE, Copy
from afdm_torch.sdr.bursts.findings import Cause, Finding
from afdm_torch.sdr.bursts.layout import SILENCE
from afdm_torch.sdr.bursts.residuals import Residuals, fit_stretches, margin

# A burst of about six steps RMS has this much.
_HARMFUL_ROUNDING = 2e-3
# Of the level's logarithm, which is 1 dB.
_STEADY = 0.23
# A receiver's wrong decisions add to the residual.
_WITH_DECISIONS = 2.0


def checked(burst: Burst, copy: Copy, bits: np.ndarray) -> Copy:
    """The copy with true noise variances, with its findings, and without the spoiled frames.

    `bits` were sent, or else decided. Frames that agree with the stated noise stay as they are.
    """
    layout, evidence, stated = burst.layout, copy.evidence, float(copy.noise_variance[0])
    offset = -copy.known_offset / layout.size
    fit = fit_stretches(frames_of(burst, bits), copy.samples, layout.taps, offset, burst.max_doppler)
    slack = 1.0 if copy.sent else _WITH_DECISIONS
    ratio = slack * margin(fit.freedom[0], SILENCE)
    distortion = np.maximum(fit.distortion, np.median(fit.distortion))

    # A frame of nothing but zeros fits perfectly.
    is_empty = evidence.made_up[Cause.ZEROS] & (fit.level < 0.5)
    gains = _moving_gains(fit, ~is_empty, is_still=not burst.max_doppler)
    relative = fit.noise / (1 if gains is None else gains)
    typical = float(np.median(relative[~is_empty])) if not is_empty.all() else stated
    usual_ratio = slack * margin(fit.freedom.sum() / 2, SILENCE)
    is_understated = gains is None and (
        np.quantile(fit.noise - distortion, 0.25) > usual_ratio * stated
    )
    expected = stated if gains is None and not is_understated else typical
    is_hit = is_empty | (fit.noise > ratio * expected * (1 if gains is None else gains) + distortion)

    causes = np.full(layout.frames, None)
    if evidence.rounding_noise > max(_HARMFUL_ROUNDING, typical / 2):
        causes[:] = Cause.LOW_LEVEL
    elif gains is not None:
        causes[:] = Cause.GAIN
    elif is_understated:
        is_rippled = np.median(fit.from_gain) > (typical - stated) / 2
        causes[:] = Cause.GAIN if is_rippled else Cause.QUIET_SILENCE
    is_restated = is_hit | causes.astype(bool)
    causes[is_hit] = Cause.INTERFERENCE
    causes[is_hit & (fit.from_gain > (fit.noise - expected) / 2)] = Cause.GAIN
    for cause in (Cause.REPEAT, Cause.ZEROS):
        causes[is_hit & evidence.made_up[cause]] = cause
    kept = ~is_hit | (causes == Cause.INTERFERENCE)

    findings = list(_runs(causes, kept, evidence.edges))
    # A gain that rises in the silence, or coarse steps, explain a loud one.
    if evidence.silence_noise > 1.01 * stated and not {Cause.GAIN, Cause.LOW_LEVEL} & {*causes}:
        findings.insert(0, Finding(Cause.LOUD_SILENCE, *evidence.silence, 0, 0))
    scale = np.ones(layout.frames) if gains is None else np.where(is_hit, 1, gains)
    variance = np.where(is_restated & kept, fit.noise / scale, expected)
    return replace(
        copy,
        samples=copy.samples if gains is None else copy.samples / np.sqrt(scale[:, None], dtype="f"),
        noise_variance=variance.clip(LEAST_NOISE, MOST_NOISE),
        kept=kept,
        residual=fit.noise / scale,
        findings=tuple(findings),
    )


def _moving_gains(fit: Residuals, usable: np.ndarray, is_still: bool) -> np.ndarray | None:
    """Each frame's level, if the noise rises and falls with it. In a fade, the noise stays."""
    import scipy.ndimage

    level, noise = fit.level.clip(LEAST_NOISE), fit.noise.clip(LEAST_NOISE**2)
    # Interference adds to a level by chance.
    usual = np.median(noise / level)
    usable = usable & (noise / level < 10 * usual) & (noise < level)
    if usable.sum() < 2 or not (is_still or np.median(fit.distortion) < np.median(noise) / 2):
        return None
    moves = np.log(level / np.median(level[usable]))
    chance = 5 * np.sqrt(2 * noise / level / fit.freedom) + noise / level
    if not (moved := usable & (np.abs(moves) > _STEADY + chance)).any():
        return None
    follows = np.log(noise / np.median(noise[usable]))[moved] / moves[moved]
    if not 0.5 < np.median(follows) < 2:
        return None
    rows = np.arange(len(level))
    # A frame that is hit takes the level of the louder frame beside it.
    beside = scipy.ndimage.maximum_filter1d(np.interp(rows, rows[usable], level[usable]), 3)
    return np.where(usable, level, beside)


def _runs(causes: np.ndarray, kept: np.ndarray, edges: np.ndarray) -> Iterator[Finding]:
    """A finding for each run of frames with one cause."""
    for rows in np.split(np.arange(len(causes)), np.flatnonzero(causes[1:] != causes[:-1]) + 1):
        if cause := causes[rows[0]]:
            first, last = int(edges[rows[0], 0]), int(edges[rows[-1], 1])
            yield Finding(cause, first, last, len(rows), int((~kept[rows]).sum()))
