"""The steps of vector approximate message passing (Rangan et al. 2019) on the banded solver."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from afdm_torch.channels.taps import AnyTaps
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.samples import blend, energy, mean_energy
from afdm_torch.phy.waveform import Waveform
from afdm_torch.receivers.equalisation import Equalised, equalise

ITERATIONS = 8
DAMPING = 0.2
RESTARTS = 4
# At an Onsager coefficient of 1, the extrinsic variance is infinite.
_MAX_ONSAGER = 0.8
# A prior surer than this share of the noise gains nothing, and 1 − error would be all rounding.
_MIN_PRIOR_SHARE = 0.01


@dataclass(frozen=True)
class LinearStep:
    """What MMSE adds to a prior: the result of `linear_step`.

    Args:
        estimate: Unbiased, and free of each symbol's own prior, `[..., N]`.
        frame_variance: The one variance that stands for all of the estimate's, `[..., 1]`.
        residual: The samples less what the prior predicts, `[..., N]`.
        correction: The biased MMSE estimate from the residual, in time, with its error.
        prior_samples: The prior's mean, modulated, unless the caller gave what it predicts.

    >>> from afdm_torch import AFDM, Taps
    >>> ones, one = torch.ones(4) + 0j, torch.ones(1)
    >>> step = linear_step(AFDM(4), Taps(ones[None]), ones, 0.1 * one, Gaussian(0 * ones, one))
    >>> step.frame_variance, step.scaled(2 * one).frame_variance
    (tensor([0.1000]), tensor([0.2000]))
    """

    estimate: Gaussian
    frame_variance: Tensor
    residual: Tensor
    correction: Equalised
    prior_samples: Tensor | None = None

    def scaled(self, factor: Tensor) -> LinearStep:
        """The same estimate with `factor`, `[..., 1]`, times the variance."""
        estimate = Gaussian(self.estimate.mean, self.estimate.variance * factor)
        return replace(self, estimate=estimate, frame_variance=self.frame_variance * factor)


def linear_step(
    waveform: Waveform,
    taps: AnyTaps,
    samples: Tensor,
    noise: Tensor,
    prior: Gaussian,
    distortion: Tensor | None = None,
    expected: Tensor | None = None,
) -> LinearStep:
    r"""VAMP's linear step: cancel what the prior predicts, and equalise the rest.

    For a prior of mean m and variance v, and with e the error of `mmse_solve` at λ = σ²/v,

    .. math::
        \hat{x} = m + \frac{A (H^H H + \lambda I)^{-1} H^H (r - H A^H m)}{1 - e}, \quad
        \hat{v} = \frac{v e}{1 - e}

    Args:
        waveform: The transform A.
        taps: H, which may be widely linear, `[..., L + 1, N]`.
        samples: r, `[..., N]`.
        noise: σ², `[..., 1]`.
        prior: With one variance for the frame, as from `FrameFormat.prior` or `extrinsic`.
        distortion: The power of a white noise that enters with the symbols, ahead of the taps.
        expected: The samples that the prior really predicts, `[..., N]`, where the taps only
            linearise a transmitter.

    Returns:
        The unbiased estimate with its variance, and what led to it.

    >>> from afdm_torch import AFDM, Taps
    >>> ones, one = torch.ones(4) + 0j, torch.ones(1)
    >>> step = linear_step(AFDM(4), Taps(ones[None]), ones, 0.1 * one, Gaussian(0 * ones, one))
    >>> step.estimate.variance  # on a flat channel, the noise's
    tensor([0.1000])
    """
    if expected is None:
        sent = waveform.modulate(prior.mean)
        residual = _unexplained(samples, taps, sent)
    else:
        sent, residual = None, samples - expected
    variance = prior.variance if distortion is None else prior.variance + distortion
    correction = equalise(waveform, taps, residual, noise / variance)
    update = waveform.demodulate(correction.samples)
    found = _unbiased(prior.mean, update, correction.error, variance, distortion)
    return LinearStep(*found, residual, correction, sent)


@fused
def _unexplained(samples: Tensor, taps: AnyTaps, sent: Tensor) -> Tensor:
    return samples - taps(sent)


@fused
def _unbiased(
    prior: Tensor, update: Tensor, errors: Tensor, prior_variance: Tensor, distortion: Tensor | None
) -> tuple[Gaussian, Tensor]:
    unbiasing = (1 - errors).reciprocal()
    mean = torch.addcmul(prior, update, unbiasing.to(update.dtype))
    variance = frame_variance = prior_variance * errors * unbiasing
    if errors.shape[-1] > 1:
        error = errors.mean(-1, keepdim=True)
        frame_variance = prior_variance * error / (1 - error)
    if distortion is not None:
        variance, frame_variance = variance + distortion, frame_variance + distortion
    return Gaussian(mean, variance), frame_variance


@fused
def misfit(step: LinearStep, posterior: Gaussian) -> Tensor:
    """The estimate's distance from the constellation over its claimed variance, `[..., 1]`.

    On short frames VAMP can grow sure of wrong decisions, which shows as a misfit above 1.
    """
    gap, claimed = step.estimate.mean - posterior.mean, step.estimate.variance
    if claimed.shape[-1] == 1:
        return (mean_energy(gap) + posterior.variance.mean(-1, keepdim=True)) / claimed
    return ((energy(gap) + posterior.variance) / claimed).mean(-1, keepdim=True)


@fused
def extrinsic(step: LinearStep, posterior: Gaussian) -> Gaussian:
    r"""The extrinsic belief: the posterior with the linear step's share divided out.

    The Onsager coefficient ρ is the posterior's mean variance over the step's, but 0.8 at most:

    .. math::
        v = \frac{\rho \hat{v}}{1 - \rho}, \quad
        m = \hat{x} + \left( 1 + \frac{v}{\hat{v}} \right) (\bar{x} - \hat{x})

    Args:
        step: From `linear_step`, with the estimate :math:`\hat{x}` of variance :math:`\hat{v}`.
        posterior: The denoiser's answer to it, with the mean :math:`\bar{x}`, `[..., N]`.

    Returns:
        The next prior, with the mean m, `[..., N]`, and one variance v for the frame.

    >>> one = torch.ones(1)
    >>> step = LinearStep(Gaussian(one + 0j, one), one, residual=None, correction=None)
    >>> extrinsic(step, Gaussian(one + 0j, one / 2)).variance
    tensor([1.])
    """
    onsager = posterior.variance.mean(-1, keepdim=True) / step.frame_variance
    onsager = onsager.clamp_max(_MAX_ONSAGER)
    variance = step.frame_variance * onsager / (1 - onsager)
    gain = 1 + variance / step.estimate.variance
    return Gaussian(blend(step.estimate.mean, posterior.mean, gain), variance)


def prior_floor(noise: Tensor, channel_power: Tensor) -> Tensor:
    r"""The smallest variance that a prior may claim.

    .. math::
        v_{\min} = \frac{0.01 \sigma^2}{\max(P, \sigma^2)}

    Args:
        noise: The noise variance σ², `[..., 1]`.
        channel_power: P, as from `Taps.power`, `[..., 1]`.

    Returns:
        The floor for `damp`, `[..., 1]`.

    >>> prior_floor(torch.tensor([0.1]), torch.tensor([1.0]))
    tensor([0.0010])
    """
    return _MIN_PRIOR_SHARE * noise / torch.maximum(channel_power, noise)


def damp(old: Gaussian, new: Gaussian, damping: float | Tensor, floor: Tensor) -> Gaussian:
    r"""Damp the update of a belief, in its mean and its variance alike.

    .. math::
        m = d \, m_{\mathrm{old}} + (1 - d) \, m_{\mathrm{new}}

    Args:
        old: The last prior, `[..., N]`.
        new: Its successor, as from `extrinsic`.
        damping: d, the old belief's share, as a number or `[..., 1]`.
        floor: The least variance, `[..., 1]`, as from `prior_floor`.

    Returns:
        The blend, with a variance from `floor` to 1.

    >>> one = torch.ones(1)
    >>> damp(Gaussian(0j * one, one), Gaussian(one + 0j, one / 2), 0.2, floor=0 * one)
    Gaussian(mean=tensor([0.8000+0.j]), variance=tensor([0.6000]))
    """
    return _damped(old, new, damping + torch.zeros_like(new.variance), floor)


@fused
def _damped(old: Gaussian, new: Gaussian, share: Tensor, floor: Tensor) -> Gaussian:
    variance = torch.lerp(new.variance, old.variance, share).clamp_max(1).clamp_min(floor)
    return Gaussian(blend(new.mean, old.mean, share), variance)


@fused
def next_prior(
    old: Gaussian,
    step: LinearStep,
    posterior: Gaussian,
    damping: float | Tensor,
    variance_scale: float | Tensor,
    floor: Tensor | tuple[Tensor, AnyTaps],
) -> Gaussian:
    """The `extrinsic` belief with `variance_scale` times its variance, and then `damp`.

    `floor` may be a noise variance and taps, which stand for their `prior_floor`.
    """
    floor = prior_floor(floor[0], floor[1].power()) if isinstance(floor, tuple) else floor
    fresh = extrinsic(step, posterior)
    return damp(old, Gaussian(fresh.mean, fresh.variance * variance_scale), damping, floor)
