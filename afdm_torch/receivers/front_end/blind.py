"""The loop with every piece unknown: one Gauss–Newton step on all of them in each iteration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from afdm_torch.channels.taps import Taps, convolve
from afdm_torch.core.errors import InputError, check_choice
from afdm_torch.core.tensors import cast, slice_frames
from afdm_torch.hardware.state import Hardware
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.link.observation import Frames, Observation
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import blend, mean_energy, scale
from afdm_torch.receivers.base import Detection, needs_of
from afdm_torch.receivers.front_end.calibration import fitted_prior
from afdm_torch.receivers.front_end.chain import Chain
from afdm_torch.receivers.front_end.controls import GROUPS, Controls
from afdm_torch.receivers.front_end.loop import FrontEndReceiver, Pass, State, stream_of
from afdm_torch.receivers.front_end.unknowns import (
    UnknownAmplifier,
    UnknownMixer,
    UnknownOffset,
    UnknownOscillator,
    Unknowns,
)
from afdm_torch.receivers.iterative.vamp import LinearStep
from afdm_torch.solvers.least_squares import solve_shifted

PIECES = ("tx_mixer", "amplifier", "oscillator", "rx_mixer", "dc", "filters")
_FILTER_MEMORY = 2
_LARGEST_VALUE = 12.0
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


class BlindFrontEnd(FrontEndReceiver):
    """Estimates the hardware of each frame as it detects. A subclass steers.

    `without` lists pieces that it takes to be ideal: `tx_mixer`, `amplifier`, `oscillator`,
    `rx_mixer`, `dc`, and the mixers' `filters`.
    """

    membership: Tensor
    prior: Tensor
    """The mean and the logarithm of the spread of every unknown, `[2, count]`."""

    def __init__(
        self,
        frame_format: FrameFormat,
        iterations: int,
        without: Sequence[str],
        key: str = "iterations",
    ) -> None:
        super().__init__(frame_format, iterations, key)
        names = [without] if isinstance(without, str) else without
        if not isinstance(names, Sequence):
            raise InputError(f"must list some of {', '.join(PIECES)}", "without")
        self.without = [check_choice("without", name, PIECES) for name in names]
        filters = "filters" not in self.without
        every = _unknowns(True)
        self._unknowns = [
            one for name, one in _unknowns(filters).items() if name not in self.without
        ]
        self._tx_count = len({"tx_mixer", "amplifier"} - set(self.without))
        self._counts = [sum(one.groups.values()) for one in self._unknowns]
        if not self._tx_count:
            raise InputError("must leave the Tx mixer or the amplifier", "without")
        everyone = [
            group for one in every.values() for group, n in one.groups.items() for _ in range(n)
        ]
        modelled = {group for one in self._unknowns for group in one.groups}
        self._places = [place for place, group in enumerate(everyone) if group in modelled]
        self.count = len(everyone)
        membership = torch.tensor(
            [[everyone[place] == group for place in self._places] for group in GROUPS]
        )
        self.register_buffer("membership", membership.float(), persistent=False)
        self._is_proper = frame_format.constellation.is_proper()

    def steer(
        self, iteration: int, state: State, seen: Pass | None, fit: Fit | None
    ) -> tuple[Tensor, Tensor]:
        """The controls' settings after an iteration, or at −1 for the start; and a memory."""
        raise NotImplementedError

    def tx_memory(self, observation: Observation) -> int:
        return 0 if {"tx_mixer", "filters"} & set(self.without) else _FILTER_MEMORY

    def chain(self, state: State) -> Chain:
        return self._chain(state.values)

    def start(self, state: State) -> State:
        parts, spreads = (list(one.split(self._counts, -1)) for one in self._prior(state))
        stream, size = stream_of(state.observation), self.frame_format.size
        for place in reversed(range(self._tx_count, len(parts))):
            unknown = self._unknowns[place]
            parts[place] = unknown.first_guess(
                parts[place], stream, self._is_proper, spreads[place]
            )
            stream = unknown.piece(parts[place], size).undo(stream)
        values = torch.cat(parts, -1)
        state = replace(state, values=values, step=torch.zeros_like(values))
        settings, memory = self.steer(-1, state, None, None)
        controls = Controls.of(state.limited(settings))
        noise = state.thermal * controls["thermal"] + state.power * controls["first_noise"]
        return replace(state, controls=controls, memory=memory, noise=noise)

    def update(self, iteration: int, state: State, seen: Pass) -> tuple[State, Tensor]:
        fit = self._fit(state, seen)
        settings, memory = self.steer(iteration, state, seen, fit)
        controls = Controls.of(state.limited(settings))
        momentum = self._for_each(controls, "momentum").clamp_max(1.5)
        step = fit.step * self._for_each(controls, "step") + state.step * momentum
        values = (state.values + step).clamp(-_LARGEST_VALUE, _LARGEST_VALUE)
        thermal = state.thermal * controls["thermal"]
        doubt = controls["doubt_noise"] * seen.decided.variance * seen.power
        extra = (
            controls["residual_noise"] * (fit.remaining - thermal - doubt).clamp_min(0)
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
        assert detection.symbols is not None
        detection = replace(detection, hardware=Hardware.ideal(detection.symbols))
        for unknown, part in zip(self._unknowns, values.split(self._counts, -1), strict=True):
            detection = unknown.report(part, detection)
        return detection

    @torch.no_grad()
    def calibrate(self, frames: Frames) -> None:
        """Fit the prior to the first 1,024 frames of a flat batch, by empirical Bayes."""
        frames = cast(slice_frames(frames, 0, _CALIBRATION_FRAMES), torch.float64)
        observation = frames.observation.restricted_to(needs_of(self))
        waveform = self.frame_format.waveform
        noise, size = observation.noise_variance, waveform.size
        known = Gaussian(self.frame_format.symbols(frames.bits, torch.complex128), 0 * noise)
        values = noise.new_zeros(len(noise), len(self._places))
        mean, spread = values[0], values[0] + 1
        for _ in range(_CALIBRATION_STEPS):
            chain = self._chain(values)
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
            jacobian = chain.sensitivities(self._unknowns, radiated, response, arrived)
            gram, gradient = jacobian.gram(), jacobian.project((samples - arrived)[:, None])[:, 0]
            weight = 2 * size / torch.maximum(noise, mean_energy(samples - arrived))
            information = weight * (gradient + (gram @ values[..., None])[..., 0])
            mean, spread, values = fitted_prior(
                weight[..., None] * gram, information, mean, spread.clamp_min(0.3)
            )
        self.prior[:, self._places] = torch.stack([mean, spread.log()]).to(self.prior)
        self.needs_calibration, self.advantage = False, "calibrated on these radios"

    def _chain(self, values: Tensor) -> Chain:
        parts = zip(self._unknowns, values.split(self._counts, -1), strict=True)
        pieces = [unknown.piece(part, self.frame_format.size) for unknown, part in parts]
        return Chain(pieces[: self._tx_count], pieces[self._tx_count :])

    def _for_each(self, controls: Controls, knob: str) -> Tensor:
        """A knob of the groups, for each unknown."""
        return controls.by_group(knob) @ self.membership.to(controls.values)

    def _prior(self, state: State) -> tuple[Tensor, Tensor]:
        both = self.prior[:, self._places].to(state.thermal).flatten()
        mean, log_spread = state.limited(both.expand(len(state.thermal), -1)).chunk(2, -1)
        return mean, log_spread.exp()

    def _fit(self, state: State, seen: Pass) -> Fit:
        waveform, controls = self.frame_format.waveform, state.controls
        doubt = seen.decided.variance
        radiated = seen.chain.radiate(waveform, seen.decided, self.prefix_length(state.observation))
        knobs = controls["linear_residual"], controls["gain_bias"] * doubt
        arrived, signals, power, unexplained = _residuals(
            seen.samples, seen.response, radiated.mean, seen.taps, seen.step, *knobs
        )
        jacobian = seen.chain.sensitivities(
            self._unknowns, radiated, seen.response.detach(), arrived.detach()
        )
        gram, size = jacobian.gram(), waveform.size
        gradient, plain = jacobian.project(signals).unbind(-2)
        mean, spread = self._prior(state)
        noise = controls["fit_noise"] * state.noise + controls["fit_doubt"] * doubt * seen.power
        pull = noise / (2 * size) * self._for_each(controls, "precision") / spread.square()
        strength = gram.diagonal(0, -2, -1)
        # Decisions follow a share of any change, so the likelihood is flatter than the residual:
        # the Hessian is the Gram matrix times `flatter` from both sides, plus the prior's pull.
        kept = 1 - controls.share("absorption") * seen.absorbed
        flatter = (kept / self._for_each(controls, "boost")).sqrt()
        shift, side = pull + 1e-4 * strength, gradient - pull * (state.values - mean)
        step = solve_shifted(gram, shift / flatter.square(), side / flatter) / flatter
        explained = (step * (2 * plain - _times(gram, step))).sum(-1, keepdim=True)
        return Fit(
            step=step,
            strength=strength,
            residual=power,
            remaining=(power - explained).clamp_min(0.01 * power),
            unexplained=unexplained,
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


def _unknowns(has_filters: bool) -> dict[str, Unknowns]:
    return {
        "tx_mixer": UnknownMixer("tx", has_filters),
        "amplifier": UnknownAmplifier(),
        "oscillator": UnknownOscillator(),
        "rx_mixer": UnknownMixer("rx", has_filters),
        "dc": UnknownOffset(),
    }
