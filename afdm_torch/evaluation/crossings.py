"""Where a curve meets a target rate: the SNR, the gain on another, and the next SNR to try."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

from afdm_torch.evaluation.pairing import NORMAL_QUANTILE
from afdm_torch.evaluation.points import Point

Interval = tuple[float | None, float | None, float | None]
# All receivers pick from one grid, so that those which are close share points.
_GRID_DB = 0.5
_STRIDE_DB, _SMALL_STRIDE_DB = 5.0, 1.0
_LOWEST_DB, _HIGHEST_DB = -30.0, 60.0
# Curves are flat at low SNR too, so only from here on does a flat one count as a floor.
_FLOOR_FROM_DB, _FLOOR_RATIO = 30.0, 0.8


def crossing(curve: Sequence[Point], column: str, target: float) -> float | None:
    """The SNR at which `column` first falls to `target`, interpolated in its logarithm."""
    bracket = _bracket(curve, column, target)
    if bracket is None:
        return None
    above, below = bracket
    return above.snr_db + (below.snr_db - above.snr_db) * _share(bracket, column, target)


def required_snr(curve: Sequence[Point], metric: str, target: float) -> Interval:
    """The crossings of a rate and of both ends of its interval."""
    estimate, low, high = (crossing(curve, metric + end, target) for end in ("", "_low", "_high"))
    return estimate, low, high


def gain_db(
    curve: Sequence[Point], reference: Sequence[Point], metric: str, target: float
) -> Interval:
    """How much less SNR than `reference` the target takes, with a 95% interval.

    Each crossing is linear in the errors of two log rates. Those at different SNRs are
    independent, and at the same SNR the interval of their ratio tells how alike they are.
    """
    own, other = (crossing(one, metric, target) for one in (curve, reference))
    if own is None or other is None:
        return None, None, None
    if curve == reference:
        return 0.0, 0.0, 0.0
    ours, theirs = (_sensitivities(one, metric, target) for one in (curve, reference))
    variance = sum((slope * _log_error(point, metric)) ** 2 for point, slope in ours + theirs)
    for point, slope in ours if metric == "ber" else []:
        for partner, partner_slope in theirs:
            if (partner.receiver, partner.snr_db) == (point.reference, point.snr_db):
                variance -= 2 * slope * partner_slope * _log_covariance(point, partner)
    gain, reach = other - own, NORMAL_QUANTILE * math.sqrt(max(variance, 0))
    return (gain, gain - reach, gain + reach) if math.isfinite(reach) else (gain, None, None)


def next_snr(curve: Sequence[Point], target: float) -> float | None:
    """The point to add to a curve of rising SNRs; None once the target is found or out of reach."""
    curve = [point for point in curve if point.frames]
    if not curve:
        return None
    for above, below in pairwise(curve):
        if (above.ber or 0) > target >= (below.ber or 0):
            if (inside := _between(above, below, target)) is not None:
                return inside
            break
    # Outwards, until the ends of the interval have crossed as well.
    first, last = curve[0], curve[-1]
    if (first.ber_low or 0) <= target and first.snr_db > _LOWEST_DB:
        return first.snr_db - (_SMALL_STRIDE_DB if (first.ber or 0) > target else _STRIDE_DB)
    if last.ber and (last.ber_high or 0) > target and not _levels_off(curve):
        return last.snr_db + (_STRIDE_DB if last.ber > target else _SMALL_STRIDE_DB)
    return None


def nearest(curve: Sequence[Point], target: float) -> Point:
    """The point whose BER is nearest the target."""
    return min(
        curve, key=lambda point: abs(math.log((point.ber or point.ber_high or 1e9) / target))
    )


def _bracket(curve: Sequence[Point], column: str, target: float) -> tuple[Point, Point] | None:
    for above, below in pairwise(point for point in curve if point.frames):
        if getattr(above, column) > target >= getattr(below, column) > 0:
            return above, below
    return None


def _share(bracket: tuple[Point, Point], column: str, target: float) -> float:
    high, low = (getattr(point, column) for point in bracket)
    return math.log(high / target) / math.log(high / low)


def _sensitivities(curve: Sequence[Point], metric: str, target: float) -> list[tuple[Point, float]]:
    """The two points around the target, each with d(crossing)/d(ln rate)."""
    bracket = _bracket(curve, metric, target)
    assert bracket is not None
    (above, below), share = bracket, _share(bracket, metric, target)
    fall = math.log(getattr(above, metric) / getattr(below, metric))
    slope = (below.snr_db - above.snr_db) / fall
    return [(above, slope * (1 - share)), (below, slope * share)]


def _log_error(point: Point, column: str) -> float:
    """The standard error of a column's logarithm, as its interval implies it."""
    low, high = getattr(point, f"{column}_low"), getattr(point, f"{column}_high")
    return math.log(high / low) / (2 * NORMAL_QUANTILE) if low and high else math.inf


def _log_covariance(point: Point, reference: Point) -> float:
    """Of two log BERs. The one with fewer frames has seen the first of the other's."""
    shared, most = sorted((point.frames, reference.frames))
    own, other = (_log_error(one, "ber") ** 2 * one.frames for one in (point, reference))
    per_frame = (own + other - _log_error(point, "ratio") ** 2 * shared) / 2
    return min(max(per_frame, 0), math.sqrt(own * other)) / most


def _between(above: Point, below: Point, target: float) -> float | None:
    """The point of the grid, strictly between the two, that is nearest the likely crossing."""
    lowest, highest = (
        math.floor(above.snr_db / _GRID_DB) + 1,
        math.ceil(below.snr_db / _GRID_DB) - 1,
    )
    if lowest > highest:
        return None
    guess = crossing([above, below], "ber", target)
    guess = (above.snr_db + below.snr_db) / 2 if guess is None else guess
    return _GRID_DB * min(max(round(guess / _GRID_DB), lowest), highest)


def _levels_off(curve: Sequence[Point]) -> bool:
    last = curve[-1]
    earlier = [point for point in curve if point.snr_db <= last.snr_db - _STRIDE_DB]
    is_flat = bool(earlier) and (last.ber or 0) > _FLOOR_RATIO * (earlier[-1].ber or 0)
    return last.snr_db >= (_FLOOR_FROM_DB if is_flat else _HIGHEST_DB)
