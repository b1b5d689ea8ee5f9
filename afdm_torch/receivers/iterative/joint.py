"""The loop that estimates both imbalances while it detects, whatever rule steers it."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from afdm_torch.channels.taps import AnyTaps, MixedTaps
from afdm_torch.core.accelerators import numbers
from afdm_torch.core.errors import check_integer
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.link.observation import Observation
from afdm_torch.phy.antennas import SINGLE
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import scale
from afdm_torch.phy.waveform import Waveform
from afdm_torch.receivers.base import Detection, Receiver
from afdm_torch.receivers.channel_estimation import ChannelEstimate
from afdm_torch.receivers.equalisation import noise_floor
from afdm_torch.receivers.iterative.evidence import Evidence, Guess, Update
from afdm_torch.receivers.iterative.slots import Slots
from afdm_torch.receivers.iterative.vamp import LinearStep, linear_step, misfit, next_prior
from afdm_torch.receivers.suppression.base import (
    Cleaning,
    Suppressor,
    check_suppressor,
    predicted,
    weighted,
    weighted_rows,
)
from afdm_torch.receivers.turbo import check_turbo, decode, soft_decisions

_MISMATCH_LIMITS = (0.8, 0.4, 0.8, 0.4)


class JointReceiver(Receiver):
    """VAMP with a guess of the radios, which a subclass starts and updates."""

    feeds_back_decisions = True

    def __init__(
        self,
        frame_format: FrameFormat,
        iterations: int,
        suppressor: Suppressor | None = None,
        turbo: bool | int = False,
    ) -> None:
        super().__init__(frame_format)
        self.suppressor = check_suppressor(suppressor, frame_format)
        self.iterations = check_integer("iterations", iterations, 1, 1000)
        self.turbo = check_turbo(turbo, frame_format)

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
        slots = Slots(frame_format.antennas)
        channel, thermal = observation.channel, slots.spread(observation.noise_variance)
        error, power = torch.zeros_like(thermal), torch.ones_like(thermal)
        if channel is not None:
            thermal = noise_floor(thermal, channel)
            power = slots.power(channel).clamp_min(1e-6 * thermal)
        floored = replace(observation, noise_variance=thermal, tx=slots.spread(observation.tx))
        guess = slots.agreed(self.first_guess(floored, power))
        guess, tx, rx, samples = _adopted(guess, observation.samples)
        tx, prior, posterior = slots.streams(tx), frame_format.prior(observation.samples), None
        layers, cleaning, decoded = [], Cleaning(), None

        def fit_channel(samples: Tensor) -> ChannelEstimate:
            offset = observation.known_offset
            return self.fit_channel(samples, posterior, guess.noise, tx, known_offset=offset)

        for iteration in range(self.iterations):
            if self.suppressor is not None:
                known = MixedTaps.of(channel or fit_channel(samples).taps, tx, waveform)
                prediction = predicted(floored, rx, known, waveform, posterior or prior, iteration)
                cleaning = cleaning.renewed(self.suppressor, prediction)
            if observation.channel is None:
                channel, error, samples = cleaning.fitted(fit_channel, samples)
                power = slots.power(channel).clamp_min(1e-6 * thermal)
            else:
                samples = cleaning.corrected(samples)
            assert channel is not None
            noise = slots.mean(guess.noise + error)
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
            update = slots.by_stream(self.update(iteration, slots.shown(evidence)))
            step, guess, tx, rx, samples = _updated(step, posterior, update, observation.samples)
            tx, last = slots.streams(tx), iteration == self.iterations - 1
            if last or self.training:
                layers.append((step.estimate, tx, rx))
            if self.turbo:
                decoded = decode(
                    frame_format, self.turbo, frame_format.llrs(step.estimate), decoded
                )
            if self.feeds_back_decisions and not last:
                posterior = soft_decisions(frame_format, step.estimate, decoded)
                prior = _fed_back(prior, step, posterior, update, noise, taps)
        llrs = _llrs_of(frame_format, [estimate for estimate, *_ in layers])
        llrs = llrs if decoded is None else (*llrs[:-1], decoded.llrs)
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
    last = -2 if frame_format.antennas == SINGLE else -3
    llrs = frame_format.llrs(Gaussian(means.flatten(0, last), variances.flatten(0, last)))
    return llrs.unflatten(0, means.shape[: last + 1]).unbind()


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
    limits = numbers(_MISMATCH_LIMITS, guess.mismatch)
    mismatch = guess.mismatch.clamp(-limits, limits)
    tx, rx = mixers(mismatch)
    return replace(guess, mismatch=mismatch), tx, rx, rx.undo(received)
