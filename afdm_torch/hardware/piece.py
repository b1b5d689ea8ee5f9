"""A device whose unknowns are set: how it acts, and how it is undone or linearised."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.core.tensors import constant, real_type
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.samples import energy, phasor

STEP = 0.02
"""Of central differences, in standard deviations: far above single precision's rounding."""


@dataclass(frozen=True)
class Linearisation:
    r"""A widely linear fit to a device, where e is its input less the input's mean.

    .. math::
        y[n] \approx \bar{y}[n] + \sum_l \left( a_l[n] e[n - l] + b_l[n] e^*[n - l] \right)

    Args:
        output: The mean and the variance of y.
        direct: a, as a tensor for each lag l, `[frames, length or 1]`.
        image: b, likewise.
        distortion: The power of what the fit leaves out, `[frames, 1]`.

    >>> belief = Gaussian(torch.zeros(1, 4) + 0j, torch.ones(1, 1))
    >>> Linearisation(belief, direct=(torch.ones(1, 1),), image=(torch.zeros(1, 1),)).distortion
    0.0
    """

    output: Gaussian
    direct: tuple[Tensor, ...]
    image: tuple[Tensor, ...]
    distortion: Tensor | float = 0.0


class Piece:
    """What `Device.at` returns. It works on a stream, which is a frame with any prefix.

    A subclass implements `__call__`, and in a receiver `undo`. The other methods have numerical
    defaults, which call those two on `[K, frames, length]`.

    >>> class Double(Piece):
    ...     def __call__(self, samples):
    ...         return 2 * samples
    >>> belief = Gaussian(torch.zeros(1, 1) + 0j, torch.ones(1, 1))
    >>> Double().linearise(belief).output.variance.round()
    tensor([[4.]])
    """

    def __call__(self, samples: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must implement __call__")

    def undo(self, stream: Tensor) -> Tensor:
        """What entered, given the `[frames, length]` samples that left."""
        raise NotImplementedError(f"{type(self).__name__} must implement undo")

    def linearise(self, belief: Gaussian) -> Linearisation:
        """In a transmitter: the widely linear regression of the output on a Gaussian input.

        The mean of `belief` is `[frames, length]`. The default is for a piece without memory.
        """
        points, weights, readings = quadrature(belief.mean.dtype, belief.mean.device)
        spread = belief.variance.detach().clamp_min(1e-4).sqrt()
        outputs = self(belief.mean + spread * points[:, None, None])
        mean, direct, image = torch.tensordot(readings, outputs, 1)
        with torch.no_grad():
            variance = torch.tensordot(weights, energy(outputs - mean), 1).mean(-1, keepdim=True)
            linear = (energy(direct) + energy(image)).mean(-1, keepdim=True)
            slopes = (direct / spread,), (image / spread,)
        output = Gaussian(mean, belief.variance * linear / spread.square())
        return Linearisation(output, *slopes, (variance - linear).clamp_min(0))

    def refer_to_input(self, changes: Tensor, output: Tensor) -> Tensor:
        """In a receiver: small changes `[frames, K, N]` of the `output` as changes of the input."""
        step = STEP * changes.movedim(-2, 0)
        return (self.undo(output + step) - self.undo(output - step)).movedim(0, -2) / (2 * STEP)


@constant
def quadrature(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """Two rings of points that stand for CN(0, 1), by Gauss–Laguerre in the power.

    `readings` turn outputs at the points into their mean and their two regression coefficients.
    """
    root = math.sqrt(2)
    turns = torch.arange(5, dtype=torch.float64) * (2 * math.pi / 5)
    rings = [math.sqrt(2 - root) * phasor(turns), math.sqrt(2 + root) * phasor(turns + math.pi)]
    points = torch.cat(rings)
    weights = torch.tensor([2 + root, 2 - root], dtype=torch.float64).repeat_interleave(5) / 20
    readings = weights * torch.stack([torch.ones_like(points), points.conj(), points])
    return (
        points.to(device, dtype),
        weights.to(device, real_type(dtype)),
        readings.to(device, dtype),
    )
