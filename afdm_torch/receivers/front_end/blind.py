"""The loop with every piece unknown: one Gauss–Newton step on all of them in each iteration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.channels.taps import Taps, convolve
from afdm_torch.core.accelerators import numbers
from afdm_torch.core.errors import InputError
from afdm_torch.core.tensors import cast, slice_frames
from afdm_torch.hardware.device import Device
from afdm_torch.hardware.impairment import Stage
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.link.checks import checked_observation
from afdm_torch.link.observation import Frames, Observation
from afdm_torch.phy.antennas import SINGLE
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import blend, energy, mean_energy, robust_power, scale
from afdm_torch.receivers.base import Detection, declared_part
from afdm_torch.receivers.chunking import flattened
from afdm_torch.receivers.front_end.calibration import fitted_prior
from afdm_torch.receivers.front_end.chain import Chain
from afdm_torch.receivers.front_end.controls import Controls
from afdm_torch.receivers.front_end.devices import SHIPPED_UNKNOWNS, FrontEndModel
from afdm_torch.receivers.front_end.loop import FrontEndReceiver, Iteration, State, stream_of
from afdm_torch.receivers.iterative.vamp import LinearStep
from afdm_torch.receivers.suppression.base import Suppressor, weighted
from afdm_torch.solvers.least_squares import solve_shifted

CALIBRATED = "calibrated on these radios"
_LARGEST_VALUE, _LIMITER = 12.0, 6.0
_CALIBRATION_FRAMES, _CALIBRATION_STEPS = 1024, 4


@dataclass(frozen=True, kw_only=True)
class Fit:
    """One Gauss–Newton step, and what it says of the frame."""

    step: Tensor
    strength: Tensor
    """The power that a unit of each unknown puts into the samples."""
    residual: Tensor
    """The power of the soft decisions' residual, before the step."""
    remaining: Tensor
    """And after it."""
    unexplained: Tensor
    """The power that the linear step leaves."""
    gram: Tensor
    """The mean products of the sensitivities, whose diagonal is `strength`."""


class BlindFrontEnd(FrontEndReceiver):
    """Estimates the hardware of each frame as it detects. A subclass steers."""

    membership: Tensor
    _steering: Tensor
    _stages: Tensor
    prior: Tensor
    """The mean and the logarithm of the spread of every unknown, `[2, count]`."""

    def __init__(
        self,
        frame_format: FrameFormat,
        iterations: int,
        without: Sequence[str],
        devices: Sequence[Device],
        suppressor: Suppressor | None,
        turbo: bool | int,
        key: str = "iterations",
    ) -> None:
        super().__init__(frame_format, iterations, suppressor, turbo, key)
        self._model = FrontEndModel(frame_format.size, without, devices)
        self.without, self.count = self._model.without, self._model.prior_size
        membership = self._model.membership()
        self.register_buffer("membership", membership, persistent=False)
        # A device that the knobs were not tuned for gets their mean.
        steering = membership + (1 - membership.sum(0)) / len(membership)
        self.register_buffer("_steering", steering, persistent=False)
        stages = [one.stage for one in self._model.devices for _ in range(one.unknowns)]
        self.register_buffer("_stages", torch.tensor(stages), persistent=False)
        self._is_proper = frame_format.constellation.is_proper()
        self.register_load_state_dict_pre_hook(_add_own_devices)

    def steer(
        self, iteration: int, state: State, seen: Iteration | None, fit: Fit | None
    ) -> tuple[Tensor, Tensor]:
        """The controls' settings after an iteration, or at −1 for the start; and a memory."""
        raise NotImplementedError

    def tx_memory(self, observation: Observation) -> int:
        return self._model.tx_memory()

    def chain(self, state: State) -> Chain:
        return self._model.chain(state.values)

    def start(self, state: State) -> State:
        stream = stream_of(state.observation)
        if self.suppressor is not None:  # A few impulses would pass for an image, or for DC.
            powers = energy(stream).clamp_min(1e-30)
            stream = scale(stream, (_LIMITER * robust_power(powers) / powers).clamp_max(1).sqrt())
        values = self._model.first_guess(*self._prior(state), stream, self._is_proper)
        state = replace(state, values=values, step=torch.zeros_like(values))
        settings, memory = self.steer(-1, state, None, None)
        controls = Controls.of(state.limited(settings))
        noise = state.thermal * controls["thermal"] + state.power * controls["first_noise"]
        return replace(state, controls=controls, memory=memory, noise=noise)

    def update(self, iteration: int, state: State, seen: Iteration) -> tuple[State, Tensor]:
        fit = self._fit(state, seen)
        settings, memory = self.steer(iteration, state, seen, fit)
        controls = Controls.of(state.limited(settings))
        momentum = self._for_each(controls, "momentum").clamp_max(1.5)
        step = fit.step * self._for_each(controls, "step") + state.step * momentum
        values = (state.values + step).clamp(-_LARGEST_VALUE, _LARGEST_VALUE)
        if self.branches.count > 1:  # All branches see the one transmitter.
            pooled = self.branches.pooled(values, seen.power)
            values = torch.where(self._stages <= Stage.AFTER_TX_MIXER, pooled, values)
        thermal = state.thermal * controls["thermal"]
        variance = controls["decision_noise"] * seen.decided.variance * seen.power
        extra = (
            controls["residual_noise"] * (fit.remaining - thermal - variance).clamp_min(0)
            + controls["step_noise"] * (step.square() * fit.strength).sum(-1, keepdim=True)
            + controls["last_noise"] * (state.noise - thermal).clamp_min(0)
        )
        noise = thermal + torch.minimum(extra, seen.power)
        state = replace(
            state,
            values=values,
            step=values - state.values,
            noise=noise,
            controls=controls,
            memory=memory,
        )
        return state, fit.remaining.detach() / state.thermal

    def report(self, values: Tensor, detection: Detection) -> Detection:
        return self._model.report(values, detection)

    @torch.no_grad()
    def calibrate(self, frames: Frames) -> None:
        """Fit the prior to the first 1,024 frames of a flat batch, by empirical Bayes."""
        if self.frame_format.antennas != SINGLE:
            raise InputError("calibrates one pair of radios, so it needs one antenna at each end")
        observation = declared_part(self, checked_observation(frames.observation))
        given = flattened((observation, frames.bits), frames.bits.shape[:-1])
        observation, bits = cast(slice_frames(given, 0, _CALIBRATION_FRAMES), torch.float64)
        waveform = self.frame_format.waveform
        noise, size = observation.noise_variance, waveform.size
        known = Gaussian(self.frame_format.symbols(bits, torch.complex128), 0 * noise)
        values = noise.new_zeros(len(noise), len(self._model.places))
        mean, spread = values[0], values[0] + 1
        for _ in range(_CALIBRATION_STEPS):
            chain = self._model.chain(values)
            samples = chain.undo(stream_of(observation), size)
            radiated = chain.radiate(waveform, known, self.prefix_length(observation))
            channel = (
                observation.channel
                or self.estimator_for_pilots.given_sent(
                    samples, radiated.mean, known.variance, noise, False, observation.known_offset
                ).taps
            )
            response = channel.response(waveform)
            arrived = convolve(response, radiated.mean)
            jacobian = chain.sensitivities(self._model.devices, radiated, response, arrived)
            gram, gradient = jacobian.gram(), jacobian.project((samples - arrived)[:, None])[:, 0]
            weight = 2 * size / torch.maximum(noise, mean_energy(samples - arrived))
            information = weight * (gradient + (gram @ values[..., None])[..., 0])
            mean, spread, values = fitted_prior(
                weight[..., None] * gram, information, mean, spread.clamp_min(0.3)
            )
        self.prior[:, self._model.places] = torch.stack([mean, spread.log()]).to(self.prior)
        self.needs_calibration, self.advantage = False, CALIBRATED

    def _for_each(self, controls: Controls, knob: str) -> Tensor:
        """A knob of the groups, for each unknown."""
        return controls.by_group(knob) @ self._steering.to(controls.values)

    def _prior(self, state: State) -> tuple[Tensor, Tensor]:
        both = (
            self.prior[:, numbers(tuple(self._model.places), self._stages)]
            .to(state.thermal)
            .flatten()
        )
        mean, log_spread = state.limited(both.expand(len(state.thermal), -1)).chunk(2, -1)
        return mean, log_spread.exp()

    def _fit(self, state: State, detected: Iteration) -> Fit:
        waveform, controls = self.frame_format.waveform, state.controls
        variance = detected.decided.variance
        radiated = detected.chain.radiate(
            waveform, detected.decided, self.prefix_length(state.observation)
        )
        knobs = controls["linear_residual"], controls["gain_bias"] * variance
        response, weights = detected.response, detected.weights
        rows = response if weights is None else weighted(response, weights[:, None])
        arrived, signals, power, unexplained = _residuals(
            detected.samples, rows, radiated.mean, detected.taps, detected.step, *knobs
        )
        with torch.no_grad():
            arrived = arrived if weights is None else convolve(response, radiated.mean)
            jacobian = detected.chain.sensitivities(
                self._model.devices, radiated, response, arrived
            )
            jacobian = jacobian if weights is None else jacobian.weighted(weights)
        gram, size = jacobian.gram(), waveform.size
        gradient, plain = jacobian.project(signals).unbind(-2)
        mean, spread = self._prior(state)
        noise = (
            controls["fit_noise"] * state.noise
            + controls["fit_decisions"] * variance * detected.power
        )
        pull = noise / (2 * size) * self._for_each(controls, "precision") / spread.square()
        strength = gram.diagonal(0, -2, -1)
        # Decisions follow a share of any change, so the likelihood is flatter than the residual:
        # the Hessian is the Gram matrix times `flatter` from both sides, plus the prior's pull.
        shift, side = pull + 1e-4 * strength, gradient - pull * (state.values - mean)

        def solved(absorbed: Tensor) -> Tensor:
            kept = 1 - controls.share("absorption") * absorbed
            flatter = (kept / self._for_each(controls, "boost")).sqrt()
            return solve_shifted(gram, shift / flatter.square(), side / flatter) / flatter

        step = solved(detected.absorbed)
        if (branches := self.branches).count > 1:
            # They follow in full only what changes alike in all branches, ahead of the Rx mixers.
            own = solved(detected.absorbed * branches.share(detected.power))
            common = branches.pooled(step - own, detected.power)
            step = own + common * (self._stages <= Stage.BEFORE_RX_MIXER)
        explained = (step * (2 * plain - _times(gram, step))).sum(-1, keepdim=True)
        return Fit(
            step=step,
            strength=strength,
            residual=power,
            remaining=(power - explained).clamp_min(0.01 * power),
            unexplained=unexplained,
            gram=gram,
        )


@fused
def _residuals(
    samples: Tensor,
    response: Tensor,
    radiated: Tensor,
    taps: Taps,
    step: LinearStep,
    linear_share: Tensor,
    gain_bias: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """What arrives of the decisions; the fit's target and the plain residual; and two powers."""
    arrived = convolve(response, radiated)
    residual = samples - arrived
    # What MMSE leaves is the residual weighted by what each direction of the channel is worth.
    unexplained = step.residual - taps(step.correction.samples)
    error = step.correction.error.mean(-1, keepdim=True)
    weighted = scale(unexplained, error.detach().clamp_min(0.05).reciprocal())
    # Unsure decisions lean towards the noise, which would pass for gain.
    target = blend(residual, weighted, linear_share.clamp_max(3)) - scale(arrived, gain_bias)
    signals = torch.stack([target, residual], -2)
    return arrived, signals, mean_energy(residual), mean_energy(unexplained) / error


@fused
def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def _add_own_devices(
    receiver: BlindFrontEnd, weights: dict[str, Any], prefix: str, *_: Any
) -> None:
    """Weights that know the shipped devices alone serve those; the others keep their own prior."""
    prior = weights.get(f"{prefix}prior")
    if prior is not None and prior.shape == (2, SHIPPED_UNKNOWNS):
        weights[f"{prefix}prior"] = pad(prior, (0, receiver.count - SHIPPED_UNKNOWNS))
        weights.update(receiver._model.state_dict(prefix=f"{prefix}_model."))
