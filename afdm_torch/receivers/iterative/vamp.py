"""Vector approximate message passing (Rangan et al. 2019) on the banded solver."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from afdm_torch.channels.taps import AnyTaps, MixedTaps
from afdm_torch.core.errors import check_flag, check_integer, check_number
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.link.observation import Knows, Observation
from afdm_torch.phy.antennas import ANY
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import blend, energy, mean_energy
from afdm_torch.phy.waveform import Waveform
from afdm_torch.receivers.base import Detection, Receiver
from afdm_torch.receivers.channel_estimation import ChannelEstimate
from afdm_torch.receivers.equalisation import Equalised, equalise, noise_floor
from afdm_torch.receivers.suppression.base import (
    Cleaning,
    Suppressor,
    check_suppressor,
    predicted,
    weighted,
    weighted_rows,
)
from afdm_torch.receivers.turbo import check_turbo, decode, soft_decisions

ITERATIONS = 8
DAMPING = 0.2
# The posterior's variance may be this share of the estimate's at most; at 1 the update explodes.
_MAX_VARIANCE_RATIO = 0.8
# A prior surer than this share of the noise gains nothing, and 1 − error would be all rounding.
_MIN_PRIOR_SHARE = 0.01


class VAMP(Receiver):
    """Vector approximate message passing (VAMP): widely linear MMSE and a denoiser in turns.

    It follows Rangan, Schniter and Fletcher (2019, arXiv:1610.03082), at a complexity of O(N log N)
    an iteration. `linear_step`, `extrinsic` and `damp` give its equations. The denoiser is the
    constellation's, or with `turbo` the link's decoder.

    Args:
        frame_format: The link's `frame_format`.
        iterations: How many. With pilots, each estimates the channel anew.
        damping: The old belief's share in each update, from 0 to 0.99.
        told: Whether it is given the imbalance. If not, it takes the radios to be ideal, as behind
            a compensator.
        suppressor: Removes interference ahead of each iteration.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.

    >>> from afdm_torch import Link, seeded_generator
    >>> link = Link()
    >>> frames = link.sample(8, snr_db=25, generator=seeded_generator(0))
    >>> bool(((VAMP(link.frame_format)(frames.observation) > 0) == frames.bits).all())
    True
    """

    knows = Knows.EVERYTHING
    most_antennas = ANY

    def __init__(
        self,
        frame_format: FrameFormat,
        iterations: int = ITERATIONS,
        damping: float = DAMPING,
        told: bool = True,
        suppressor: Suppressor | None = None,
        turbo: bool | int = False,
    ) -> None:
        super().__init__(frame_format)
        self.iterations = check_integer("iterations", iterations, 1, 1000)
        self.damping = check_number("damping", damping, 0, 0.99)
        self.suppressor = check_suppressor(suppressor, frame_format)
        self.turbo = check_turbo(turbo, frame_format)
        if not check_flag("told", told):
            self.knows = Knows.CHANNEL

    def acquire_channel(self, observation: Observation) -> Observation:
        return observation

    def assumed_distortion(self) -> Tensor | None:
        """The power of a noise that the transmitter adds to the symbols: by default none."""
        return None

    def receive(self, observation: Observation) -> Detection:
        frame_format, waveform = self.frame_format, self.frame_format.waveform
        (tx, rx), distortion = self.assumed_radios(observation), self.assumed_distortion()
        received, noise = observation.undo_rx(rx), observation.noise_variance
        channel, cleaning = observation.channel, Cleaning()
        prior, posterior, decoded = frame_format.prior(received), None, None

        def fit_channel(samples: Tensor) -> ChannelEstimate:
            offset = observation.known_offset
            return self.fit_channel(samples, posterior, noise, tx, known_offset=offset)

        if channel is None and self.suppressor is not None:
            channel = fit_channel(received).taps
        if channel is not None:
            taps = MixedTaps.of(channel, tx, waveform)
            power, total_noise = taps.power(), noise_floor(noise, taps)
        for iteration in range(self.iterations):
            if self.suppressor is not None:
                prediction = predicted(
                    observation, rx, taps, waveform, posterior or prior, iteration
                )
                cleaning = cleaning.renewed(self.suppressor, prediction)
            samples = cleaning.corrected(received)
            if observation.channel is None:
                channel, error, samples = cleaning.fitted(fit_channel, received)
                taps = MixedTaps.of(channel, tx, waveform)
                power, total_noise = taps.power(), noise + error
            assert channel is not None
            weights = cleaning.weights(total_noise)
            rows = (
                taps
                if weights is None
                else MixedTaps.of(weighted_rows(channel, weights), tx, waveform)
            )
            step = linear_step(
                waveform, rows, weighted(samples, weights), total_noise, prior, distortion
            )
            step = step.scaled(misfit(step, frame_format.denoise(step.estimate)).clamp_min(1))
            if self.turbo:
                decoded = decode(
                    frame_format, self.turbo, frame_format.llrs(step.estimate), decoded
                )
                if decoded.is_valid.all():
                    break
            if iteration < self.iterations - 1:
                posterior = soft_decisions(frame_format, step.estimate, decoded)
                prior = next_prior(prior, step, posterior, self.damping, total_noise, power)
        mixers = (None, None) if Knows.RX_IMBALANCE in self.knows else (tx, rx)
        estimated = channel if observation.channel is None else None
        llrs = frame_format.llrs(step.estimate) if decoded is None else decoded.llrs
        return Detection(
            llrs, step.estimate.mean, *mixers, channel=estimated, removed=cleaning.removed
        )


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
    spread = prior.variance if distortion is None else prior.variance + distortion
    correction = equalise(waveform, taps, residual, noise / spread)
    update = waveform.demodulate(correction.samples)
    found = _unbiased(prior.mean, update, correction.error, spread, distortion)
    return LinearStep(*found, residual, correction, sent)


@fused
def _unexplained(samples: Tensor, taps: AnyTaps, sent: Tensor) -> Tensor:
    return samples - taps(sent)


@fused
def _unbiased(
    prior: Tensor, update: Tensor, errors: Tensor, spread: Tensor, distortion: Tensor | None
) -> tuple[Gaussian, Tensor]:
    boost = (1 - errors).reciprocal()
    mean = torch.addcmul(prior, update, boost.to(update.dtype))
    variance = frame_variance = spread * errors * boost
    if errors.shape[-1] > 1:
        error = errors.mean(-1, keepdim=True)
        frame_variance = spread * error / (1 - error)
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

    With ρ the posterior's mean variance over the step's, but 0.8 at most,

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
    ratio = posterior.variance.mean(-1, keepdim=True) / step.frame_variance
    ratio = ratio.clamp_max(_MAX_VARIANCE_RATIO)
    variance = step.frame_variance * ratio / (1 - ratio)
    beyond = 1 + variance / step.estimate.variance
    return Gaussian(blend(step.estimate.mean, posterior.mean, beyond), variance)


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
    noise: Tensor,
    channel_power: Tensor,
    variance_scale: float | Tensor = 1.0,
) -> Gaussian:
    """The `extrinsic` belief, damped, and no surer than `prior_floor` allows."""
    fresh = extrinsic(step, posterior)
    fresh = Gaussian(fresh.mean, fresh.variance * variance_scale)
    return damp(old, fresh, damping, prior_floor(noise, channel_power))
