"""The loop: undo the receiver, linearise the transmitter, detect, and fit the unknowns anew."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from afdm_torch.channels.taps import Taps, convolve
from afdm_torch.core.errors import check_integer
from afdm_torch.core.tensors import computed_once, map_tensors
from afdm_torch.link.observation import Observation
from afdm_torch.phy.antennas import SINGLE
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import blend, mean_energy
from afdm_torch.phy.waveform import Waveform
from afdm_torch.receivers.base import Detection, Receiver
from afdm_torch.receivers.channel_estimation import ChannelEstimate, ChannelEstimator
from afdm_torch.receivers.chunking import flattened
from afdm_torch.receivers.front_end.branches import Branches
from afdm_torch.receivers.front_end.chain import Chain
from afdm_torch.receivers.front_end.controls import Controls
from afdm_torch.receivers.iterative.vamp import LinearStep, misfit, next_prior
from afdm_torch.receivers.suppression.base import (
    Cleaning,
    Prediction,
    Suppressor,
    check_suppressor,
    power_by_sample,
    weighted,
)
from afdm_torch.receivers.turbo import Decoded, check_turbo, decode, soft_decisions

# A frame has settled when its soft decisions move by less than this in all, or by less than this
# share of their variance while its residual is no more than noise.
_STILL, _STILL_SHARE, _QUIET = 0.002, 0.002, 2.0
# For a loss that is a mean cross-entropy.
_INFLUENCE = 0.01
_FEWEST_ITERATIONS, _TRAINED_ITERATIONS = 3, 16
# Of the data's power, what images and the amplifier put on the guards.
_SPILL = 0.05
# What single precision and the gain curve's grid can resolve, over the channel's power.
_MODEL_ERROR = 1e-5


@dataclass(frozen=True, kw_only=True)
class State:
    """What the loop holds of each frame that has not settled yet, `[frames, ...]`."""

    observation: Observation
    thermal: Tensor
    noise: Tensor
    """The thermal noise plus what the error in the hardware adds."""
    power: Tensor
    """Of the channel."""
    prior: Gaussian
    decided: Gaussian
    """The last soft decisions, with one variance for the frame."""
    controls: Controls
    values: Tensor
    """The unknowns."""
    step: Tensor
    """Their last change."""
    memory: Tensor
    cleaning: Cleaning = Cleaning()  # noqa: RUF009 (it is frozen)
    channel: Taps | None = None
    """The last estimate, which a suppressor's prediction needs."""
    influence: float
    """The largest gradient that one frame may put on what steers an iteration."""

    def limited(self, settings: Tensor) -> Tensor:
        """The same `[frames, ...]` values, with each frame's gradient clipped to `influence`.

        A frame on the edge of locking has a gradient thousands of times the others', and random.
        """
        if not settings.requires_grad or self.influence == math.inf:
            return settings
        limit, settings = self.influence, settings.clone()

        def clipped(slope: Tensor | None) -> Tensor | None:
            if slope is None:
                return None
            return slope * (limit / slope.norm(dim=-1, keepdim=True)).clamp_max(1)

        settings.register_hook(clipped)
        return settings


@dataclass(frozen=True, kw_only=True)
class Iteration:
    """What one round of equalising and denoising gives."""

    chain: Chain
    samples: Tensor
    """With the receiver's pieces undone."""
    response: Tensor
    channel_error: Tensor
    power: Tensor
    taps: Taps
    noise: Tensor
    step: LinearStep
    misfit: Tensor
    decided: Gaussian
    decoded: Decoded | None
    movement: Tensor
    """The mean squared change of the soft decisions."""
    cleaning: Cleaning
    weights: Tensor | None
    """Of each sample, with a suppressor. `samples` and `taps` have them, and `response` has not."""

    @property
    def absorbed(self) -> Tensor:
        """The share of a small change in the estimate that the soft decisions follow."""
        return (self.decided.variance / self.step.frame_variance).detach().clamp_max(1)


class FrontEndReceiver(Receiver):
    """VAMP behind a `Chain`, which a subclass supplies and updates.

    A frame leaves the loop once it has settled, so `iterations` is what the hardest ones get.
    Training follows the first 16. With `turbo`, a frame has settled when its checks hold.
    """

    def __init__(
        self,
        frame_format: FrameFormat,
        iterations: int,
        suppressor: Suppressor | None,
        turbo: bool | int,
        key: str = "iterations",
    ) -> None:
        super().__init__(frame_format)
        self.suppressor = check_suppressor(suppressor, frame_format)
        self.iterations = check_integer(key, iterations, 1, 1000)
        self.turbo = check_turbo(turbo, frame_format)
        self.branches = Branches(frame_format.antennas[1])

    def start(self, state: State) -> State:
        """Set the controls, the noise and any unknowns."""
        raise NotImplementedError

    def chain(self, state: State) -> Chain:
        """The hardware as it is now taken to be."""
        raise NotImplementedError

    def tx_memory(self, observation: Observation) -> int:
        """How many earlier samples reach the transmitter's output."""
        raise NotImplementedError

    def update(self, iteration: int, state: State, seen: Iteration) -> tuple[State, Tensor]:
        """The next controls, noise and unknowns; and the residual over the thermal noise."""
        raise NotImplementedError

    def report(self, values: Tensor, detection: Detection) -> Detection:
        """Add what the unknowns say of the hardware."""
        return detection

    def acquire_channel(self, observation: Observation) -> Observation:
        return observation

    def receive(self, observation: Observation) -> Detection:
        return self.branches.joined(self._iterate(self.branches.split(observation)))

    @computed_once
    def estimator_for_pilots(self) -> ChannelEstimator:
        """That of one branch."""
        return ChannelEstimator(self._branch_format)

    @computed_once
    def _branch_format(self) -> FrameFormat:
        whole = self.frame_format
        return whole if whole.antennas == SINGLE else whole.replace(antennas=SINGLE)

    def _iterate(self, observation: Observation) -> Detection:
        batch, frame_format = observation.samples.shape[:-1], self._branch_format
        state = self.start(self._first_state(flattened(observation, batch)))
        active = torch.arange(batch.numel(), device=observation.samples.device)
        results: Any = None
        earlier: list[Tensor] = []
        iterations = min(self.iterations, _TRAINED_ITERATIONS) if self.training else self.iterations
        for iteration in range(iterations):
            detected = self._detect(iteration, state)
            state, residual = self.update(iteration, state, detected)
            estimate = detected.step.scaled(state.controls["llr_scale"]).estimate
            response = detected.response if observation.channel is None else None
            found = (
                estimate.mean,
                estimate.variance,
                state.values,
                response,
                detected.cleaning.removed,
                None if detected.decoded is None else detected.decoded.llrs,
            )
            results = _merged(results, active, found)
            if self.training:
                llrs = frame_format.llrs(estimate)
                earlier.append(earlier[-1].index_copy(0, active, llrs) if earlier else llrs)
            state = self._next_prior(state, detected)
            if (self.turbo or iteration + 1 >= _FEWEST_ITERATIONS) and not active.is_meta:
                going = (~self._has_settled(detected, residual)).nonzero()[:, 0]
                if not len(going):
                    break
                if len(going) < len(active):
                    active, state = active[going], map_tensors(itemgetter(going), state)
        mean, variance, values, response, removed, llrs = results
        if llrs is None:
            llrs = earlier[-1] if earlier else frame_format.llrs(Gaussian(mean, variance))
        channel = None if response is None else Taps.from_response(response, frame_format.waveform)
        detection = self.report(values, Detection(llrs, mean, channel=channel, removed=removed))
        # Frames that have settled stand still in the layers that remain.
        earlier += earlier[-1:] * (iterations - len(earlier))
        detection = replace(detection, earlier=tuple(map(Detection, earlier[:-1])))
        return map_tensors(lambda part: part.reshape(*batch, *part.shape[1:]), detection)

    def _first_state(self, observation: Observation) -> State:
        thermal, samples = observation.noise_variance, observation.samples
        power = mean_energy(samples) if observation.channel is None else observation.channel.power()
        thermal = torch.maximum(thermal, _MODEL_ERROR * power.detach()).clamp_min(1e-18)
        prior, nothing = self._branch_format.prior(samples), thermal[..., :0]
        return State(
            observation=observation,
            thermal=thermal,
            noise=thermal,
            power=power.clamp_min(1e-6 * thermal),
            prior=prior,
            decided=prior,
            controls=Controls(nothing),
            values=nothing,
            step=nothing,
            memory=nothing,
            influence=_INFLUENCE / len(samples) if self.training else math.inf,
        )

    def prefix_length(self, observation: Observation) -> int:
        """Of the streams in the transmitter."""
        pilots, channel = self.frame_format.pilots, observation.channel
        taps = len(pilots.tap_powers) if pilots is not None else channel.direct.shape[-2]  # type: ignore[union-attr]
        return taps - 1 + self.tx_memory(observation)

    def _detect(self, iteration: int, state: State) -> Iteration:
        frame_format, waveform = self._branch_format, self.frame_format.waveform
        observation, controls, chain = state.observation, state.controls, self.chain(state)
        prefix = self.prefix_length(observation)
        received = chain.undo(stream_of(observation), waveform.size)
        channel, error, power = observation.channel, torch.zeros_like(state.noise), state.power
        cleaning = state.cleaning
        if channel is None or self.suppressor is not None:
            sent = chain.radiate(waveform, state.decided, prefix).mean

        def fit_channel(samples: Tensor) -> ChannelEstimate:
            variance = state.decided.variance * controls["channel_decisions"]
            noise = state.noise * controls["channel_noise"] + variance * _SPILL * state.power
            return self.estimator_for_pilots.given_sent(
                samples, sent, variance, noise, iteration > 0, observation.known_offset
            )

        if self.suppressor is not None:
            # Pilots are lines or pulses themselves, so the first prediction must hold them.
            known = channel or state.channel or fit_channel(received).taps
            prediction = _prediction(iteration, state, chain, received, sent, known, waveform)
            cleaning = cleaning.renewed(self.suppressor, prediction, state.limited)
        samples = corrected = cleaning.corrected(received)
        if channel is None:
            channel, error, left_out = cleaning.fitted(fit_channel, received)
            samples = blend(corrected, left_out, controls["leave_out"])
            error = error * controls["channel_error"]
            power = channel.power().detach().clamp_min(1e-6 * state.thermal)
        response = channel.response(waveform)
        radiated = chain.radiate(waveform, state.prior, prefix)
        noise = state.noise + error
        # The amplifier's distortion passes through the channel, as a share of the extra noise does.
        extra = (state.noise - state.thermal * controls["thermal"]).clamp_min(0)
        moved = extra * controls.share("distortion_share")
        distortion = radiated.distortion * controls["distortion"] + moved / power
        weights = cleaning.weights(noise - moved)
        rows = response if weights is None else weighted(response, weights[:, None])
        taps = radiated.taps(rows, waveform)
        step = self.branches.linear_step(
            waveform,
            taps,
            weighted(samples, weights),
            noise - moved,
            state.prior,
            distortion,
            convolve(rows, radiated.mean),
        )
        excess = misfit(step, frame_format.denoise(step.estimate)).detach()
        step = step.scaled(
            excess.clamp_min(1) ** controls["misfit_power"].clamp_max(2)
            * controls["estimate_scale"]
        )
        decoded = None
        if self.turbo:
            one_round = partial(decode, self.frame_format, self.turbo)
            decoded = self.branches.once(one_round, frame_format.llrs(step.estimate))
        posterior = soft_decisions(frame_format, step.estimate, decoded)
        decided = Gaussian(posterior.mean, posterior.variance.mean(-1, keepdim=True))
        decided = self.branches.shared(decided)
        return Iteration(
            chain=chain,
            samples=weighted(corrected, weights),
            cleaning=cleaning,
            weights=weights,
            response=response,
            channel_error=error,
            power=power,
            taps=taps,
            noise=noise - moved,
            step=step,
            misfit=excess,
            decided=decided,
            decoded=decoded,
            movement=mean_energy(decided.mean - state.decided.mean).detach(),
        )

    def _next_prior(self, state: State, detected: Iteration) -> State:
        damping, variance_scale = state.controls.share("damping"), state.controls["prior_scale"]
        noise = state.noise + detected.channel_error
        prior = next_prior(
            state.prior,
            detected.step,
            detected.decided,
            damping,
            noise,
            detected.power,
            variance_scale,
        )
        if self.suppressor is not None and state.observation.channel is None:
            channel = Taps.from_response(detected.response, self.frame_format.waveform)
            state = replace(state, channel=channel)
        return replace(
            state,
            prior=self.branches.shared(prior),
            decided=detected.decided,
            power=detected.power,
            cleaning=detected.cleaning,
        )

    def _has_settled(self, detected: Iteration, residual: Tensor) -> Tensor:
        if detected.decoded is not None:
            return detected.decoded.is_valid[:, 0]
        relative = _STILL_SHARE * detected.decided.variance * (residual < _QUIET)
        allowed = _STILL / self.frame_format.size + relative
        return self.branches.all(detected.movement < allowed)[:, 0]


def _prediction(
    iteration: int,
    state: State,
    chain: Chain,
    samples: Tensor,
    sent: Tensor,
    channel: Taps,
    waveform: Waveform,
) -> Prediction:
    hardware_error = (state.noise - state.thermal).clamp_min(0)
    return Prediction(
        samples=samples,
        mean=convolve(channel.response(waveform), sent),
        variance=state.decided.variance * power_by_sample(channel) + hardware_error,
        noise=state.thermal,
        channel=channel,
        received=state.observation.samples,
        axes=chain.axes(stream_of(state.observation), waveform.size),
        iteration=iteration,
    )


def stream_of(observation: Observation) -> Tensor:
    """The samples with any prefix that was kept."""
    prefix = observation.prefix
    return observation.samples if prefix is None else torch.cat([prefix, observation.samples], -1)


def _merged(old: Any, active: Tensor, new: Sequence[Tensor | None]) -> Sequence[Tensor | None]:
    """The results of all frames, with those of the active ones replaced."""
    if old is None or len(active) == len(old[0]):
        return new
    return [
        None if part is None else whole.index_copy(0, active, part)
        for whole, part in zip(old, new, strict=True)
    ]
