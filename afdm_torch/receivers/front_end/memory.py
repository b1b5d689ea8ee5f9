"""Between a tracker and the loop: the prior that a frame starts from, and what it then measures."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from afdm_torch.core.accelerators import has_double, numbers
from afdm_torch.core.tensors import cast, map_tensors, tensors_in
from afdm_torch.link.observation import Observation
from afdm_torch.phy.samples import energy
from afdm_torch.receivers.base import Detection
from afdm_torch.receivers.chunking import merged, selected
from afdm_torch.receivers.front_end.tracker import KalmanTracker, Measurement, Memory

# A frame with more doubt than this is detected again.
_SUSPECT = 0.3
# Where those attempts start the first unknowns that do not last, in standard deviations.
_STARTS = ((1.2, 0.0), (-1.2, 0.0), (0.0, 1.5), (0.0, -1.5))
# One more has no memory. Its residual counts so many times, as it has more unknowns to fit with.
_HANDICAP = 1.4
# A line has so many times the median power of what a suppressor removed.
_LINE = 20.0


@dataclass(frozen=True)
class Recalled:
    """The prior of a frame's unknowns, `[rows, count]`."""

    mean: Tensor
    spread: Tensor
    precision: Tensor
    """What the memory adds to that of the usual prior, `[rows, count, count]`."""
    start: Tensor
    spurs: Tensor | None = None
    """For `Prediction.spurs`."""

    def limited(self, limit: Callable[[Tensor], Tensor]) -> Recalled:
        """The same, with each row's gradient passed through `limit`, in units of its spread."""
        if not self.precision.requires_grad:
            return self
        spread = self.spread.detach()
        scales = spread[:, None] * spread[..., None]
        precision = limit((self.precision * scales).flatten(1)).view_as(scales) / scales
        mean, start = (limit(one / spread) * spread for one in (self.mean, self.start))
        return Recalled(mean, spread, precision, start, self.spurs)


_State = tuple[Memory, Tensor | None, Tensor | None]
"""With a suppressor, also the last frame's lines, and those that the one before had too."""
Run = Callable[[Observation, Recalled | None, Tensor | None], tuple[Detection, Measurement]]


def tracked(
    run: Run,
    tracker: KalmanTracker,
    prior: Tensor,
    lasts: Tensor,
    frames: tuple[Observation, Tensor | None],
    state: _State | None,
) -> tuple[Detection, _State]:
    """Detect each sequence's next frame. `prior` is the usual one's mean and log-spread."""
    (observation, bits), own = frames, frames[0].noise_variance
    memory, earlier, spurs = state or (None, None, None)
    precision = torch.float64 if has_double(own.device) else own.dtype
    mean, spread = cast((prior[0], prior[1].exp()), precision)
    recalled = None
    if memory is not None:
        recalled = cast(_recalled(*tracker.predict(memory), mean, spread, lasts), own.dtype)
        if spurs is not None:
            rows = spurs.flatten(0, -2).repeat_interleave(observation.antennas[0], 0)
            recalled = replace(recalled, spurs=rows)
    found = run(observation, recalled, bits)
    if recalled is not None:
        found = _retried(run, frames, found, recalled, prior.to(own), lasts)
    detection, measured = found[0], cast(found[1], precision)
    measured = replace(
        measured,
        values=(measured.values - mean) / spread,
        gram=measured.gram * spread * spread[:, None],
        gradient=measured.gradient * spread,
    )
    lines = None if detection.removed is None else _lines(detection.removed.detach())
    spurs = None if lines is None or earlier is None else torch.minimum(lines, earlier)
    return detection, (tracker(measured, lasts, memory), lines, spurs)


def _lines(removed: Tensor) -> Tensor:
    """The periodogram, less its broad part, which is of impulses and bursts."""
    window = torch.hann_window(size := removed.shape[-1]).to(removed.real)
    powers = energy(torch.fft.fft(removed * window / window.sum(), 2 * size))
    return (powers - _LINE * powers.median(-1, keepdim=True).values).clamp_min(0)


def _recalled(
    centre: Tensor, covariance: Tensor, mean: Tensor, spread: Tensor, lasts: Tensor
) -> Recalled:
    embedding = torch.eye(len(lasts)).to(centre)[lasts]
    added = torch.linalg.inv(covariance) - torch.eye(len(embedding)).to(centre)
    deviations = 1 + (covariance.diagonal(0, -2, -1).sqrt() - 1) @ embedding
    scaled = embedding / spread
    mean = mean + spread * (centre @ embedding)
    found = Recalled(mean, spread * deviations, scaled.T @ added @ scaled, mean)
    return map_tensors(lambda part: part.flatten(0, 1), found)


def _retried(
    run: Run,
    frames: tuple[Observation, Tensor | None],
    found: tuple[Detection, Measurement],
    recalled: Recalled,
    prior: Tensor,
    lasts: Tensor,
) -> tuple[Detection, Measurement]:
    """Give lost frames more attempts, and keep the one that explains the samples best.

    With the radios known, a frame is lost to its own phase noise, so they start from other phases.
    After a jump or a wrong guess it is lost to the memory, so one starts without that.
    """
    excess, doubt = (one.mean((1, 2)) for one in (found[1].excess, found[1].doubt))
    if not len(suspect := (doubt > _SUSPECT).nonzero()[:, 0]):
        return found
    (observation, bits), recalled = selected((frames, recalled), suspect, len(doubt))
    mean, spread = prior[0].expand_as(recalled.mean), prior[1].exp().expand_as(recalled.mean)
    attempts = [Recalled(mean, spread, 0 * recalled.precision, mean, recalled.spurs)]
    if len(first := torch.eye(len(lasts)).to(mean)[~lasts][:2]) == 2:
        shifts = numbers(_STARTS, mean) @ first
        attempts += [replace(recalled, start=recalled.mean + one * spread) for one in shifts]
    count = len(suspect)
    each = torch.arange(count, device=suspect.device)
    observation, bits = selected((observation, bits), each.repeat(len(attempts)), count)
    joined = Recalled(*map(torch.cat, zip(*map(tensors_in, attempts), strict=True)))
    again = run(observation, joined, bits)
    scores = again[1].excess.mean((1, 2)).view(-1, count)
    least, best = torch.cat([_HANDICAP * scores[:1], scores[1:]]).min(0)
    better = (least < excess[suspect]).nonzero()[:, 0]
    return merged(
        found, suspect[better], selected(again, (best * count + each)[better], scores.numel())
    )
