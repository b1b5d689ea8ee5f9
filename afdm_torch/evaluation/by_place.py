"""Counts over sequences: as the independent units, and by a frame's place in them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from afdm_torch.evaluation.metrics import metric_value, rx_image_rejection_db, tx_image_rejection_db
from afdm_torch.evaluation.tally import Sums, Tally
from afdm_torch.link.observation import Frames
from afdm_torch.link.sequences import Places
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.base import Detection

COLUMNS = ("ber", "tx_image_rejection_db", "rx_image_rejection_db")
_SIDES, _MOST_PLACES = ("numerator", "denominator"), 256


def by_sequence(counts: np.ndarray, places: Places | None) -> np.ndarray:
    """The sum of the frames' counts in each sequence, if there are any."""
    if places is None:
        return counts
    return np.bincount(places.sequence.cpu().numpy(), counts).astype(np.int64)


def in_sequences(
    tally: Tally,
    errors: np.ndarray,
    detection: Detection,
    frames: Frames,
    frame_format: FrameFormat,
) -> Tally:
    """A tally of frames with these `errors`, whose units become the sequences."""
    places, wrong_llrs = frames.places, (detection.llrs > 0) != frames.bits
    assert places is not None
    counted, index = int(places.is_counted.sum()), places.index.cpu().numpy()
    wrong, lost = by_sequence(errors, places), by_sequence(errors > 0, places)
    totals: dict[str, float] = {
        "uncounted": len(errors) - counted,
        "squared_lost": int(lost @ lost),
    }
    ratios = (
        (wrong_llrs.float().mean(-1), (~places.is_preamble).float()),
        tx_image_rejection_db(detection, frames, frame_format),
        rx_image_rejection_db(detection, frames, frame_format),
    )
    for column, ratio in zip(COLUMNS, ratios, strict=True):
        for side, values in zip(_SIDES, ratio or (), strict=False):
            sums = np.bincount(index, values.cpu().numpy())[:_MOST_PLACES].tolist()
            totals |= {f"{column} {place} {side}": one for place, one in enumerate(sums)}
    return replace(
        tally,
        bits=tally.bits // tally.frames * counted,
        squared_errors=int(wrong @ wrong),
        worst_frame=int(wrong.max()),
        sequences=Sums(len(wrong), totals, {"lost": int(lost.max())}),
    )


def by_place(tally: Tally) -> dict[str, list[float | None]]:
    """Each of `COLUMNS` from the first frame on; None where it does not apply."""
    totals, found = tally.sequences.totals, {}
    for column in COLUMNS:
        keys = (f"{column} {place}" for place in range(_MOST_PLACES))
        sums = [
            Sums(0, {side: totals[f"{key} {side}"] for side in _SIDES})
            for key in keys
            if f"{key} numerator" in totals
        ]
        found[column] = [metric_value(column, one) for one in sums]
    return found
