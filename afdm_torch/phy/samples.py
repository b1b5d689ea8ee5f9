"""Arithmetic on complex samples and symbols."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.core.accelerators import is_queued
from afdm_torch.kernels.fusion.decorator import fused


@fused
def energy(values: Tensor) -> Tensor:
    """|z|², with a finite gradient at 0 and no square root."""
    return (values * values.conj()).real


@fused
def magnitude(values: Tensor) -> Tensor:
    """|z|, with a finite gradient at 0."""
    return (energy(values) + 1e-20).sqrt()


def interpolate(table: Tensor, place: Tensor) -> Tensor:
    """Read `[..., knots]` linearly at places `[..., N]` from 0 to 1; beyond, the ends hold."""
    steps = table.shape[-1] - 1
    position = place.clamp(0, 1) * steps
    index = position.detach().long().clamp(0, steps - 1)  # NaN too finds a place
    table = table.expand(*index.shape[:-1], -1)
    low, high = table.gather(-1, index), table[..., 1:].gather(-1, index)
    return _between(low, high, position - index)


@fused
def _between(low: Tensor, high: Tensor, share: Tensor) -> Tensor:
    return low + (high - low) * share


@fused
def mean_energy(values: Tensor) -> Tensor:
    """The mean of |z|² over the last dimension, which is kept."""
    return (
        torch.view_as_real(values.resolve_conj()).square().sum((-2, -1))[..., None]
        / values.shape[-1]
    )


@fused
def correlation(first: Tensor, second: Tensor) -> Tensor:
    """The mean of first*·second over the last dimension, which is kept."""
    return (first.conj() * second).mean(-1, keepdim=True)


@fused
def scale(values: Tensor, factor: Tensor) -> Tensor:
    """Complex values times a real factor, which broadcasts."""
    return values * (factor if is_queued(values) else factor.to(values.dtype))  # faster on a CPU


@fused
def blend(start: Tensor, end: Tensor, share: Tensor) -> Tensor:
    """start + share·(end − start) for complex values and a real share."""
    if share.shape[-1] > 1:
        return start + scale(end - start, share)
    start, end = (torch.view_as_real(values.resolve_conj()) for values in (start, end))
    return torch.view_as_complex(torch.lerp(start, end, share[..., None]))


@fused
def phasor(angle: Tensor) -> Tensor:
    """exp(j·angle), several times faster than a complex `exp`."""
    return torch.complex(angle.cos(), angle.sin())


def delayed(samples: Tensor, lag: int) -> Tensor:
    """With silence before the first sample."""
    return pad(samples, (lag, -lag)) if lag < samples.shape[-1] else torch.zeros_like(samples)


def robust_power(powers: Tensor) -> Tensor:
    """The mean of Gaussian samples' powers, `[..., 1]`, read from their median."""
    return powers.median(-1, keepdim=True).values.clamp_min(1e-30) / math.log(2)
