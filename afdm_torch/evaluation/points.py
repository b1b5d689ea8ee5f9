"""One receiver at one SNR: its counts as rates with intervals."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from afdm_torch.evaluation.metrics import metric_value
from afdm_torch.evaluation.pairing import pair_key, ratio_interval
from afdm_torch.evaluation.tally import Tally
from afdm_torch.link.source import FrameSource

RATES = ("ber", "bler")


@dataclass(frozen=True)
class Point:
    """One receiver at one SNR: a row of `results.csv`. Rates are None where nothing was run.

    Args:
        receiver: Its name.
        knows: What it was told, in words.
        snr_db: Es/N0, in dB.
        ebn0_db: Eb/N0 in dB, which counts the energy of data and pilots, and the message bits.
        frames: How many were counted.
        bits: Their data bits; with a code, their message bits.
        bit_errors: The wrong ones among them.
        ber: The bit error rate.
        ber_low: The lower end of its 95% interval.
        ber_high: The upper end.
        frame_errors: The frames with an error; for `Interleaved`, the words.
        bler: The block error rate.
        bler_low: The lower end of its 95% interval.
        bler_high: The upper end.
        bmi: The rate that the LLRs support as they are, in bits per data symbol.
        status: `converged`, `capped`, `no_errors`, `unfinished` or `skipped`.
        seconds: The time that one core spent in the receiver.
        label: What tables and legends call the receiver, if not by its name.
        reference: The receiver that `ratio` compares with, if there is one.
        ratio: The BER over the reference's, on the frames that both saw; None if that made no
            error.
        ratio_low: The lower end of its 95% interval.
        ratio_high: The upper end; None where the reference has too few errors to bound the ratio.
        metrics: By column, such as `evm_db`; None where a metric does not apply to the receiver.
        warning: How the point lies outside the range that the receiver's weights were trained on.
        llr_calibration: The errors over those that the LLRs predict, ahead of any decoder. It is
            near 1 for honest LLRs, and above 1 for LLRs that are too sure.

    >>> from afdm_torch import MMSE, Link, StopRule, evaluate
    >>> receivers, stop = {"mmse": MMSE(Link().frame_format)}, StopRule(max_frames=8)
    >>> point = evaluate(Link(), receivers, 10, stop=stop, progress=False)["mmse", 10]
    >>> point.bits, round(point.ebn0_db, 1), point.status
    (1024, 7.0, 'capped')
    """

    receiver: str
    knows: str
    snr_db: float
    ebn0_db: float
    frames: int
    bits: int
    bit_errors: int
    ber: float | None
    ber_low: float | None
    ber_high: float | None
    frame_errors: int
    bler: float | None
    bler_low: float | None
    bler_high: float | None
    bmi: float | None
    status: str
    seconds: float
    label: str = ""
    reference: str = ""
    ratio: float | None = None
    ratio_low: float | None = None
    ratio_high: float | None = None
    metrics: Mapping[str, float | None] = field(default_factory=dict, hash=False)
    warning: str = ""
    llr_calibration: float | None = None

    def value(self, column: str) -> Any:
        """A field or a metric by the name of its column; None if the point has no such column."""
        return self.metrics.get(column, vars(self).get(column))


def measured_columns(points: Sequence[Point]) -> list[str]:
    """The columns that can be drawn or tabulated against SNR."""
    ratio = ["ratio"] if any(point.reference for point in points) else []
    metrics = (name for point in points for name in point.metrics)
    return list(dict.fromkeys([*RATES, "bmi", *ratio, *metrics, "llr_calibration"]))


def with_extras(point: Point, tally: Tally, reference: str | None, metrics: Iterable[str]) -> Point:
    """Add the ratio and the metrics, as far as `tally` holds them."""
    ratio, low, high = None, None, None
    if reference == point.receiver and point.bit_errors:
        ratio = low = high = 1.0
    elif reference is not None and (pair := tally.extra(pair_key(reference))).frames:
        ratio, low, high = ratio_interval(pair)
    values = {column: metric_value(column, tally.extra(column)) for column in metrics}
    paired = replace(point, reference=reference or "", ratio=ratio, ratio_low=low, ratio_high=high)
    return replace(paired, metrics=values)


def make_point(
    receiver: str, knows: str, snr_db: float, tally: Tally, status: str, source: FrameSource
) -> Point:
    """Work out the rates."""
    frame_format, message_bits = source.frame_format, source.frame_format.bits_per_frame
    if source.code is not None:
        message_bits = source.code.message_length(message_bits)
    pilot_energy = 0 if frame_format.pilots is None else frame_format.pilots.energy
    ebn0_db = snr_db + 10 * math.log10((frame_format.data_symbols + pilot_energy) / message_bits)
    if source.sequence is not None:
        ebn0_db -= 10 * math.log10(1 - source.sequence.preamble / source.sequence.frames)
    ber: tuple[float | None, ...] = (None,) * 3
    bler, bmi = ber, None
    if tally.counted:
        words = replace(tally, frames=tally.counted // source.frames_per_word)
        ber = (words.bit_errors / words.bits, *words.ber_interval())
        bler = (words.frame_errors / words.frames, *words.bler_interval())
        share = max(0.0, 1 - tally.cross_entropy / tally.counted)
        bmi = share * frame_format.constellation.bits_per_symbol
    counts = (tally.counted, tally.bits, tally.bit_errors)
    row: tuple[Any, ...] = (*counts, *ber, tally.frame_errors, *bler, bmi, status, tally.seconds)
    point = Point(receiver, knows, snr_db, ebn0_db, *row)
    return replace(point, llr_calibration=tally.llr_calibration()[0])


def labels_of(points: Iterable[Point]) -> dict[str, str]:
    """Each receiver's label. One that several share is followed by what differs in their paths."""
    labels = {point.receiver: point.label or point.receiver for point in points}
    distinct = {}
    for name, label in labels.items():
        sharing = [other for other in labels if labels[other] == label]
        if len(sharing) > 1 and name != label:
            rivals = [_parts(other) for other in sharing if other not in (name, label)]
            own = [p for p in _parts(name) if not rivals or any(p not in one for one in rivals)]
            label = f"{label}: {'/'.join(own[-2:])}"
        distinct[name] = label
    uses = Counter(distinct.values())
    return {name: label if uses[label] == 1 else name for name, label in distinct.items()}


def _parts(name: str) -> list[str]:
    return re.split(r"[/\\]", name.removesuffix(".ckpt"))
