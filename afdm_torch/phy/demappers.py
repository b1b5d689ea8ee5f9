"""Exact soft decisions on real coordinates `[..., N, axes]`: on a square grid, or on any points."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.core.accelerators import numbers
from afdm_torch.core.tensors import constant
from afdm_torch.kernels.fusion.decorator import fused


@dataclass(frozen=True)
class Grid:
    """Square QAM is one Gray PAM on each axis, so working axis by axis is exact and fast.

    Even bits lie on the real axis, and odd bits on the imaginary one.
    """

    axes: int
    axis_bits: int

    def map(self, bits: Tensor, dtype: torch.dtype) -> Tensor:
        """The coordinates of the points that `[..., N·bits]` label."""
        return self._amplitudes_of(self._by_axis(bits), dtype)

    def llrs(self, values: Tensor, variance: Tensor) -> Tensor:
        """LLRs `[..., N·bits]` from unbiased coordinates and their variances."""
        return self._llrs(values, variance).flatten(-3)

    def posterior(self, values: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Each coordinate's posterior mean and variance."""
        if self.axis_bits == 1:
            level, (low, power) = self.axes**-0.5, numbers((-1, 1 / self.axes), values).split(1, 0)
            # tanh, by way of the sigmoid, which torch computes several times faster.
            sign = torch.add(
                low, torch.sigmoid(values * (2 * level * variance.reciprocal())), alpha=2
            )
            return level * sign, torch.addcmul(power, sign, sign, value=-1 / self.axes)
        return _moments(self._logits(values, variance), self._levels(values))

    def moments(self, llrs: Tensor) -> tuple[Tensor, Tensor]:
        """Each coordinate's mean and variance, for independent bits."""
        return self._moments(self._by_axis(llrs))

    @fused
    def _amplitudes_of(self, bits: Tensor, dtype: torch.dtype) -> Tensor:
        return _amplitudes(1 - 2 * bits.to(dtype), self.axes)

    @fused
    def _llrs(self, values: Tensor, variance: Tensor) -> Tensor:
        if self.axis_bits == 1:
            return (values * (-2 / math.sqrt(self.axes) / variance))[..., None, :]
        return torch.stack(_bit_llrs(self._logits(values, variance)), -2)

    @fused
    def _moments(self, llrs: Tensor) -> tuple[Tensor, Tensor]:
        labels, _ = _pam(self.axis_bits, self.axes, llrs.dtype, llrs.device)
        logits = (llrs.mT @ labels.mT).movedim(-1, 0)
        return _moments(logits, self._levels(logits[0]))

    def _levels(self, like: Tensor) -> Tensor:
        # Levels lead, since torch reduces a short last dimension slowly.
        _, levels = _pam(self.axis_bits, self.axes, like.dtype, like.device)
        return levels.view(-1, *[1] * like.ndim)

    def _logits(self, values: Tensor, variance: Tensor) -> Tensor:
        return (values - self._levels(values)).square() * (-0.5 / variance)

    def _by_axis(self, bits: Tensor) -> Tensor:
        return bits.unflatten(-1, (-1, self.axis_bits, self.axes))


@dataclass(frozen=True)
class Table:
    """`Grid`'s methods for any points, each weighed in turn."""

    points: Tensor
    """`[2**bits, axes]`, in the order of the labels."""

    @property
    def axes(self) -> int:
        return self.points.shape[-1]

    def map(self, bits: Tensor, dtype: torch.dtype) -> Tensor:
        labels = self._by_symbol(bits).long()
        places = 2 ** torch.arange(labels.shape[-1] - 1, -1, -1, device=bits.device)
        return self.points.to(bits.device, dtype)[(labels * places).sum(-1)]

    def llrs(self, values: Tensor, variance: Tensor) -> Tensor:
        return self._llrs(values, variance).flatten(-2)

    def posterior(self, values: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        return self._moments(self._logits(values, variance))

    def moments(self, llrs: Tensor) -> tuple[Tensor, Tensor]:
        llrs = self._by_symbol(llrs)
        labels, _ = _pam(llrs.shape[-1], 1, llrs.dtype, llrs.device)
        return self._moments(torch.einsum("kb,...b->k...", labels, llrs))

    @fused
    def _llrs(self, values: Tensor, variance: Tensor) -> Tensor:
        return torch.stack(_bit_llrs(self._logits(values, variance)), -1)

    def _logits(self, values: Tensor, variance: Tensor) -> Tensor:
        weights = (-0.5 / variance).expand_as(values + variance)
        terms = zip(values.unbind(-1), self._axes(values[..., 0]), weights.unbind(-1), strict=True)
        first, *others = ((value - axis).square() * weight for value, axis, weight in terms)
        return sum(others, first)

    def _moments(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        weights = _weights(logits)
        moments = [_weighted_moments(weights, axis) for axis in self._axes(logits[0])]
        means, variances = (torch.stack(part, -1) for part in zip(*moments, strict=True))
        return means, variances

    def _axes(self, like: Tensor) -> list[Tensor]:
        return [axis[:, *[None] * like.ndim] for axis in self.points.to(like).unbind(-1)]

    def _by_symbol(self, bits: Tensor) -> Tensor:
        return bits.unflatten(-1, (-1, len(self.points).bit_length() - 1))


def binary_labels(width: int) -> Tensor:
    """All bit patterns in counting order, `[2**width, width]`."""
    return (torch.arange(2**width)[:, None] >> torch.arange(width - 1, -1, -1)) & 1


def _bit_llrs(logits: Tensor) -> list[Tensor]:
    """The LLR of each bit of the label that the first dimension counts."""
    llrs = []
    for bit in range(len(logits).bit_length() - 1):
        zero, one = logits.unflatten(0, (2**bit, 2, -1)).movedim(1, 0).flatten(1, 2).logsumexp(1)
        llrs.append(one - zero)
    return llrs


def _amplitudes(signs: Tensor, axes: int) -> Tensor:
    """The nested formula of TS 38.211, section 5.1, on signs `[..., bits, axes]`."""
    bits = signs.shape[-2]
    amplitude = signs[..., -1, :]
    for depth in range(1, bits):
        amplitude = signs[..., -1 - depth, :] * (2**depth - amplitude)
    return amplitude * math.sqrt(3 / (axes * (4**bits - 1)))


@constant
def _pam(bits: int, axes: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    labels = binary_labels(bits).to(device, dtype)
    return labels, _amplitudes(1 - 2 * labels[..., None], axes)[:, 0]


def _moments(logits: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    return _weighted_moments(_weights(logits), levels)


def _weights(logits: Tensor) -> Tensor:
    # Weights further down would be denormal numbers, which are slow and change nothing.
    weights = (logits - logits.detach().amax(0)).clamp_min(-60).exp()
    return weights / weights.sum(0)


def _weighted_moments(weights: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    mean = (weights * levels).sum(0)
    return mean, (weights * (levels - mean).square()).sum(0)
