"""One curve for several runs that differ only in their seed."""

from __future__ import annotations

import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from afdm_torch.evaluation.points import RATES, Point

SPREAD_COLUMNS = ("runs", *(f"{rate}_{end}" for rate in RATES for end in ("std", "min", "max")))
_SUMMED = ("bits", "bit_errors", "frame_errors", "seconds", "frames")
_AVERAGED = [rate + end for rate in (*RATES, "ratio") for end in ("", "_low", "_high")]
_WORST_STATUS_FIRST = ("unfinished", "capped", "converged", "no_errors")


def over_seeds(points: Iterable[Point], groups: Mapping[str, str]) -> list[Point]:
    """Merge the receivers that `groups` gives one name, at the SNRs that all of them have."""
    merged: dict[tuple[str, float], list[Point]] = defaultdict(list)
    members = defaultdict(set)
    for point in points:
        name = groups.get(point.receiver, point.receiver)
        merged[name, point.snr_db].append(point)
        members[name].add(point.receiver)
    return [
        replace(mean_point(runs), receiver=name) if runs[0].receiver in groups else runs[0]
        for (name, _), runs in merged.items()
        if len(runs) == len(members[name])
    ]


def mean_point(runs: Sequence[Point]) -> Point:
    """The mean of each rate and metric, and the sum of each count.

    An interval's ends are means too, since all runs saw the same frames. So it says how well these
    runs' mean is known, and the spread how much another seed would differ.
    """
    if skipped := [run for run in runs if not run.frames]:
        return skipped[0]
    sums: dict[str, Any] = {key: sum(run.value(key) for run in runs) for key in _SUMMED}
    means: dict[str, Any] = {
        key: _mean(runs, key) for key in (*_AVERAGED, "bmi", "llr_calibration")
    }
    metrics = {key: _mean(runs, key) for key in runs[0].metrics} | {"runs": len(runs)}
    for rate in RATES:
        rates = [run.value(rate) for run in runs]
        spread = statistics.stdev(rates) if len(runs) > 1 else None
        metrics |= {f"{rate}_std": spread, f"{rate}_min": min(rates), f"{rate}_max": max(rates)}
    statuses = {run.status for run in runs}
    status = next((one for one in _WORST_STATUS_FIRST if one in statuses), runs[0].status)
    return replace(runs[0], **sums, **means, metrics=metrics, status=status)


def _mean(runs: Sequence[Point], column: str) -> float | None:
    values = [run.value(column) for run in runs]
    return None if None in values else statistics.fmean(values)
