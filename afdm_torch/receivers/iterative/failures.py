"""Frames on which the loop has grown sure of a wrong answer: the test, and two remedies.

VAMP keeps one variance for the frame. Where a few directions of the channel are weak, the error
along them is far larger than that, and the decisions can converge to the wrong symbols. The
residual of those decisions is then more than the noise explains.
"""

from __future__ import annotations

import cmath
import math

from torch import Tensor

from afdm_torch.core.accelerators import numbers
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.samples import energy, mean_energy, scale
from afdm_torch.receivers.antennas import pooled
from afdm_torch.receivers.iterative.state import Progress

# In standard deviations of the residual's power.
_THRESHOLD = 3.0
# With less, the variance covers the residual, which is then of hardware that is still converging.
# Streams that are mistaken for each other hide more of their error in the hardware's.
_LEAST_MISFIT, _LEAST_MISFIT_OF_STREAMS = 0.9, 0.2
# Either shows weak directions: the linear estimate's noise enhancement, or its squared distance
# from the loop's over the loop's variance. Without them, a residual is a flaw of the radios.
_ENHANCEMENT, _DISTANCE = 10.0, 3.0
# The most that iterating may add to a linear detector's LLR on a frame that has failed.
_MARGIN, _LEAST_LLR = 1.5, 0.05
# How far from the linear estimate a restart begins, in standard deviations of its error.
_REACH = 1.5
CAUTION = 1.4
"""What a restart multiplies the variance of each linear step by."""


def has_noise_enhancement(first: Progress) -> Tensor:
    """Whether the first linear step has far more error than a matched filter, `[frames, 1, 1]`."""
    error, model = pooled(first.step.correction.error.mean(-1, keepdim=True)), first.model
    return error * model.taps.power() > _ENHANCEMENT * (1 - error) * model.noise


def residual_test(progress: Progress, linear: Gaussian, is_weak: Tensor) -> tuple[Tensor, Tensor]:
    """The power of the hard decisions' residual, and whether the frame failed, `[frames, 1, 1]`.

    `linear` is the first iteration's estimate, and `is_weak` its `has_noise_enhancement`.
    """
    state, model, step = progress.state, progress.model, progress.step
    frame_format, estimate = state.frame_format, pooled(step.estimate, linear.mean.shape[1])
    decided = frame_format.denoise(Gaussian(estimate.mean, 1e-3 * estimate.variance)).mean
    change = frame_format.waveform.modulate(decided - state.prior.mean)
    found = pooled(mean_energy(step.residual - model.taps(change)))
    noise = pooled(state.thermal + state.channel_error)
    limit = noise * (1 + _THRESHOLD / math.sqrt(math.prod(step.residual.shape[1:])))
    least = _LEAST_MISFIT if frame_format.antennas[0] == 1 else _LEAST_MISFIT_OF_STREAMS
    is_wrong = (found > limit) & (pooled(progress.misfit) > least)
    return found, is_wrong & (is_weak | has_moved(estimate, linear))


def has_moved(estimate: Gaussian, linear: Gaussian) -> Tensor:
    """Whether the loop's estimate lies far from the linear one, `[frames, 1, 1]`."""
    return pooled(_distance(estimate, linear.mean)) > _DISTANCE


def widened(linear: Gaussian, estimate: Gaussian) -> Gaussian:
    """The linear estimate, with a variance that covers its distance from the loop's."""
    return Gaussian(linear.mean, linear.variance * _distance(linear, estimate.mean).clamp_min(1))


def bounded(llrs: Tensor, linear_llrs: Tensor) -> Tensor:
    """The same decisions, but little surer than a linear detector is of them."""
    bound = (_MARGIN + llrs.sign() * linear_llrs).clamp_min(_LEAST_LLR)
    return llrs.clamp(-bound, bound)


def starting_points(linear: Gaussian, estimate: Gaussian, count: int) -> Tensor:
    """Prior means for `count` restarts of each frame, `[frames·count, Tx, N]`.

    The loop has moved away from the linear estimate along the weak directions. The restarts lie on
    a circle in that plane; in all other directions, the samples overrule them.
    """
    length = _distance(linear, estimate.mean).clamp_min(1e-12).sqrt()
    offset = scale(estimate.mean - linear.mean, _REACH / length).detach()
    turns = numbers(tuple(cmath.exp(2j * math.pi * turn / count) for turn in range(count)), offset)
    return (offset[:, None] * turns[:, None, None]).flatten(0, 1)


@fused
def _distance(belief: Gaussian, symbols: Tensor) -> Tensor:
    """The mean squared distance of the symbols from a belief, in units of its variance."""
    return (energy(symbols - belief.mean) / belief.variance).mean(-1, keepdim=True)
