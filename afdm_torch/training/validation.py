"""Scoring a receiver on the validation frames."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable

from afdm_torch.core.errors import InputError
from afdm_torch.evaluation.counting import count_errors
from afdm_torch.evaluation.points import Point, make_point
from afdm_torch.evaluation.tally import Tally
from afdm_torch.link.source import FrameSource
from afdm_torch.receivers.base import Receiver
from afdm_torch.receivers.linear.cascade import Cascade
from afdm_torch.receivers.linear.mmse import MMSE, Ideal
from afdm_torch.receivers.matching import check_receiver
from afdm_torch.training.data import Batch

_BASELINES = {"ideal": Ideal, "mmse": MMSE, "cascade": Cascade}


class Scores:
    """One receiver's counts at each SNR."""

    def __init__(
        self, name: str, receiver: Receiver, source: FrameSource, batches: Iterable[Batch] = ()
    ) -> None:
        self.name, self.receiver, self.source = name, receiver, source
        self.tallies: dict[float, Tally] = defaultdict(Tally)
        for batch in batches:
            self.add(batch)

    def add(self, batch: Batch) -> None:
        """Count a validation batch."""
        assert batch.snr_db is not None
        self.tallies[batch.snr_db] += count_errors(
            self.name, self.receiver, batch.frames, self.source
        )

    def points(self) -> list[Point]:
        """The rates at each SNR."""
        knows = self.receiver.knowledge()
        return [
            make_point(self.name, knows, snr, tally, "capped", self.source)
            for snr, tally in self.tallies.items()
        ]

    def loss(self) -> float:
        """The geometric mean of the cross-entropy over the SNRs."""
        # One bit's worth is added, so that an SNR without errors cannot rule the mean.
        logs = [
            math.log(one.cross_entropy / one.counted + 1 / one.bits)
            for one in self.tallies.values()
            if one.counted
        ]
        return math.exp(sum(logs) / len(logs))

    def ber(self) -> float:
        """Over all SNRs."""
        total = sum(self.tallies.values(), Tally())
        return total.bit_errors / total.bits


def baseline_points(source: FrameSource, batches: list[Batch]) -> list[Point]:
    """The points of each analytical receiver that the frames allow."""
    points = []
    for name, build in _BASELINES.items():
        receiver = build(source.frame_format)
        try:
            check_receiver(receiver, source)
        except InputError:
            continue
        points += Scores(name, receiver, source, batches).points()
    return points
