"""The contract of a suppressor, and what an iterative receiver does with its answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from afdm_torch.channels.taps import Taps, times_rows
from afdm_torch.core.errors import InputError, check_kind
from afdm_torch.core.rebuilding import Rebuildable
from afdm_torch.phy.samples import energy, scale


@dataclass(frozen=True, kw_only=True)
class Prediction:
    """What a receiver knows ahead of an iteration. Each tensor is `[..., N]` unless it says so.

    Args:
        samples: With the receiver's hardware undone.
        mean: What the last soft decisions predict of them. At first that is the pilots, or 0.
        variance: Of the prediction's error.
        noise: The thermal noise's variance, `[..., 1]`.
        channel: As told or last estimated. It colours the prediction's error. With several
            transmit antennas it has an axis for them, `[..., Tx, L + 1, N]`.
        received: The samples as the ADC gave them.
        axes: What a unit of the ADC's I and of its Q is in `samples`, `[..., 2, N]`.
        iteration: From 0.
        occupancy: The share of the band that the data take. Guard subcarriers make it less than 1.
        spurs: With a tracker, the power spectrum of the lines that both of the last two frames had,
            `[..., 2N]`. A steady carrier has its power at its peak.

    >>> rest = dict.fromkeys(["variance", "noise", "channel", "received", "axes"])
    >>> Prediction(samples=torch.ones(2), mean=torch.tensor([1, 0]), iteration=0, **rest).residual
    tensor([0., 1.])
    """

    samples: Tensor
    mean: Tensor
    variance: Tensor
    noise: Tensor
    channel: Taps
    received: Tensor
    axes: Tensor
    iteration: int
    occupancy: float = 1.0
    spurs: Tensor | None = None

    @property
    def residual(self) -> Tensor:
        """The samples less their prediction."""
        return self.samples - self.mean


@dataclass(frozen=True)
class Suppression:
    """A suppressor's answer.

    Args:
        correction: What to subtract from the samples, `[..., N]`.
        noise: The variance of what then still disturbs each sample, the thermal noise too,
            `[..., N]`.
        state: For its next call. Tensors that lead with the batch, in any nest of tuples,
            lists, dicts and dataclasses.

    >>> Suppression(torch.zeros(3) + 0j, noise=torch.tensor([0.1, 1e4, 0.1])).state is None
    True
    """

    correction: Tensor
    noise: Tensor
    state: Any = None


class Suppressor(nn.Module, Rebuildable):
    """Interference suppression between two iterations of a receiver.

    The receiver subtracts the correction, and divides each row of its taps and samples by that
    sample's deviation. A subclass implements `forward`, and treats each frame on its own. With
    several receive antennas, each of them is a frame to it.

    >>> from afdm_torch import VAMP, Blanking, Link
    >>> isinstance(VAMP(Link().frame_format, suppressor=Blanking()).suppressor, Suppressor)
    True
    """

    def forward(self, prediction: Prediction, state: Any) -> Suppression:
        """Judge a prediction. `state` is that of its last answer for these frames, or None."""
        raise NotImplementedError(f"{type(self).__name__} must implement forward")


@dataclass(frozen=True)
class Cleaning:
    """A suppression in the forms that the loop needs. Without a suppressor it does nothing.

    Args:
        correction: What to subtract from the samples, `[frames, Rx, N]`.
        excess: The noise variance above the thermal one.
        removed: The correction, and the share of the residual that the excess accounts for.

    >>> Cleaning(excess=torch.tensor([0.0, 3.0])).weights(torch.ones(1))
    tensor([1.0000, 0.5000])
    """

    correction: Tensor | None = None
    excess: Tensor | None = None
    removed: Tensor | None = None

    def corrected(self, samples: Tensor) -> Tensor:
        """The samples less the correction."""
        return samples if self.correction is None else samples - self.correction

    def weights(self, noise: Tensor) -> Tensor | None:
        """What brings each sample's noise down to the frame's, `noise`, `[..., 1]`."""
        return None if self.excess is None else (1 + self.excess / noise).rsqrt()


def suppressed(
    suppressor: Suppressor, prediction: Prediction, state: Any, limited: Callable[[Tensor], Tensor]
) -> tuple[Cleaning, Any]:
    """Ask a suppressor. `limited` may clip the gradient of values of order 1."""
    found = suppressor(prediction, state)
    name, samples = type(suppressor).__name__, prediction.samples
    check_kind(name, found, Suppression, "Suppression(correction, noise)")
    if found.correction.shape != samples.shape or found.noise.is_complex():
        raise InputError(f"{name} must return a correction {[*samples.shape]} and a real noise")
    if found.noise.shape not in (samples.shape, prediction.noise.shape):
        raise InputError(
            f"{name} must return a noise {[*samples.shape]}, got {[*found.noise.shape]}"
        )
    background = (prediction.variance + prediction.noise).detach()
    correction = found.correction.to(samples.dtype)
    excess = (found.noise.to(background.dtype) - prediction.noise).clamp_min(0)
    if excess.requires_grad or correction.requires_grad:
        units = torch.cat([background.sqrt()] * 2 + [background + excess.detach()], -1)
        parts = torch.cat([correction.real, correction.imag, excess.expand_as(background)], -1)
        real, imaginary, excess = (limited(parts / units) * units).chunk(3, -1)
        correction = torch.complex(real, imaginary)
    outliers = scale(prediction.residual - correction, excess / (excess + background))
    return Cleaning(correction, excess, correction + outliers), found.state


def weighted_rows(channel: Taps, weights: Tensor | None) -> Taps:
    """A channel times any `Cleaning.weights`."""
    return channel if weights is None else times_rows(channel, weights)


def weighted(samples: Tensor, weights: Tensor | None) -> Tensor:
    """`[..., N]` samples times any `Cleaning.weights`."""
    return samples if weights is None else scale(samples, weights)


def power_by_sample(channel: Taps) -> Tensor:
    """The channel's power gain at each sample, `[..., N]`."""
    return energy(channel.direct.detach()).sum(-2)
