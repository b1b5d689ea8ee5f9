"""Holding each frame's residual against the noise that is about to be stated for it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from afdm_torch.sdr.bursts.burst import Burst, frames_of
from afdm_torch.sdr.bursts.copies import LEAST_NOISE, MOST_NOISE, Copy, Evidence
from afdm_torch.sdr.bursts.findings import Cause, Finding
from afdm_torch.sdr.bursts.layout import SILENCE
from afdm_torch.sdr.bursts.residuals import Residuals, fit_stretches, margin

# A burst of about six steps RMS has this much.
_HARMFUL_ROUNDING = 2e-3
# Of the level's logarithm, which is 1 dB.
_STEADY = 0.23
# Shares: of the level in a frame that is mostly zeros, and of the noise that a restless gain makes.
_EMPTY, _RIPPLE = 0.1, 0.1
# More than a carrier leak, which the silence counts as noise, can set between two stretches.
_FAR = 5.0
# A receiver's wrong decisions add to the residual.
_WITH_DECISIONS = 2.0


def checked(burst: Burst, copy: Copy, bits: np.ndarray) -> Copy:
    """The copy with true noise variances, with its findings, and without the spoiled frames.

    `bits` were sent, or else decided. Frames that agree with the stated noise stay as they are.
    """
    layout, evidence, stated = burst.layout, copy.evidence, float(copy.noise_variance[0])
    sent, offset = frames_of(burst, bits), -copy.known_offset / layout.size
    fit = fit_stretches(sent, copy.samples, layout.taps, offset, burst.max_doppler)
    is_empty = _empty_frames(fit, evidence, is_still=not burst.max_doppler)
    usable, slack = ~is_empty | is_empty.all(), 1.0 if copy.sent else _WITH_DECISIONS
    gains = _moving_gains(fit, usable, is_still=not burst.max_doppler)
    has_moved, noise = np.abs(np.log(gains)) > _STEADY, fit.noise / gains

    # First what concerns the whole copy. Decisions hide noise, so they prove no frame quieter.
    is_quieter = _FAR * fit.linear.clip(max(LEAST_NOISE, evidence.rounding_noise)) < stated
    is_quieter &= usable & bool(copy.sent) & ~has_moved.any()
    if is_quieter.any():  # Something covered the silence and most of the markers.
        stated = float(np.median(noise[is_quieter]))
    typical = float(np.median(noise[usable]))
    bound = np.inf if has_moved.any() else slack * margin(fit.freedom.sum(), SILENCE) * stated
    common = _common_cause(fit, usable, evidence, typical, bound)
    is_restated = bool(common) or has_moved.any()

    # Then the frames that stand out from it.
    expected = typical if is_restated else stated
    allowed = slack * margin(fit.freedom[0], SILENCE) * expected + fit.distortion / gains
    is_hit = is_empty | (noise > allowed)
    is_step = fit.from_gain / gains > (noise - expected) / 2
    around = np.log(np.pad(gains, 1, "edge"))
    is_step |= np.abs(around[2:] - around[:-2]) > 2 * _STEADY
    causes = np.full(layout.frames, common, object)
    for cause, rows in (
        (common or Cause.GAIN, has_moved),
        (Cause.INTERFERENCE, is_hit),
        (Cause.GAIN, is_hit & is_step),
        (Cause.ZEROS, is_empty),
        (Cause.REPEAT, is_hit & evidence.repeated),
        (Cause.ZEROS, is_hit & evidence.constant),
    ):
        causes[rows] = cause
    kept = ~is_hit | (causes == Cause.INTERFERENCE)
    if Cause.GAIN in causes:  # It explains any silence.
        causes[causes == Cause.QUIET_SILENCE] = Cause.GAIN

    findings = list(_runs(causes, kept, evidence.edges))
    is_silence_loud = evidence.is_silence_loud or is_quieter.any()
    if is_silence_loud and not {Cause.GAIN, Cause.LOW_LEVEL} & {*causes}:
        findings.insert(0, Finding(Cause.LOUD_SILENCE, *evidence.silence, 0, 0))
    samples = copy.samples
    if has_moved.any():  # The DC may have moved too.
        samples = ((samples - fit.dc[:, None]) / np.sqrt(gains[:, None])).astype(np.complex64)
    variance = np.where(kept & (is_hit | is_restated), noise, expected)
    return replace(
        copy,
        samples=samples,
        noise_variance=variance.clip(LEAST_NOISE, MOST_NOISE),
        kept=kept,
        residual=noise,
        findings=tuple(findings),
    )


def _empty_frames(fit: Residuals, evidence: Evidence, is_still: bool) -> np.ndarray:
    """Those that lack the signal. They may fit perfectly, or be too many to stand out."""
    is_silent = (evidence.constant | evidence.repeated) & (fit.level < _EMPTY)
    has_hole = evidence.constant & (4 * fit.from_gain > fit.noise)
    # A transmitter that ran dry leaves plain noise.
    is_dry = (4 * fit.level < fit.noise) & (fit.noise < _EMPTY)
    return is_silent | has_hole & (evidence.rounding_noise < _HARMFUL_ROUNDING) | is_dry & is_still


def _common_cause(
    fit: Residuals, usable: np.ndarray, evidence: Evidence, typical: float, bound: float
) -> Cause | None:
    """What all frames suffer from. `typical` is their noise, and the silence allows `bound`."""
    if evidence.rounding_noise > max(_HARMFUL_ROUNDING, typical / 3):
        return Cause.LOW_LEVEL
    if np.median((fit.from_gain - fit.distortion)[usable]) > _RIPPLE * typical:
        return Cause.GAIN
    if np.quantile(fit.noise[usable], 0.05) > bound + np.median(fit.distortion):
        return Cause.QUIET_SILENCE
    return None


def _moving_gains(fit: Residuals, usable: np.ndarray, is_still: bool) -> np.ndarray:
    """Each frame's level if the noise rises and falls with it, and else 1, as in a fade."""
    level, noise = fit.level.clip(LEAST_NOISE), fit.noise.clip(LEAST_NOISE**2)
    steady, share = np.ones(len(level)), noise / level
    # Interference adds to a level by chance, and the fit's own error follows a fade.
    usable = usable & (share < min(1, 10 * np.quantile(share, 0.25)))
    if not usable.any() or not (is_still or np.median(fit.distortion / noise) < 0.5):
        return steady
    moves = np.log(level / np.median(level[usable]))
    chance = 5 * np.sqrt(2 * share / fit.freedom) + share
    if not (moved := usable & (np.abs(moves) > _STEADY + chance)).any():
        return steady
    if not 0.5 < np.median(np.log(noise / np.median(noise[usable]))[moved] / moves[moved]) < 2:
        return steady
    rows = np.arange(len(level))
    return np.interp(rows, rows[usable], level[usable])


def _runs(causes: np.ndarray, kept: np.ndarray, edges: np.ndarray) -> Iterator[Finding]:
    """A finding for each run of frames with one cause."""
    for rows in np.split(np.arange(len(causes)), np.flatnonzero(causes[1:] != causes[:-1]) + 1):
        if cause := causes[rows[0]]:
            first, last = int(edges[rows[0], 0]), int(edges[rows[-1], 1])
            yield Finding(cause, first, last, len(rows), int((~kept[rows]).sum()))
