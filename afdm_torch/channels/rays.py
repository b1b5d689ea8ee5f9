"""Summing rays, each of which turns at a rate of its own, into taps that vary with time."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from afdm_torch.core.tensors import constant
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.phy.samples import phasor

# Up to this many rays, each is cheaper to follow through every sample than to interpolate.
_FEW_RAYS = 8
# Half the angle that a ray may turn through between the ends of one polynomial, in radians.
_SEGMENT_ANGLE = 4.0
_ENTRIES_PER_CHUNK = 2**22


def sum_of_rays(weights: Tensor, gains: Tensor, rates: Tensor, first: int, length: int) -> Tensor:
    """Σ weights[l, p]·gains[p]·e^(j·rates[p]·n) for `length` samples from n = `first`.

    Many slow rays are summed at a few times only, and interpolated to within rounding.
    """
    if gains.shape[-1] > _FEW_RAYS and not rates.is_meta:
        angle = rates.detach().abs().max().item() * length / 2
        segments = math.ceil(angle / _SEGMENT_ANGLE) if 0 < angle < math.inf else 1
        span = -(-length // segments)
        count = _node_count(angle * span / length, torch.finfo(rates.dtype).eps)
        if 2 * count <= span:
            nodes, spreading = _interpolation(count, span, gains.dtype, gains.device)
            starts = torch.arange(first, first + length, span, device=nodes.device)
            known = _in_chunks(weights, gains, rates, (starts[:, None] + nodes).flatten())
            return (known.unflatten(-1, (-1, count)) @ spreading).flatten(-2)[..., :length]
    times = torch.arange(first, first + length, dtype=rates.dtype, device=rates.device)
    return _in_chunks(weights, gains, rates, times)


def _in_chunks(weights: Tensor, gains: Tensor, rates: Tensor, times: Tensor) -> Tensor:
    step = max(1, _ENTRIES_PER_CHUNK // max(1, gains.numel()))
    if step >= len(times):
        return _at(weights, gains, rates, times)
    return torch.cat([_at(weights, gains, rates, some) for some in times.split(step)], -1)


@fused
def _at(weights: Tensor, gains: Tensor, rates: Tensor, times: Tensor) -> Tensor:
    return (weights * gains[..., None, :]) @ phasor(rates[..., None] * times)


def _node_count(angle: float, tolerance: float) -> int:
    """Chebyshev's M nodes miss e^(j·angle·x) on ±1 by 2(angle/2)^M/M! at most."""
    error = 2.0
    for count in itertools.count(1):
        error *= angle / 2 / count
        if not error > tolerance / 4:
            break
    return count + 2  # for the first two derivatives in the rates


@constant
def _interpolation(
    count: int, span: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Chebyshev's nodes over `span` samples, and the matrix from them to the samples."""
    orders = torch.arange(count, dtype=torch.float64)
    middle = (span - 1) / 2
    nodes = torch.cos(math.pi * (orders + 0.5) / count)
    samples = torch.linspace(-1, 1, span, dtype=torch.float64)
    at_nodes, at_samples = (torch.cos(orders[:, None] * x.acos()) for x in (nodes, samples))
    spreading = torch.linalg.solve(at_nodes, at_samples)
    return (middle * (1 + nodes)).to(device, dtype.to_real()), spreading.to(device, dtype)
