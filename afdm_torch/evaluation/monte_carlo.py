"""Paired Monte Carlo: every receiver sees the same frames, each until its point is settled."""

from __future__ import annotations

import itertools
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from tqdm.auto import tqdm

from afdm_torch.core.errors import (
    InputError,
    check_choice,
    check_flag,
    check_integer,
    check_kind,
    check_number,
    under_key,
)
from afdm_torch.core.seeding import check_seed, seeded_generator
from afdm_torch.core.storage import exclusive_folder
from afdm_torch.core.tensors import evaluation_mode, slice_frames
from afdm_torch.evaluation import cautions
from afdm_torch.evaluation.by_place import by_place
from afdm_torch.evaluation.cost import COST_COLUMNS, measure_cost
from afdm_torch.evaluation.counting import Counter, Job
from afdm_torch.evaluation.crossings import next_snr
from afdm_torch.evaluation.engines import ray_engine, thread_engine
from afdm_torch.evaluation.fingerprints import Probed
from afdm_torch.evaluation.metrics import Metrics, metrics_by_column
from afdm_torch.evaluation.points import Point, make_point, with_extras
from afdm_torch.evaluation.progress import Extras, Progress
from afdm_torch.evaluation.reports.results_csv import COLUMNS
from afdm_torch.evaluation.results import Results
from afdm_torch.evaluation.seeds import over_seeds
from afdm_torch.evaluation.snr import snr_points
from afdm_torch.evaluation.state import RunState
from afdm_torch.evaluation.tally import StopRule, Tally
from afdm_torch.kernels.fusion.decorator import FEWEST_FRAMES
from afdm_torch.learned.training_range import departures_from
from afdm_torch.link.link import Link
from afdm_torch.link.source import FrameSource, Simulation, as_source
from afdm_torch.receivers.base import Receiver, uncompiled
from afdm_torch.receivers.matching import source_for

_SAVE_SECONDS = 1.0


def evaluate(
    link: Link | FrameSource,
    receivers: Mapping[str, Receiver | Sequence[Receiver]],
    snr_db: float | str | Iterable[float] | None = None,
    *,
    stop: StopRule | None = None,
    seed: int = 0,
    reference: str | None = None,
    metrics: Metrics = (),
    find_target: float | None = None,
    output_dir: str | Path | None = None,
    engine: str = "threads",
    workers: int | None = None,
    ray_address: str | None = None,
    progress: bool = True,
    cost: bool = False,
) -> Results:
    """Measure each receiver's BER and BLER at each Es/N0, by Monte Carlo on the same frames.

    Args:
        link: A `Link` or a `FrameFile`.
        receivers: By name. A list under one name, as trained from several seeds, gives one curve
            with their mean and spread.
        snr_db: Es/N0 in dB, as a number, a list or a range such as `"0:5:30"`. By default
            5 to 25 dB; a file of frames has its own.
        stop: When a point ends; by default `StopRule()`.
        seed: Decides which frames are drawn.
        reference: The name of the receiver that the others are compared with, frame by frame.
        metrics: Names such as `"evm"`, and functions `(detection, frames, frame_format)` that
            return a value for each frame.
        find_target: A BER. Points are added until two close ones enclose it for each receiver.
        output_dir: Where the counts are saved as they grow. The same call then resumes, a wider one
            extends, and `results.csv` lists all that the folder holds.
        engine: `threads` or `ray`. Neither it nor `workers` changes a count.
        workers: How many run in parallel.
        ray_address: The cluster to join, for the engine `ray`.
        progress: Whether to show a progress bar.
        cost: Adds the complexity, as the metrics `parameters`, `flops`, `latency_ms` and
            `frames_per_second`.

    Returns:
        A `Point` for each receiver and SNR, as `Results`.

    >>> from afdm_torch import Cascade, Link
    >>> results = evaluate(Link(), {"cascade": Cascade(Link().frame_format)}, 15, progress=False)
    >>> point = results["cascade", 15]
    >>> point.status, point.ber_low < 8.54e-3 < point.ber_high
    ('converged', True)
    """
    runs, groups = _by_seed(receivers)
    settings = (snr_db, stop or StopRule(), seed, reference, metrics, find_target)
    run = Evaluation(link, runs, *settings, groups=groups, cost=cost)
    return run.execute(output_dir, engine, workers, ray_address, progress)


def _by_seed(receivers: Any) -> tuple[Any, dict[str, str]]:
    """Each receiver under a name of its own, and the group of those that came in a list."""
    if not isinstance(receivers, Mapping):
        return receivers, {}
    runs: dict[str, Any] = {}
    groups: dict[str, str] = {}
    for name, given in receivers.items():
        if isinstance(given, list | tuple) and given:
            members = {f"{name}, run {index}": one for index, one in enumerate(given)}
            runs |= members
            groups |= dict.fromkeys(members, str(name))
        else:
            runs[name] = given
    return runs, groups


class Evaluation:
    """A checked request, and the loop that serves it."""

    def __init__(
        self,
        link: Link | FrameSource,
        receivers: Mapping[str, Receiver],
        snr_db: float | str | Iterable[float] | None,
        stop: StopRule,
        seed: int,
        reference: str | None = None,
        metrics: Metrics = (),
        find_target: float | None = None,
        labels: Mapping[str, str] | None = None,
        groups: Mapping[str, str] | None = None,
        cost: bool = False,
    ) -> None:
        self.groups, self.cost = groups or {}, check_flag("cost", cost)
        """By receiver: the curve that it shares with its other seeds."""
        self.source = as_source(link)
        self.stop = check_kind("stop", stop, StopRule, "StopRule(max_frames=1000)")
        self.snrs = snr_points(snr_db, self.source.snr_points())
        self.batch = self.source.batch_frames()
        if not isinstance(receivers, Mapping) or not receivers:
            raise InputError("must name at least one receiver", "receivers")
        sources = {}
        for name, receiver in receivers.items():
            with under_key("receivers", name):
                sources[name] = source_for(receiver, self.source)
            cautions.warn_outside_training(name, receiver, self.snrs)
            cautions.warn_of_seen_frames(name, receiver, self.source, seed)
        if reference in {*self.groups, *self.groups.values()}:
            raise InputError("must be one receiver, and not one of several seeds", "reference")
        if reference is not None and reference not in list(receivers):
            reference = check_choice("reference", reference, receivers)
        if find_target is not None:
            check_number("find_target", find_target, 1e-15, 0.5)
            if self.source.snr_points() is not None:
                raise InputError("cannot add SNRs to a file of frames", "find_target")
        self.target, self.labels = find_target, labels or {}
        self.added_snrs: set[float] = set()
        """Those that the search for the target brought in."""
        columns = metrics_by_column(metrics, (*COLUMNS, *COST_COLUMNS * cost))
        self.counter = Counter(sources, dict(receivers), check_seed(seed), reference, columns)

    def execute(
        self,
        output_dir: str | Path | None,
        engine: str,
        workers: int | None,
        ray_address: str | None,
        progress: bool,
        report: Callable[[Results], None] | None = None,
    ) -> Results:
        """Run to the end. `report` is called with the results while the folder is still locked."""
        on_ray = check_choice("engine", engine, ("threads", "ray")) == "ray"
        workers = None if workers is None else check_integer("workers", workers, 1, 100_000)
        if ray_address is not None and not on_ray:
            raise InputError("is only used with engine=ray", "ray_address")
        folder = None if output_dir is None else Path(output_dir).expanduser()
        counter, names = self.counter, tuple(self.counter.receivers)
        if any(uncompiled(one) is not one for one in counter.receivers.values()) and not on_ray:
            workers = 1  # torch's compiler is not safe in threads
        links = [
            one.link
            for one in {self.source, *counter.sources.values()}
            if isinstance(one, Simulation)
        ]
        frame_taps = max((link.frame_taps for link in links), default=0)
        with ExitStack() as stack:
            stack.enter_context(evaluation_mode(*counter.receivers.values(), *links))
            self._warm_up()
            if folder is not None:
                stack.enter_context(exclusive_folder(folder))
            probed = {source: Probed(source) for source in counter.sources.values()}
            probes = {name: probed[source] for name, source in counter.sources.items()}
            self.state = RunState(folder, self.source, replace(counter, sources=probes))
            self.state.labels.update(self.labels)
            self._take_notes()
            self._extras = Extras(counter, self.state.points, self.batch)
            for snr in self.snrs:
                self._begin(snr, names)
            self._save()
            self._engine = stack.enter_context(
                ray_engine(self.counter, workers, ray_address)
                if on_ray
                else thread_engine(self.counter, workers, frame_taps)
            )
            total = sum(map(self._cap, self.snrs))
            self._bar = tqdm(
                total=total,
                unit=" frames",
                unit_scale=True,
                leave=False,
                disable=None if progress else True,
            )
            try:
                with self._bar:
                    self._catch_up()
                    for snr in self.snrs:
                        self._run_point(snr, names)
                    for name, receiver in counter.receivers.items():
                        cautions.warn_of_inverted_llrs([self._point(name, s) for s in self.snrs])
                        totals = {snr: self.state.points[name, snr].total for snr in self.snrs}
                        cautions.warn_of_overconfidence(name, totals)
                        cautions.warn_outside_training(name, receiver, self._search(name))
                    self._catch_up()
                cautions.warn_of_missing_extras(self._extras.incomplete())
                if self.cost:
                    self._measure_costs()
            finally:
                self._save()
                results, by_seed = self._results()
                if folder is not None:
                    results.to_csv(folder / "results.csv")
                    if by_seed.points:
                        by_seed.to_csv(folder / "seeds.csv")
            if report is not None:
                report(results)
        return results

    @torch.no_grad()
    def _warm_up(self) -> None:
        """Find a broken part early, and keep compilation out of the timings."""
        sources = self.counter.sources
        is_fused = min(self.batch, self.stop.max_frames) >= FEWEST_FRAMES
        count = FEWEST_FRAMES if is_fused else 1
        for source in dict.fromkeys(sources.values()):
            if isinstance(source, Simulation):  # whose probe is far longer
                frames = source.link.sample(
                    count,
                    self.snrs[0],
                    seeded_generator(0, "probe"),
                    ideal=True,
                    hardware=True,
                    channel=True,
                )
            else:
                frames = slice_frames(source.probe(), 0, count)
            for name in (name for name in sources if sources[name] is source):
                self.counter.count(name, frames)

    def _take_notes(self) -> None:
        for name, receiver in self.counter.receivers.items():
            trained, link = receiver.trained_on, self.source.fixed().describe()
            self.state.notes.setdefault(name, {}).update(
                group=self.groups.get(name),
                snr_db=trained.snr_db,
                departures=departures_from(trained.links, link),
            )

    def _measure_costs(self) -> None:
        """At each SNR, since a receiver may iterate until a frame settles."""
        for (name, snr), progress in self.state.points.items():
            if name in self.counter.receivers and progress.total.frames:
                receiver, source = self.counter.receivers[name], self.counter.sources[name]
                with torch.no_grad():
                    frames = source.test_batch(self.counter.seed, snr, 0, receiver.knows)
                costs = self.state.notes[name].setdefault("cost", {})
                costs[str(snr)] = measure_cost(name, receiver, frames)

    def _begin(self, snr: float, names: Sequence[str]) -> None:
        """Judge any stored counts by this run's rule."""
        for name in names:
            self._record((name, snr), self.state.points.get((name, snr), Progress()))

    def _run_point(self, snr: float, names: Sequence[str]) -> None:
        def take(job: Job, tallies: dict[str, Tally]) -> bool:
            for name, tally in tallies.items():
                progress = self.state.points[name, snr]
                if progress.is_open and progress.whole.frames == job.index * self.batch:
                    self._record((name, snr), progress.with_errors(tally, job.frames == self.batch))
            self._extras.add(job, tallies)
            return bool(self._open(snr, names))

        self._bar.set_description(f"{snr:g} dB")
        end = self._bar.n + self._cap(snr)
        self._run(self._jobs(snr, names), take)
        self._bar.update(end - self._bar.n)

    def _catch_up(self) -> None:
        """Count the ratios and metrics that stored frames lack."""

        def take(job: Job, tallies: dict[str, Tally]) -> bool:
            self._extras.add(job, tallies)
            return True

        for snr in sorted({snr for _, snr in self.state.points}):
            if frames := sum(job.frames for job in self._extras.jobs(snr)):
                self._expect(frames)
                self._bar.set_description(f"{snr:g} dB again")
                self._run(self._extras.jobs(snr), take)

    def _search(self, name: str) -> list[float]:
        """Add points around the target, and return their SNRs.

        Only this run's own points steer it, so that a resumed search takes the same way.
        """
        added: list[float] = []
        group = self.groups.get(name)
        seeds = [one for one in self.groups if self.groups[one] == group] or [name]
        names = list(dict.fromkeys([*seeds, self.counter.reference or name]))
        while self.target is not None:
            points = (self._point(one, s) for s in sorted([*self.snrs, *added]) for one in seeds)
            found = next_snr(over_seeds(points, self.groups), self.target)
            if found is None or (snr := round(found, 6)) in (*self.snrs, *added):
                break
            added.append(snr)
            self._begin(snr, names)
            self._expect(self._cap(snr))
            self._run_point(snr, names)
        self.added_snrs.update(added)
        return sorted(added)

    def _run(self, jobs: Iterator[Job], take: Callable[[Job, dict[str, Tally]], bool]) -> None:
        """Hand each answer to `take`, until that wants no more."""
        submitted = ((job, self._engine.submit(job)) for job in jobs)
        running = deque(itertools.islice(submitted, self._engine.window))
        # Answers are taken in order, so where a point ends does not depend on timing.
        while running:
            job, answer = running.popleft()
            if not take(job, answer.result()):
                break
            running.extend(itertools.islice(submitted, 1))
            self._bar.update(job.frames)
            self._save_at_times()
        for _, answer in running:
            answer.cancel()
        self._save_at_times()

    def _jobs(self, snr: float, names: Sequence[str]) -> Iterator[Job]:
        """The batches still needed, each for the receivers that are open when it is asked for."""
        start = 0
        while done := self._open(snr, names):
            start = max(start, min(done.values()))
            if start >= self._cap(snr):
                return
            frames = min(self.batch, self._cap(snr) - start)
            due = [name for name, counted in done.items() if counted <= start]
            due += self._extras.partners(snr, start + frames)
            yield Job(snr, start // self.batch, frames, tuple(dict.fromkeys(due)))
            start += self.batch

    def _open(self, snr: float, names: Sequence[str]) -> dict[str, int]:
        """The receivers that need more frames, and how many each has in whole batches."""
        points = self.state.points
        return {
            name: points[name, snr].whole.frames
            for name in names
            if points[name, snr].is_open
            and not (
                self.stop.skip_after_no_errors
                and any(points[name, low].status == "no_errors" for low in self.snrs if low < snr)
            )
        }

    def _record(self, key: tuple[str, float], progress: Progress) -> None:
        total = progress.total
        at_cap = total.frames >= self._cap(key[1])
        if self.stop.is_precise(total if at_cap else progress.whole):
            status = "converged"
        elif at_cap:
            status = "capped" if total.bit_errors else "no_errors"
        else:
            status = "unfinished" if total.frames else "skipped"
        self.state.points[key] = replace(progress, status=status)

    def _expect(self, frames: int) -> None:
        self._bar.total = (self._bar.total or 0) + frames

    def _cap(self, snr: float) -> int:
        most = self.source.whole_words(self.stop.max_frames)
        return min(most, self.source.available_frames(snr) or most)

    def _save(self) -> None:
        self.state.save()
        self._saved_at = time.monotonic()

    def _save_at_times(self) -> None:
        if time.monotonic() > self._saved_at + _SAVE_SECONDS:
            self._save()

    def _point(self, name: str, snr: float) -> Point:
        progress, knows = self.state.points[name, snr], self.state.receivers[name]["knows"]
        point = make_point(name, knows, snr, progress.total, progress.status, self.source)
        point = with_extras(point, progress.total, self.counter.reference, self.counter.metrics)
        notes = self.state.notes.get(name, {})
        outside, (low, high) = notes.get("departures", []), notes.get("snr_db") or (snr, snr)
        outside = outside + [f"trained from {low:g} to {high:g} dB"] * (not low <= snr <= high)
        if cost := notes.get("cost", {}).get(str(snr), {}):
            cost = cost | {"frames_per_second": progress.total.frames / point.seconds}
        if self.state.identity.get("csi") == "noisy":
            knows = knows.replace("channel", "noisy channel", 1)
        if self.source.has_preamble:
            knows = knows.replace("remembers", "preamble, remembers", 1)
        return replace(
            point,
            knows=knows,
            label=self.state.labels.get(name, ""),
            metrics={**point.metrics, **cost},
            warning="; ".join(outside),
        )

    def _results(self) -> tuple[Results, Results]:
        """With one curve for all seeds of a receiver, and those seeds' own curves."""
        order, notes = list(self.state.receivers), self.state.notes
        keys = sorted(self.state.points, key=lambda key: (order.index(key[0]), key[1]))
        points = [self._point(*key) for key in keys]
        groups = {name: notes[name]["group"] for name in notes if notes[name].get("group")}
        by_seed = Results(point for point in points if point.receiver in groups)
        results = Results(over_seeds(points, groups), self.state.identity)
        for name, snr in keys:
            if (tally := self.state.points[name, snr].total).sequences.frames:
                results.by_place[name, snr] = by_place(tally)
        return results, by_seed
