"""The one loop of the iterative receivers."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from afdm_torch.channels.taps import power_by_antenna
from afdm_torch.core.errors import check_integer, check_number
from afdm_torch.core.tensors import map_tensors
from afdm_torch.link.observation import Observation
from afdm_torch.phy.antennas import ANY
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.antennas import pooled, with_axes
from afdm_torch.receivers.base import Detection, Receiver
from afdm_torch.receivers.channel_estimation import ChannelEstimate
from afdm_torch.receivers.chunking import flattened
from afdm_torch.receivers.estimator import Estimator, Sounding, estimated
from afdm_torch.receivers.iterative.hardware import HardwareModel
from afdm_torch.receivers.iterative.outcomes import Outcomes, llrs_of
from afdm_torch.receivers.iterative.parts import (
    Beliefs,
    Denoiser,
    Steering,
    Stopping,
    denoised,
    steered,
)
from afdm_torch.receivers.iterative.state import Controls, LoopState, Progress, limited
from afdm_torch.receivers.iterative.vamp import ITERATIONS, linear_step, misfit, next_prior
from afdm_torch.receivers.part_checks import check_part
from afdm_torch.receivers.suppression.base import Cleaning, Suppressor, suppressed
from afdm_torch.receivers.turbo import check_turbo, decode

_USUAL_STOPPING, _KNOWN_VARIANCE = Stopping(), 1e-7


class IterativeReceiver(Receiver):
    """VAMP (Rangan, Schniter and Fletcher 2019), with a place for a network at every step.

    `VAMP`, `BlindEM`, `LearnedUnfolded` and the front-end receivers are presets of it. They bring
    their own hardware model, and take the other parts as this class does. No frame's LLRs depend
    on its batch.

    Args:
        frame_format: The link's `frame_format`.
        hardware: The model of the radios; by default known mixers.
        iterations: The most for a frame.
        suppressor: Removes interference ahead of each iteration.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.
        estimator: With pilots, estimates the channel in each iteration.
        denoiser: Makes the soft decisions.
        steering: Sets the hardware's unknowns, the noise and the damping.
        stop: Whether a frame leaves the loop once it has converged, or the rule for that. By
            default it does with `turbo`, and in the front-end receivers.
        restarts: How often a frame is tried again whose residual shows a wrong answer. If all fail,
            its LLRs are bounded by the linear detector's. 0 turns both off.
        gradient_limit: In training, the largest gradient that one frame may put on a suppressor or
            on the front end's knobs, times the number of frames. It changes no LLR.

    >>> from afdm_torch import Link, seeded_generator
    >>> link = Link()
    >>> frames = link.sample(8, snr_db=25, generator=seeded_generator(0))
    >>> receiver = IterativeReceiver(link.frame_format, stop=True).eval()
    >>> bool(((receiver(frames.observation) > 0) == frames.bits).all())
    True
    """

    most_antennas = ANY
    feeds_back_decisions = True
    """If not, the prior stays as it is, and detection stays linear."""
    reports_layers = True
    """Whether training gets every iteration's result, in `Detection.earlier`."""
    stops_by_default = False
    """What `stop=None` means without `turbo`."""
    trained_layers: int | None = None
    """The most iterations in training, where they are fewer."""

    def __init__(
        self,
        frame_format: FrameFormat,
        hardware: HardwareModel | None = None,
        iterations: int = ITERATIONS,
        suppressor: Suppressor | None = None,
        turbo: bool | int = False,
        estimator: Estimator | None = None,
        denoiser: Denoiser | None = None,
        steering: Steering | None = None,
        stop: Stopping | bool | None = None,
        restarts: int = 0,
        gradient_limit: float | None = None,
    ) -> None:
        super().__init__(frame_format, estimator)
        self.hardware_model = check_part("hardware", hardware, HardwareModel) or HardwareModel()
        if next(kind for kind in type(self).__mro__ if "knows" in vars(kind)) is Receiver:
            self.knows = self.hardware_model.knows
        self.iterations = check_integer("iterations", iterations, 1, 1000)
        self.suppressor = check_part("suppressor", suppressor, Suppressor)
        self.turbo = check_turbo(turbo, frame_format)
        self.denoiser = check_part("denoiser", denoiser, Denoiser)
        self.steering = check_part("steering", steering, Steering)
        self.stop = stop if isinstance(stop, bool) else check_part("stop", stop, Stopping)
        self.restarts = check_integer("restarts", restarts, 0, 64)
        self.gradient_limit = gradient_limit and check_number(
            "gradient_limit", gradient_limit, 0, 1e9
        )

    @property
    def has_fixed_depth(self) -> bool:
        """Whether every frame takes all iterations, as an exported receiver must."""
        return not (self.turbo or self.stops_by_default if self.stop is None else self.stop)

    def acquire_channel(self, observation: Observation) -> Observation:
        return observation  # Each iteration estimates it anew.

    def receive(self, observation: Observation) -> Detection:
        return self.run_loop(observation)[0]

    def run_loop(
        self, observation: Observation, recalled: Any = None, bits: Tensor | None = None
    ) -> tuple[Detection, Any]:
        """`receive`, and what the frames have `measured`, for `track`. `bits` are a preamble's."""
        observation = with_axes(observation, self.frame_format.antennas)
        batch = observation.samples.shape[:-2]
        first = self._first_state(flattened(observation, batch, axes=2), bits)
        first = self.hardware_model.start(replace(first, recalled=recalled))
        outcomes, code = self._run(first), self.frame_format.code
        if outcomes.tests and not (self.turbo and code and code.frames_per_word > 1):
            outcomes.restart(self._run, self.restarts)
        return outcomes.detection(self.hardware_model, batch), outcomes.measured

    def _run(self, state: LoopState) -> Outcomes:
        depth = min(self.iterations, (self.training and self.trained_layers) or self.iterations)
        keeps_layers = self.training and self.reports_layers
        outcomes = Outcomes(state, depth, keeps_layers, tests=self.restarts > 0 and depth > 1)
        stopping = self.stop if isinstance(self.stop, Stopping) else _USUAL_STOPPING
        for iteration in range(depth):
            before = replace(state, iteration=iteration)
            state, progress = self._iterate(before)
            converged = None if self.has_fixed_depth else stopping(before, state)
            if (remaining := outcomes.collect(state, progress, converged)) is None:
                break
            state = remaining
        return outcomes

    def _iterate(self, state: LoopState) -> tuple[LoopState, Progress]:
        """One iteration: the next state, and what was found on the way."""
        hardware, frame_format, prior = self.hardware_model, state.frame_format, state.prior
        streams = frame_format.antennas[0]
        is_fed_back = self.feeds_back_decisions and state.iteration + 1 < self.iterations

        state = hardware.undo(state)
        state = self._suppress(state)
        state, channel = self._estimate_channel(state)
        model = hardware.linearise(state, channel)

        # MMSE on what the prior leaves of the samples.
        system = (model.taps, model.samples, model.noise)
        step = linear_step(frame_format.waveform, *system, prior, model.distortion, model.expected)
        tentative = frame_format.denoise(step.estimate)
        distance = misfit(step, tentative)
        if hardware.fits_before_scaling:
            state = self._steer(Progress(state, model, step, tentative, distance))

        # An estimate that lies further from the constellation than it claims is trusted less.
        scale = hardware.variance_scale(state, distance)
        step = step.scaled(scale if state.caution == 1 else scale * state.caution)
        state, posterior = self._denoise(state, step.estimate, tentative)
        posterior = state.known or posterior
        progress = Progress(state, model, step, posterior, distance)
        if not hardware.fits_before_scaling:
            state = self._steer(progress)

        # The posterior without the linear step's own share, damped, is the next prior.
        if is_fed_back:
            floor = (model.noise, model.taps) if state.prior_floor is None else state.prior_floor
            trust = state.controls.damping, state.controls.prior_scale
            prior = pooled(next_prior(prior, step, posterior, *trust, floor), streams)
        return replace(state, prior=prior, posterior=posterior), progress

    def _first_state(self, observation: Observation, bits: Tensor | None) -> LoopState:
        frame_format, samples = self.frame_format.with_axes, observation.samples
        thermal, channel = observation.noise_variance, observation.channel
        ones = torch.ones_like(samples.real[..., :1])
        limit, known = self.training and self.gradient_limit, None
        if bits is not None:
            symbols = frame_format.symbols(bits, samples.dtype)
            known = Gaussian(symbols, torch.full_like(symbols.real, _KNOWN_VARIANCE))
        return LoopState(
            frame_format=frame_format,
            observation=observation,
            thermal=thermal,
            controls=Controls(ones[..., :0], thermal),
            prior=frame_format.prior(samples),
            samples=samples,
            channel=channel,
            channel_power=power_by_antenna(channel) if channel else ones,
            channel_error=torch.zeros_like(thermal),
            tx=observation.tx,
            rx=observation.rx,
            cleaning=Cleaning(),
            parts={},
            known=known,
            gradient_limit=limit / ones.numel() if limit else math.inf,
        )

    def _suppress(self, state: LoopState) -> LoopState:
        if self.suppressor is None:
            return state
        if state.channel is None:  # Pilots look like interference, so a prediction must hold them.
            state = replace(state, channel=self._estimate_channel(state)[1].taps)
        prediction, own = self.hardware_model.predict(state), state.parts.get("suppressor")
        if not (frame_format := state.frame_format).waveform.spreads_symbols:
            prediction = replace(
                prediction, occupancy=frame_format.data_symbols / frame_format.size
            )
        clipped = partial(limited, limit=state.gradient_limit)
        found, own = suppressed(self.suppressor, prediction, own, clipped)
        cleaning = map_tensors(lambda rows: rows.unflatten(0, state.samples.shape[:2]), found)
        return replace(state, cleaning=cleaning, parts=state.parts | {"suppressor": own})

    def _estimate_channel(self, state: LoopState) -> tuple[LoopState, ChannelEstimate]:
        observation, cleaning, samples = state.observation, state.cleaning, state.samples
        if observation.channel is not None:
            return state, ChannelEstimate(
                observation.channel, state.channel_error, cleaning.corrected(samples)
            )
        # The fit cannot weight single samples, so disturbed ones are moved to their prediction.
        samples = samples if cleaning.removed is None else samples - cleaning.removed
        tx, noise = self.hardware_model.transmitter(state)
        known = (tx, observation.known_offset, state.posterior, state.iteration)
        sounding = Sounding(state.frame_format, samples, noise, *known, self.fit_channel)
        found, own = estimated(self.estimator, sounding, state.parts.get("estimator"))
        if cleaning.removed is not None:
            found = found._replace(samples=cleaning.corrected(found.samples + cleaning.removed))
        power = power_by_antenna(found.taps).clamp_min(1e-6 * state.thermal)
        parts = state.parts | {"estimator": own}
        channel: dict[str, Any] = {
            "channel": found.taps,
            "channel_power": power,
            "channel_error": found.error,
        }
        return replace(state, **channel, parts=parts), found

    def _denoise(
        self, state: LoopState, estimate: Gaussian, tentative: Gaussian
    ) -> tuple[LoopState, Gaussian]:
        frame_format, streams = state.frame_format, state.frame_format.antennas[0]
        if self.turbo:
            decoded = decode(
                frame_format, self.turbo, llrs_of(frame_format, estimate), state.decoded
            )
            state, posterior = (
                replace(state, decoded=decoded),
                frame_format.soft_symbols(decoded.posterior),
            )
        else:
            posterior = frame_format.denoise(estimate) if self.feeds_back_decisions else tentative
            posterior = pooled(posterior, streams)
        if not isinstance(self.denoiser, Denoiser):
            return state, posterior
        beliefs = Beliefs(frame_format, pooled(estimate, streams), posterior, state.iteration)
        found, own = denoised(self.denoiser, beliefs, state.parts.get("denoiser"))
        return replace(
            state, llrs=found.llrs, parts=state.parts | {"denoiser": own}
        ), found.posterior

    def _steer(self, progress: Progress) -> LoopState:
        state = self.hardware_model.fit(progress)
        if not isinstance(self.steering, Steering):
            return state
        controls, own = steered(
            self.steering, progress, state.controls, state.parts.get("steering")
        )
        return replace(state, controls=controls, parts=state.parts | {"steering": own})
