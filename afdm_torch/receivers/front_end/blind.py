"""The loop with every piece unknown: one Gauss–Newton step on all of them in each iteration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.channels.taps import convolve
from afdm_torch.core.accelerators import numbers, resident
from afdm_torch.core.errors import InputError
from afdm_torch.core.rebuilding import resolve_argument
from afdm_torch.core.tensors import cast, device_of, slice_frames
from afdm_torch.hardware.device import Device
from afdm_torch.hardware.impairment import Stage
from afdm_torch.link.checks import checked_observation
from afdm_torch.link.observation import Frames, Observation
from afdm_torch.phy.antennas import SINGLE
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import energy, mean_energy, robust_power, scale
from afdm_torch.receivers.antennas import without_axes
from afdm_torch.receivers.base import Detection, declared_part
from afdm_torch.receivers.chunking import flattened
from afdm_torch.receivers.front_end.calibration import fitted_prior
from afdm_torch.receivers.front_end.chain import Chain
from afdm_torch.receivers.front_end.devices import SHIPPED_UNKNOWNS, FrontEndModel
from afdm_torch.receivers.front_end.gauss_newton import FrontEndFit, newton_step, residuals
from afdm_torch.receivers.front_end.hardware import FrontEndReceiver, stream_of, whole_transmitter
from afdm_torch.receivers.front_end.knobs import Knobs, knob_changes
from afdm_torch.receivers.front_end.memory import tracked
from afdm_torch.receivers.front_end.offsets import Offsets, checked_offsets, likeness
from afdm_torch.receivers.front_end.records import FrontEndIteration, FrontEndState
from afdm_torch.receivers.front_end.schedules import lowest_tuned_snr_db, scheduled
from afdm_torch.receivers.front_end.tracker import KalmanTracker, Measurement
from afdm_torch.receivers.part_checks import check_part
from afdm_torch.receivers.suppression.base import Suppressor, weighted
from afdm_torch.solvers.least_squares import explained_power

CALIBRATED = "calibrated on these radios"
_LARGEST_VALUE, _LIMITER = 12.0, 6.0
_HIDDEN_LLR = 1.0
# The share of the first noise that stays, for the phase noise, once the radios are known.
_WARM_NOISE = 0.3
_CALIBRATION_FRAMES, _CALIBRATION_STEPS = 1024, 4


class BlindFrontEnd(FrontEndReceiver):
    """Estimates the hardware of each frame as it detects. A subclass steers."""

    _usual_suppressor: type[Suppressor] | None = None
    _usual_offsets = ""
    schedule: Tensor
    membership: Tensor
    _steering: Tensor
    _stages: Tensor
    prior: Tensor
    """The mean and the logarithm of the spread of every unknown, `[2, count]`."""

    def __init__(
        self,
        frame_format: FrameFormat,
        without: Sequence[str],
        devices: Sequence[Device],
        offsets: Offsets | None,
        tracker: KalmanTracker | None,
        iterations: int,
        suppressor: Suppressor | None,
        *parts: Any,
    ) -> None:
        if suppressor is None and self._usual_suppressor is not None:
            suppressor = self._usual_suppressor()
        super().__init__(frame_format, iterations, suppressor, *parts)
        self.offsets = resolve_argument(
            self, "offsets", checked_offsets(offsets, self._usual_offsets)
        )
        self.tracker = check_part("tracker", tracker, KalmanTracker)
        self.remembers, code = tracker is not None, frame_format.code
        if self.remembers and self.turbo and code and code.frames_per_word > 1:
            raise InputError(
                "needs each word in one frame, as a tracker takes one at a time", "turbo"
            )
        self._model = FrontEndModel(frame_format.size, without, devices)
        self.without, self.count = self._model.without, self._model.prior_size
        membership = self._model.membership()
        self.register_buffer("membership", membership, persistent=False)
        # A device that the knobs were not tuned for gets their mean.
        steering = membership + (1 - membership.sum(0)) / len(membership)
        self.register_buffer("_steering", steering, persistent=False)
        stages = [one.stage for one in self._model.devices for _ in range(one.unknowns)]
        self.register_buffer("_stages", torch.tensor(stages), persistent=False)
        self._hidden_by_dc = None if "dc" in self.without else _bounds_under_dc(frame_format)
        self._is_proper = frame_format.constellation.is_proper()
        self.register_load_state_dict_pre_hook(_add_own_devices)

    def steer(
        self,
        iteration: int,
        state: FrontEndState,
        seen: FrontEndIteration | None,
        fit: FrontEndFit | None,
    ) -> tuple[Tensor, Tensor]:
        """The controls' settings after an iteration, or at −1 for the start; and a memory."""
        settings = scheduled(self.schedule, iteration, seen, state.thermal)
        for condition, table in self.offsets.items():
            if table and (weight := self._weight_of(condition, state, seen, fit)) is not False:
                settings = settings + weight * knob_changes(table, settings)
        return settings, state.memory

    def track(
        self, observation: Observation, state: Any, bits: Tensor | None
    ) -> tuple[Detection, Any]:
        if observation.samples.ndim != 2 + (observation.antennas != SINGLE):
            raise InputError("a tracker needs a flat batch, with one frame of each sequence")
        prior = self.prior[:, self._model.places]
        lasts = torch.tensor(self._model.lasts, device=prior.device)
        return tracked(self.run_loop, self.tracker, prior, lasts, (observation, bits), state)

    def tx_memory(self, observation: Observation) -> int:
        return self._model.tx_memory()

    def chain(self, state: FrontEndState) -> Chain:
        return self._model.chain(state.values)

    def start(self, state: FrontEndState) -> FrontEndState:
        stream = stream_of(state.observation)
        if self.suppressor is not None:  # A few impulses would pass for an image, or for DC.
            powers = energy(stream).clamp_min(1e-30)
            stream = scale(stream, (_LIMITER * robust_power(powers) / powers).clamp_max(1).sqrt())
        (mean, spread), share = self._prior(state), 1.0
        if state.recalled is not None:
            state = replace(state, recalled=state.recalled.limited(state.limited))
            left = (state.recalled.spread / spread)[:, self._model.lasts].square()
            share = (_WARM_NOISE + left.mean(-1, keepdim=True)).clamp_max(1)
            mean, spread = state.recalled.start, state.recalled.spread
        values = self._model.first_guess(mean, spread, stream, self._is_proper)
        state = replace(state, values=values, step=torch.zeros_like(values))
        settings, memory = self.steer(-1, state, None, None)
        controls = Knobs.of(state.limited(settings))
        noise = state.thermal * controls["thermal"] + state.power * controls["first_noise"] * share
        return replace(state, controls=controls, memory=memory, noise=noise)

    def update(
        self, iteration: int, state: FrontEndState, seen: FrontEndIteration
    ) -> tuple[FrontEndState, Tensor]:
        fit = self._fit(state, seen)
        settings, memory = self.steer(iteration, state, seen, fit)
        controls = Knobs.of(state.limited(settings))
        momentum = self._for_each(controls, "momentum").clamp_max(1.5)
        step = fit.step * self._for_each(controls, "step") + state.step * momentum
        values = (state.values + step).clamp(-_LARGEST_VALUE, _LARGEST_VALUE)
        if (branches := self.branches).count > 1:  # Branches agree on the radios that they share.
            of_antenna = branches.rows(branches.by_antenna(values))
            of_stream = branches.pooled(values, seen.power)
            values = torch.where(self._stages <= Stage.AFTER_TX_MIXER, of_stream, of_antenna)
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
            measured=self._measurement(state, seen, fit) if self.remembers else None,
        )
        return state, fit.remaining.detach() / state.thermal

    def report(self, values: Tensor, detection: Detection) -> Detection:
        if self._hidden_by_dc is not None:
            bound = resident(self._hidden_by_dc, values.device, values.dtype)
            detection = replace(detection, llrs=detection.llrs.clamp(-bound, bound))
        return self._model.report(values, detection)

    @torch.no_grad()
    def calibrate(self, frames: Frames) -> None:
        """Fit the prior to the first 1,024 frames of a flat batch, by empirical Bayes."""
        if self.frame_format.antennas != SINGLE:
            raise InputError("calibrates one pair of radios, so it needs one antenna at each end")
        observation = declared_part(self, checked_observation(frames.observation))
        given = flattened((observation, frames.bits), frames.bits.shape[:-1])
        observation, bits = cast(slice_frames(given, 0, _CALIBRATION_FRAMES), torch.float64)
        waveform, prefix = self.frame_format.waveform, self.prefix_length(observation)
        noise, size = observation.noise_variance, waveform.size
        known = Gaussian(self.frame_format.symbols(bits, torch.complex128), 0 * noise)
        values = noise.new_zeros(len(noise), len(self._model.places))
        mean, spread = values[0], values[0] + 1
        for _ in range(_CALIBRATION_STEPS):
            chain = self._model.chain(values)
            samples = chain.undo(stream_of(observation), size)
            radiated, channel = chain.radiate(waveform, known, prefix), observation.channel
            if channel is None:
                tx = whole_transmitter(
                    chain, waveform, prefix, self.branches, *[0 * noise[:, None]] * 2
                )
                sounded = (samples, known, noise, without_axes(tx, SINGLE))
                channel = self.fit_channel(*sounded, known_offset=observation.known_offset).taps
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

    @torch.no_grad()
    def _measurement(
        self, state: FrontEndState, seen: FrontEndIteration, fit: FrontEndFit
    ) -> Measurement:
        return Measurement(
            values=state.values.detach(),
            gram=self.frame_format.size * fit.gram,
            gradient=self.frame_format.size * fit.gradient,
            residual=fit.remaining.detach(),
            noise=state.thermal + seen.channel_error,
            absorbed=seen.absorbed,
            misfit=seen.misfit,
        )

    def _weight_of(
        self,
        condition: str,
        state: FrontEndState,
        seen: FrontEndIteration | None,
        fit: FrontEndFit | None,
    ) -> Tensor | bool:
        """How far a condition of the offsets holds."""
        match condition:
            case "decoder":
                return self.turbo > 0
            case "antennas":
                return self.branches.count > 1
            case "alike_images":
                return fit is not None and likeness(fit, self.membership)
            case "unsure":
                return seen is None or seen.absorbed
        lowest_snr = 10 ** (lowest_tuned_snr_db(self.frame_format) / 10)
        return (state.thermal * lowest_snr).log().clamp_min(0)

    def _for_each(self, controls: Knobs, knob: str) -> Tensor:
        """A knob of the groups, for each unknown."""
        return controls.by_group(knob) @ self._steering.to(controls.values)

    def _prior(self, state: FrontEndState) -> tuple[Tensor, Tensor]:
        both = (
            self.prior[:, numbers(tuple(self._model.places), self._stages)]
            .to(state.thermal)
            .flatten()
        )
        mean, log_spread = state.limited(both.expand(state.thermal.shape[0], -1)).chunk(2, -1)
        return mean, log_spread.exp()

    def _fit(self, state: FrontEndState, seen: FrontEndIteration) -> FrontEndFit:
        """The step of `gauss_newton.py`."""
        waveform, knobs, branches = self.frame_format.waveform, state.controls, self.branches
        symbol_variance, response, weights = seen.decided.variance, seen.response, seen.weights
        radiated = seen.chain.radiate(waveform, seen.decided, self.prefix_length(state.observation))
        rows = response if weights is None else weighted(response, weights[:, None])
        biases = knobs["linear_residual"], knobs["gain_bias"] * symbol_variance
        samples = seen.samples
        if branches.streams > 1:
            samples = samples - branches.others(convolve(rows, radiated.mean))
        predicted, errors, power, unexplained = residuals(
            samples, rows, radiated.mean, seen.taps, seen.step, *biases
        )
        with torch.no_grad():
            predicted = predicted if weights is None else convolve(response, radiated.mean)
            if branches.streams > 1:  # The receiver's hardware acts on all streams.
                predicted = branches.rows(branches.superposed(predicted))
            jacobian = seen.chain.sensitivities(self._model.devices, radiated, response, predicted)
            jacobian = jacobian if weights is None else jacobian.weighted(weights)
        gram, (gradient, plain_gradient) = jacobian.gram(), jacobian.project(errors).unbind(-2)
        mean, deviation = self._prior(state)
        noise = (
            knobs["fit_noise"] * state.noise + knobs["fit_decisions"] * symbol_variance * seen.power
        )
        prior_precision = (
            noise / (2 * waveform.size) * self._for_each(knobs, "precision") / deviation.square()
        )
        remembered = None
        if state.recalled is not None:
            mean = state.recalled.mean
            remembered = (noise / (2 * waveform.size))[..., None] * state.recalled.precision

        def step_for(onsager: Tensor) -> Tensor:
            observed = (1 - knobs.share("absorption") * onsager) / self._for_each(knobs, "boost")
            return newton_step(
                gram, gradient, prior_precision, state.values - mean, observed, remembered
            )

        step = step_for(seen.absorbed)
        if branches.count > 1:
            # Decisions follow in full only what changes alike in all branches, ahead of the mixers.
            own = step_for(
                seen.absorbed * (branches.streams * branches.share(seen.power)).clamp_max(1)
            )
            step = own + branches.pooled(step - own, seen.power) * (
                self._stages <= Stage.BEFORE_RX_MIXER
            )
        remaining = (power - explained_power(gram, plain_gradient, step)).clamp_min(0.01 * power)
        return FrontEndFit(
            step=step,
            strength=gram.diagonal(0, -2, -1),
            residual=power,
            remaining=remaining,
            unexplained=unexplained,
            gram=gram,
            gradient=plain_gradient,
        )


@torch.no_grad()
def _bounds_under_dc(frame_format: FrameFormat) -> Tensor | None:
    """The largest LLR of each bit, if a symbol looks like a DC offset, as one of OFDM's does."""
    constant = torch.ones(frame_format.size, dtype=torch.complex64, device=device_of(frame_format))
    shares = energy(frame_format.waveform.demodulate(constant)) / frame_format.size
    is_hidden = frame_format.data(shares).cpu() > 0.5
    bounds = torch.where(is_hidden, _HIDDEN_LLR, torch.inf).repeat_interleave(
        frame_format.constellation.bits_per_symbol
    )
    return bounds.repeat(frame_format.antennas[0]) if is_hidden.any() else None


def _add_own_devices(
    receiver: BlindFrontEnd, weights: dict[str, Any], prefix: str, *_: Any
) -> None:
    """Weights that know the shipped devices alone serve those; the others keep their own prior."""
    prior = weights.get(f"{prefix}prior")
    if prior is not None and prior.shape == (2, SHIPPED_UNKNOWNS):
        weights[f"{prefix}prior"] = pad(prior, (0, receiver.count - SHIPPED_UNKNOWNS))
        weights.update(receiver._model.state_dict(prefix=f"{prefix}_model."))
