"""One unit of work: draw a batch once, and count each receiver's errors on it."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_

import numpy as np
import torch
from torch import Tensor

from afdm_torch.core.errors import InputError
from afdm_torch.core.tensors import slice_frames, tensors_in
from afdm_torch.evaluation.by_place import by_sequence, in_sequences
from afdm_torch.evaluation.metrics import Metric, frame_values, metric_sums
from afdm_torch.evaluation.pairing import pair_key, pair_sums
from afdm_torch.evaluation.tally import Tally
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.link.observation import Frames, Knows
from afdm_torch.link.source import FrameSource
from afdm_torch.receivers.base import Detection, Receiver, observation_for
from afdm_torch.receivers.sequences import detect_frames


@dataclass(frozen=True)
class Job:
    """The first `frames` of one batch, for some receivers."""

    snr_db: float
    index: int
    frames: int
    receivers: tuple[str, ...]


@dataclass(frozen=True)
class Counter:
    """Runs jobs. Its answer depends on the job alone, wherever and whenever it runs."""

    sources: Mapping[str, FrameSource]
    """By receiver: the same source, unless the receiver has a transmitter of its own."""
    receivers: Mapping[str, Receiver]
    seed: int
    reference: str | None = None
    metrics: Mapping[str, Metric] = field(default_factory=dict)

    @torch.no_grad()
    def __call__(self, job: Job) -> dict[str, Tally]:
        tallies, errors = {}, {}
        for source in dict.fromkeys(self.sources[name] for name in job.receivers):
            names = [name for name in job.receivers if self.sources[name] is source]
            wanted = reduce(or_, (self.receivers[name].knows for name in names))
            wanted = wanted | Knows.CHANNEL if self.metrics else wanted.without(Knows.CHANNEL)
            frames = source.test_batch(self.seed, job.snr_db, job.index, wanted)
            if job.frames < len(frames.bits):
                frames = slice_frames(frames, 0, job.frames)
            for name in names:
                tallies[name], errors[name] = self.count(name, frames)
        if self.reference is None or self.reference not in errors:
            return tallies
        key, theirs = pair_key(self.reference), errors.pop(self.reference)
        for name, ours in errors.items():
            bits = tallies[name].bits // len(ours)
            sums = replace(pair_sums(ours, theirs, bits), frames=tallies[name].frames)
            tallies[name] += Tally(extras={key: sums})
        return tallies

    def count(self, name: str, frames: Frames) -> tuple[Tally, np.ndarray]:
        """One receiver's errors and metrics on a flat batch, and each unit's wrong bits."""
        receiver, source = self.receivers[name], self.sources[name]
        start = clock(frames.bits.device)
        detection = checked_detection(name, receiver, frames, bool(self.metrics or frames.places))
        seconds = clock(frames.bits.device) - start
        llrs, bits = detection.llrs, frames.bits
        scores = _scores(llrs if llrs.dtype == torch.float64 else llrs.float(), bits)
        is_counted = 1 if frames.places is None else frames.places.is_counted
        nats, errors, predicted = (one * is_counted for one in scores)
        cross_entropy = float(nats.sum()) / (llrs.shape[-1] * math.log(2))
        if math.isnan(cross_entropy):
            raise InputError(f"{name} returned NaN LLRs")
        wrong = by_sequence(errors.flatten().long().cpu().numpy(), frames.places)
        if source.code is not None and frames.message is not None:
            decoded = source.code.decode(llrs, source.frame_format.constellation.bits_per_symbol)
            bits, errors = frames.message, (decoded != frames.message).sum(-1)
            errors = _by_word(errors * is_counted, source.frames_per_word)
        counts = errors.flatten().long().cpu().numpy()
        tally = Tally.count(counts, bits.shape[-1], cross_entropy, seconds)
        if frames.places is not None:
            tally = in_sequences(tally, counts, detection, frames, source.frame_format)
        values = self.measure(name, detection, frames)
        extras = {column: metric_sums(one, tally.frames) for column, one in values.items()}
        tally = replace(tally, wrong_llrs=int(wrong.sum()), squared_wrong_llrs=int(wrong @ wrong))
        tally = replace(tally, extras=extras, predicted_errors=float(predicted.sum()))
        return tally, by_sequence(counts, frames.places)

    def measure(self, name: str, detection: Detection, frames: Frames) -> dict[str, Tensor | None]:
        """What `frame_values` gives for each metric."""
        frame_format, values = self.sources[name].frame_format, {}
        before = _edit_counts((detection, frames)) if self.metrics else []
        for column, metric in self.metrics.items():
            values[column] = frame_values(column, metric, detection, frames, frame_format)
            if _edit_counts((detection, frames)) != before:
                raise InputError(f"{column} changed its arguments in place", "metrics")
        return values


@torch.no_grad()
def count_errors(name: str, receiver: Receiver, frames: Frames, source: FrameSource) -> Tally:
    """Run a receiver on a flat batch, and count."""
    return Counter({name: source}, {name: receiver}, seed=0).count(name, frames)[0]


def checked_detection(name: str, receiver: Receiver, frames: Frames, estimates: bool) -> Detection:
    """Run a receiver, and check that it kept the contract. Without `estimates`, only the LLRs."""
    observation = observation_for(receiver, frames)
    before = _edit_counts(observation)
    is_plain = not estimates and not receiver.remembers
    detection = Detection(receiver(observation)) if is_plain else detect_frames(receiver, frames)
    if _edit_counts(observation) != before:
        raise InputError(f"{name} changed the observation in place, which all receivers share")
    llrs = detection.llrs
    if not isinstance(llrs, Tensor) or llrs.shape != frames.bits.shape or llrs.is_complex():
        found = (
            f"{llrs.dtype} {list(llrs.shape)}" if isinstance(llrs, Tensor) else type(llrs).__name__
        )
        raise InputError(f"{name} must return real LLRs {list(frames.bits.shape)}, got {found}")
    return detection


def _by_word(errors: Tensor, frames_per_word: int) -> Tensor:
    """With all of a word's errors in its first frame: words are the independent units."""
    first = torch.arange(len(errors), device=errors.device) // frames_per_word * frames_per_word
    return torch.zeros_like(errors).index_add(0, first, errors)


def clock(device: torch.device) -> float:
    """The time once the device has done what it was given."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


@fused
def _scores(llrs: Tensor, bits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each frame's cross-entropy in nats, its wrong bits, and as many as its LLRs predict."""
    ones = bits.to(llrs.dtype)
    against = (1 - 2 * ones) * llrs
    # Softplus, spelled out: torch's own meets denormal numbers, which are slow.
    odds = (-against.abs().clamp_max(30)).exp()
    nats, wrong = (1 + odds).log() + against.clamp(0, 1e6), ((llrs > 0).to(ones.dtype) - ones).abs()
    return nats.sum(-1), wrong.sum(-1), (odds / (1 + odds)).sum(-1)


def _edit_counts(value: object) -> list[int]:
    return [
        0 if tensor.is_inference() else getattr(tensor, "_version", 0)
        for tensor in tensors_in(value)
    ]
