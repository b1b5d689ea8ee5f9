"""The loop that estimates both imbalances while it detects, whatever rule steers it.

The mismatch of a frame is four numbers, `[..., 4]`: α and −θ/2 at the Tx, then at the Rx. Each
pair is, to first order, the real and imaginary part of that mixer's υ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from afdm_torch.channels.taps import AnyTaps, MixedTaps, Taps
from afdm_torch.core.errors import check_integer
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.link.observation import Observation
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import correlation, scale
from afdm_torch.phy.waveform import Waveform
from afdm_torch.receivers.base import Detection, Receiver
from afdm_torch.receivers.channel_estimation import ChannelEstimate
from afdm_torch.receivers.equalisation import noise_floor
from afdm_torch.receivers.iterative.vamp import LinearStep, linear_step, misfit, next_prior
from afdm_torch.receivers.suppression.base import (
    Cleaning,
    Suppressor,
    check_suppressor,
    predicted,
    weighted,
    weighted_rows,
)
from afdm_torch.solvers.least_squares import solve_definite

_MISMATCH_LIMITS = (0.8, 0.4, 0.8, 0.4)


@dataclass(frozen=True)
class Guess:
    """What the receiver currently takes the radios to be."""

    mismatch: Tensor
    noise: Tensor
    """The thermal noise plus what the error in `mismatch` adds, `[..., 1]`."""
    memory: Tensor | None = None


@dataclass(frozen=True)
class Update:
    """The next guess, and how far to trust this iteration."""

    guess: Guess
    damping: float | Tensor
    estimate_scale: float | Tensor = 1.0
    """Multiplies the variance that the linear step reports."""
    prior_scale: float | Tensor = 1.0


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """One iteration's results, and the frame averages that say how the guess is off."""

    waveform: Waveform
    guess: Guess
    samples: Tensor
    """With the guessed Rx mixer undone."""
    thermal_noise: Tensor
    channel_error: Tensor
    channel_power: Tensor
    channel: Taps
    tx: IQImbalance
    taps: AnyTaps
    """The channel behind the guessed Tx mixer."""
    prior: Gaussian
    step: LinearStep
    posterior: Gaussian
    decided: Tensor
    """The soft decisions as samples."""
    weighted_gap: Tensor | None
    """The estimate less the decisions as samples, if its symbols need weights of their own."""

    @cached_property
    def misfit(self) -> Tensor:
        """See `vamp.misfit`."""
        return misfit(self.step, self.posterior)

    @cached_property
    def fit(self) -> Tensor:
        """Mean products of the four sensitivities and the residual, `[..., 5, 5]`."""
        # Every column is a mix of what the decisions and their image become in the channel.
        mirrored = self.decided.conj_physical()
        echo, image = self.channel(self.decided), self.channel(mirrored)
        predicted = torch.addcmul(self.tx.direct * echo, self.tx.image, image)
        swapped = torch.addcmul(self.tx.direct * image, self.tx.image, echo)
        turned = torch.addcmul(1j * self.tx.direct * image, -1j * self.tx.image, echo)
        rx_amplitude, rx_phase = tangents(predicted, self.guess.mismatch[..., 2:3])
        tx_amplitude = _amplitude_tangent(predicted, swapped, self.guess.mismatch[..., :1])
        columns = [tx_amplitude, turned, rx_amplitude, rx_phase, self.samples - predicted]
        rows = torch.stack(columns, -2)
        return (rows.conj_physical() @ rows.mT).real / rows.shape[-1]

    def gauss_newton(self, spreads: Tensor) -> tuple[Tensor, Tensor]:
        """The step in the mismatch that best explains the residual, and the power that remains.

        `spreads` are the four standard deviations of a zero-mean Gaussian prior.
        """
        pull = self.guess.noise / (2 * self.samples.shape[-1] * spreads.square())
        gradient = self.fit[..., :4, 4]
        hessian = self.fit[..., :4, :4] + torch.diag_embed(pull + 1e-4 * self.channel_power)
        step = solve_definite(hessian, gradient - pull * self.guess.mismatch)
        explained = 2 * gradient - (self.fit[..., :4, :4] * step[..., None, :]).sum(-1)
        return step, (self.fit[..., 4, 4:] - (step * explained).sum(-1, keepdim=True)).clamp_min(0)

    def whitened_scores(self) -> Tensor:
        """The likelihood's slopes in the mismatch, `[..., 4]`, with the data integrated out.

        They are weighted by what each direction of the channel is worth, which the plain
        residual is not, and are scaled to be steps.
        """
        step, gap = self.step, self.weighted_gap
        if gap is None:  # The estimate is at hand as samples, which saves a transform.
            assert step.prior_samples is not None
            update = scale(step.correction.samples, 1 / (1 - step.correction.error))
            gap = step.prior_samples - self.decided + update
        tx = _projections(self.decided, self.guess.mismatch[..., :1], gap)
        unexplained = step.residual - self.taps(step.correction.samples)
        rx = _projections(self.samples, self.guess.mismatch[..., 2:3], unexplained)
        error = step.correction.error.mean(-1, keepdim=True)
        return torch.cat([tx, rx / (error * (self.channel_power + self.guess.noise))], -1)


class JointReceiver(Receiver):
    """VAMP with a guess of the radios, which a subclass starts and updates."""

    feeds_back_decisions = True

    def __init__(
        self, frame_format: FrameFormat, iterations: int, suppressor: Suppressor | None = None
    ) -> None:
        super().__init__(frame_format)
        self.suppressor = check_suppressor(suppressor)
        self.iterations = check_integer("iterations", iterations, 1, 1000)

    def acquire_channel(self, observation: Observation) -> Observation:
        return observation

    def first_guess(self, observation: Observation, channel_power: Tensor) -> Guess:
        """Where the loop starts."""
        raise NotImplementedError

    def update(self, iteration: int, evidence: Evidence) -> Update:
        """What an iteration makes of its evidence."""
        raise NotImplementedError

    def receive(self, observation: Observation) -> Detection:
        frame_format, waveform = self.frame_format, self.frame_format.waveform
        channel, thermal = observation.channel, observation.noise_variance
        error, power = torch.zeros_like(thermal), torch.ones_like(thermal)
        if channel is not None:
            thermal = noise_floor(thermal, channel)
            power = channel.power().clamp_min(1e-6 * thermal)
        guess = self.first_guess(replace(observation, noise_variance=thermal), power)
        guess, tx, rx, samples = _adopted(guess, observation.samples)
        prior, posterior = frame_format.prior(observation.samples), None
        layers, cleaning = [], Cleaning()

        def fit_channel(samples: Tensor) -> ChannelEstimate:
            offset = observation.known_offset
            return self.fit_channel(samples, posterior, guess.noise, tx, known_offset=offset)

        for iteration in range(self.iterations):
            if self.suppressor is not None:
                known = MixedTaps.of(channel or fit_channel(samples).taps, tx, waveform)
                floored = replace(observation, noise_variance=thermal)
                prediction = predicted(floored, rx, known, waveform, posterior or prior, iteration)
                cleaning = cleaning.renewed(self.suppressor, prediction)
            if observation.channel is None:
                channel, error, samples = cleaning.fitted(fit_channel, samples)
                power = channel.power().clamp_min(1e-6 * thermal)
            else:
                samples = cleaning.corrected(samples)
            assert channel is not None
            noise = guess.noise + error
            weights = cleaning.weights(noise)
            rows, samples = weighted_rows(channel, weights), weighted(samples, weights)
            taps = MixedTaps.of(rows, tx, waveform, power)
            step = linear_step(waveform, taps, samples, noise, prior)
            posterior = frame_format.denoise(step.estimate)
            evidence = Evidence(
                waveform=waveform,
                guess=guess,
                samples=samples,
                thermal_noise=thermal,
                channel_error=error,
                channel_power=power,
                channel=rows,
                tx=tx,
                taps=taps,
                prior=prior,
                step=step,
                posterior=posterior,
                decided=waveform.modulate(posterior.mean),
                weighted_gap=_weighted_gap(waveform, step, posterior),
            )
            update = self.update(iteration, evidence)
            step, guess, tx, rx, samples = _updated(step, posterior, update, observation.samples)
            last = iteration == self.iterations - 1
            if last or self.training:
                layers.append((step.estimate, tx, rx))
            if self.feeds_back_decisions and not last:
                posterior = frame_format.denoise(step.estimate)
                prior = _fed_back(prior, step, posterior, update, noise, taps)
        llrs = _llrs_of(frame_format, [estimate for estimate, *_ in layers])
        detections = [
            Detection(soft, estimate.mean, tx, rx)
            for soft, (estimate, tx, rx) in zip(llrs, layers, strict=True)
        ]
        found = channel if observation.channel is None else None
        return replace(
            detections[-1], earlier=tuple(detections[:-1]), channel=found, removed=cleaning.removed
        )


def mixers(mismatch: Tensor) -> tuple[IQImbalance, IQImbalance]:
    """The Tx and the Rx mixer with this mismatch."""
    both = IQImbalance.from_mismatch(mismatch[..., ::2], -2 * mismatch[..., 1::2])
    tx, rx = map(IQImbalance, both.direct.split(1, -1), both.image.split(1, -1))
    return tx, rx


def mismatch_of(tx: IQImbalance, rx: IQImbalance) -> Tensor:
    """The inverse of `mixers`."""
    ends = (mixer.mismatch() for mixer in (tx, rx))
    return torch.cat([part for alpha, theta in ends for part in (alpha, -theta / 2)], -1)


def tangents(samples: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
    """M⁻¹·∂M of a mixer M applied to the samples, for α and for −θ/2, while θ is small."""
    mirrored = samples.conj_physical()
    return _amplitude_tangent(samples, mirrored, alpha), 1j * mirrored


def _amplitude_tangent(samples: Tensor, mirrored: Tensor, alpha: Tensor) -> Tensor:
    return scale(mirrored - scale(samples, alpha), 1 / (1 - alpha.square()))


def _projections(samples: Tensor, alpha: Tensor, error: Tensor) -> Tensor:
    """Re⟨tangent, error⟩ per sample for both `tangents`, `[..., 2]`."""
    image, direct = correlation(samples.conj(), error), correlation(samples, error)
    return torch.cat([(image.real - alpha * direct.real) / (1 - alpha.square()), image.imag], -1)


def _weighted_gap(waveform: Waveform, step: LinearStep, posterior: Gaussian) -> Tensor | None:
    estimate = step.estimate
    if estimate.variance.shape[-1] == 1:
        return None
    weights = step.frame_variance / estimate.variance
    return waveform.modulate(scale(estimate.mean - posterior.mean, weights))


def _llrs_of(frame_format: FrameFormat, estimates: list[Gaussian]) -> tuple[Tensor, ...]:
    """Of several layers, as one batch."""
    if len(estimates) == 1:
        return (frame_format.llrs(estimates[0]),)
    means = torch.stack([one.mean for one in estimates])
    variances = torch.stack([one.variance for one in estimates])
    llrs = frame_format.llrs(Gaussian(means.flatten(0, -2), variances.flatten(0, -2)))
    return llrs.unflatten(0, means.shape[:-1]).unbind()


@fused
def _updated(
    step: LinearStep, posterior: Gaussian, update: Update, received: Tensor
) -> tuple[LinearStep, Guess, IQImbalance, IQImbalance, Tensor]:
    """The step as far as it is trusted, and the new guess as `_adopted`."""
    trusted = step.scaled(misfit(step, posterior).clamp_min(1) * update.estimate_scale)
    return trusted, *_adopted(update.guess, received)


@fused
def _fed_back(
    prior: Gaussian,
    step: LinearStep,
    posterior: Gaussian,
    update: Update,
    noise: Tensor,
    taps: AnyTaps,
) -> Gaussian:
    power = taps.power()
    return next_prior(prior, step, posterior, update.damping, noise, power, update.prior_scale)


@fused
def _adopted(guess: Guess, received: Tensor) -> tuple[Guess, IQImbalance, IQImbalance, Tensor]:
    """The guess within its limits, its mixers, and the samples with its Rx mixer undone."""
    limits = guess.mismatch.new_tensor(_MISMATCH_LIMITS)
    mismatch = guess.mismatch.clamp(-limits, limits)
    tx, rx = mixers(mismatch)
    return replace(guess, mismatch=mismatch), tx, rx, rx.undo(received)
