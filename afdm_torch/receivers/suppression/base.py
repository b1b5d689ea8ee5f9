"""The contract of a suppressor, and what an iterative receiver does with its answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from afdm_torch.channels.taps import AnyTaps, MixedTaps, Taps, has_antennas, times_rows
from afdm_torch.core.errors import InputError, check_kind
from afdm_torch.core.rebuilding import Rebuildable
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.link.observation import Observation
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import energy, scale
from afdm_torch.phy.waveform import Waveform
from afdm_torch.receivers.channel_estimation import ChannelEstimate


@dataclass(frozen=True, kw_only=True)
class Prediction:
    """What a receiver knows ahead of an iteration. Each tensor is `[..., N]` unless it says so.

    Args:
        samples: With the receiver's hardware undone.
        mean: What the last soft decisions predict of them. At first that is the pilots, or 0.
        variance: Of the prediction's error.
        noise: The thermal noise's variance, `[..., 1]`.
        channel: As told or last estimated. It colours the prediction's error.
        received: The samples as the ADC gave them.
        axes: What a unit of the ADC's I and of its Q is in `samples`, `[..., 2, N]`.
        iteration: From 0.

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
        state: For its next call. Tensors that lead with the batch, in nested tuples and
            dataclasses.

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
    """A suppression in the forms that a receiver needs. Without a suppressor it does nothing."""

    correction: Tensor | None = None
    excess: Tensor | None = None
    """The noise variance above the thermal one."""
    removed: Tensor | None = None
    """The correction, and the share of the residual that the excess accounts for."""
    state: Any = None

    def corrected(self, samples: Tensor) -> Tensor:
        """The samples less the correction."""
        return samples if self.correction is None else samples - self.correction

    def fitted(self, fit: Callable[[Tensor], ChannelEstimate], samples: Tensor) -> ChannelEstimate:
        """A channel fit takes no weights, so disturbed samples give way to their prediction."""
        if self.removed is None:
            return fit(samples)
        taps, error, left_out = fit(samples - self.removed)
        return ChannelEstimate(taps, error, self.corrected(left_out + self.removed))

    def weights(self, noise: Tensor) -> Tensor | None:
        """What brings each sample's noise down to the frame's, `noise`, `[..., 1]`."""
        return None if self.excess is None else (1 + self.excess / noise).rsqrt()

    def renewed(
        self,
        suppressor: Suppressor,
        prediction: Prediction,
        limited: Callable[[Tensor], Tensor] = lambda values: values,
    ) -> Cleaning:
        """Ask the suppressor again. `limited` may clip the gradient of values of order 1."""
        found = suppressor(prediction, self.state)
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
        return Cleaning(correction, excess, correction + outliers, found.state)


def predicted(
    observation: Observation,
    rx: IQImbalance | None,
    taps: AnyTaps,
    waveform: Waveform,
    symbols: Gaussian,
    iteration: int,
) -> Prediction:
    """The prediction of a receiver whose only hardware are the mixers."""
    samples, channel = (
        observation.undo_rx(rx),
        taps.channel if isinstance(taps, MixedTaps) else taps,
    )
    if has_antennas(channel):
        channel = Taps(channel.direct[..., 0, :, :])
    units = (torch.full_like(samples, unit) for unit in (1, 1j))
    return Prediction(
        samples=samples,
        mean=taps(waveform.modulate(symbols.mean)),
        variance=symbols.variance.mean(-1, keepdim=True) * power_by_sample(channel),
        noise=observation.noise_variance.expand(*samples.shape[:-1], 1),
        channel=channel,
        received=observation.samples,
        axes=torch.stack([rx.narrowband().undo(one) if rx else one for one in units], -2).detach(),
        iteration=iteration,
    )


def weighted_rows(channel: Taps, weights: Tensor | None) -> Taps:
    """A channel times any `Cleaning.weights`."""
    return channel if weights is None else times_rows(channel, weights)


def weighted(samples: Tensor, weights: Tensor | None) -> Tensor:
    """`[..., N]` samples times any `Cleaning.weights`."""
    return samples if weights is None else scale(samples, weights)


def power_by_sample(channel: Taps) -> Tensor:
    """The channel's power gain at each sample, `[..., N]`."""
    return energy(channel.direct.detach()).sum(-2)


def check_suppressor(suppressor: Any, frame_format: FrameFormat) -> Suppressor | None:
    """The argument `suppressor` of a receiver."""
    if suppressor is None:
        return None
    if frame_format.antennas[0] > 1:
        raise InputError("serves one transmit antenna, and any number that receive", "suppressor")
    return check_kind("suppressor", suppressor, Suppressor, "SparseSuppressor()")
