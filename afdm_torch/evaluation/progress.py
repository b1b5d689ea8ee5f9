"""How far each point has come: its error counts, and the pairs and metrics beside them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from afdm_torch.evaluation.counting import Counter, Job
from afdm_torch.evaluation.pairing import pair_key
from afdm_torch.evaluation.tally import Sums, Tally


@dataclass(frozen=True)
class Progress:
    """One point's counts. A batch that the cap cut short is kept apart, to be redone in full."""

    whole: Tally = field(default_factory=Tally)
    tail: Tally = field(default_factory=Tally)
    status: str = "skipped"

    @property
    def total(self) -> Tally:
        """All frames."""
        return self.whole + self.tail

    @property
    def is_open(self) -> bool:
        """Whether the point has yet to end."""
        return self.status in ("skipped", "unfinished")

    def with_errors(self, batch: Tally, is_whole: bool) -> Progress:
        """With the error counts of the next batch. Its extras go through `with_extra`."""
        if not is_whole:
            return replace(self, tail=replace(batch, extras=self.tail.extras))
        whole = self.whole + replace(batch, extras={})
        return replace(self, whole=whole, tail=Tally(extras=self.tail.extras))

    def with_extra(self, key: str, batch: Sums, is_whole: bool) -> Progress:
        """With the next batch of one extra."""
        added, tail = Tally(extras={key: batch}), self.tail.without(key)
        if is_whole:
            return replace(self, whole=self.whole + added, tail=tail)
        return replace(self, tail=tail + added)

    def without(self, key: str) -> Progress:
        """Less one extra."""
        return replace(self, whole=self.whole.without(key), tail=self.tail.without(key))


@dataclass
class Extras:
    """Keeps the pairs and metrics that `counter` is asked for level with the error counts.

    They normally come with the counts. Where they lag, because a folder was begun without them, the
    same batches are run again for them alone.
    """

    counter: Counter
    points: dict[tuple[str, float], Progress]
    batch: int

    def add(self, job: Job, tallies: Mapping[str, Tally]) -> None:
        """Take the sums that come next, on frames whose errors have been counted."""
        start = job.index * self.batch
        for name, tally in tallies.items():
            for key, _, goal in self._lagging(name, job.snr_db):
                progress = self.points[name, job.snr_db]
                is_next = progress.whole.extra(key).frames == start
                is_new = progress.total.extra(key).frames < start + job.frames <= goal
                if key in tally.extras and is_next and is_new:
                    self.points[name, job.snr_db] = progress.with_extra(
                        key, tally.extras[key], job.frames == self.batch
                    )

    def partners(self, snr: float, frames: int) -> tuple[str, ...]:
        """The reference, if it has counted so many frames already and must see them again."""
        reference = self.counter.reference
        return (reference,) if reference and self._frames(reference, snr) >= frames else ()

    def jobs(self, snr: float) -> Iterator[Job]:
        """The batches that bring the sums of this run's receivers level at one SNR."""
        spans = [
            (self.points[name, snr].whole.extra(key).frames, goal, involved)
            for name in self.counter.receivers
            for key, involved, goal in self._lagging(name, snr)
        ]
        first = min((done for done, _, _ in spans), default=0)
        for start in range(first, max((goal for _, goal, _ in spans), default=0), self.batch):
            by_length: dict[int, list[str]] = defaultdict(list)
            for done, goal, involved in spans:
                if done <= start < goal:
                    by_length[min(self.batch, goal - start)] += involved
            for frames, names in by_length.items():
                yield Job(snr, start // self.batch, frames, tuple(dict.fromkeys(names)))

    def incomplete(self) -> list[str]:
        """The receivers whose sums lag."""
        return list(dict.fromkeys(key[0] for key in self.points if any(self._lagging(*key))))

    def _lagging(self, name: str, snr: float) -> Iterator[tuple[str, list[str], int]]:
        """Each sum that lags: its key, the receivers that it takes, and the frames due."""
        wanted = {column: [name] for column in self.counter.metrics}
        if (reference := self.counter.reference) is not None and reference != name:
            wanted[pair_key(reference)] = [name, reference]
        for key, involved in wanted.items():
            goal = min(self._frames(one, snr) for one in involved)
            if goal and self.points[name, snr].total.extra(key).frames < goal:
                yield key, involved, goal

    def _frames(self, name: str, snr: float) -> int:
        return self.points.get((name, snr), Progress()).total.frames
