r"""The loop's model of a whole front end: a `Chain` of devices at each end of the channel.

.. math::
    r = R_\theta\left( H \, T_\theta(A^H x) + w \right)

The receiver R is undone. The transmitter T is replaced by its widely linear regression around the
prior, as in posterior linearisation (García-Fernández, Svensson, Morelande and Särkkä 2015, IEEE
Trans. Signal Process. 63(20)), and the regression's error counts as a white distortion.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from afdm_torch.channels.taps import Taps, convolve, times_rows
from afdm_torch.core.tensors import map_tensors
from afdm_torch.hardware.device import in_transmitter
from afdm_torch.hardware.mixer import IQImbalance, MixerPiece
from afdm_torch.link.observation import Knows, Observation
from afdm_torch.phy.antennas import ANY, SINGLE
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import blend, mean_energy, scale
from afdm_torch.phy.waveform import Waveform
from afdm_torch.receivers.antennas import pooled
from afdm_torch.receivers.base import Detection
from afdm_torch.receivers.channel_estimation import ChannelEstimate, WholeTransmitter
from afdm_torch.receivers.front_end.branches import Branches
from afdm_torch.receivers.front_end.chain import Chain
from afdm_torch.receivers.front_end.knobs import Knobs
from afdm_torch.receivers.front_end.records import FrontEndIteration, FrontEndState
from afdm_torch.receivers.iterative.hardware import PresetModel
from afdm_torch.receivers.iterative.loop import IterativeReceiver
from afdm_torch.receivers.iterative.state import Controls, LinearModel, LoopState, Progress
from afdm_torch.receivers.iterative.vamp import prior_floor
from afdm_torch.receivers.suppression.base import Prediction, power_by_sample, weighted

# For a loss that is a mean cross-entropy.
GRADIENT_LIMIT = 0.01
# Of the data's power, what images and the amplifier put on the guards.
_SPILL = 0.05
# What single precision and the gain curve's grid can resolve, over the channel's power.
_MODEL_ERROR = 1e-5


class FrontEndReceiver(IterativeReceiver):
    """VAMP behind a `Chain`, which a subclass supplies and updates."""

    knows = Knows.CHANNEL
    most_antennas = ANY
    stops_by_default = True

    def __init__(self, frame_format: FrameFormat, *parts: Any) -> None:
        *others, restarts, gradient_limit = parts
        if restarts is None:  # Streams that arrive alike make weak directions.
            restarts = 2 * (getattr(frame_format, "antennas", SINGLE)[0] > 1)
        arguments = (*others, restarts, gradient_limit)
        super().__init__(frame_format, _ChainOfDevices(self), *arguments)
        self.branches = Branches(*frame_format.antennas)

    def start(self, state: FrontEndState) -> FrontEndState:
        """Set the controls, the noise and any unknowns."""
        raise NotImplementedError

    def chain(self, state: FrontEndState) -> Chain:
        """The hardware as it is now taken to be."""
        raise NotImplementedError

    def tx_memory(self, observation: Observation) -> int:
        """How many earlier samples reach the transmitter's output."""
        raise NotImplementedError

    def update(
        self, iteration: int, state: FrontEndState, seen: FrontEndIteration
    ) -> tuple[FrontEndState, Tensor]:
        """The next controls, noise and unknowns; and the residual over the thermal noise."""
        raise NotImplementedError

    def report(self, values: Tensor, detection: Detection) -> Detection:
        """Add what the unknowns say of the hardware."""
        return detection

    def prefix_length(self, observation: Observation) -> int:
        """Of the streams in the transmitter."""
        pilots, channel = self.frame_format.pilots, observation.channel
        taps = len(pilots.tap_powers) if pilots is not None else channel.direct.shape[-2]  # type: ignore[union-attr]
        return taps - 1 + self.tx_memory(observation)


class _ChainOfDevices(PresetModel[FrontEndReceiver]):
    """Between iterations it keeps the knobs, the last step and the memory; within one, all."""

    fits_before_scaling = False

    def start(self, state: LoopState) -> LoopState:
        power = state.channel_power if state.channel else mean_energy(state.samples)
        thermal = torch.maximum(state.thermal, _MODEL_ERROR * power.detach()).clamp_min(1e-18)
        nothing = self.rule.branches.rows(state.controls.unknowns)
        state = replace(
            state,
            thermal=thermal,
            channel_power=power.clamp_min(1e-6 * thermal),
            controls=replace(state.controls, noise=thermal),
            hardware=(Knobs(nothing), nothing, nothing),
        )
        return self._taken_from(self.rule.start(self._in_rows(state)), state)

    def undo(self, state: LoopState) -> LoopState:
        own = self._in_rows(state)
        chain = self.rule.chain(own)
        samples = chain.undo(stream_of(own.observation), state.frame_format.size)
        return replace(state, samples=self.rule.branches.by_antenna(samples), hardware=(own, chain))

    def predict(self, state: LoopState) -> Prediction:
        (own, chain), waveform, branches = (
            state.hardware,
            state.frame_format.waveform,
            self.rule.branches,
        )
        assert state.channel is not None
        channel = branches.rows(state.channel)
        sent = chain.radiate(waveform, own.decided, self.rule.prefix_length(own.observation)).mean
        variance = branches.superposed(own.decided.variance * power_by_sample(channel))
        axes = chain.axes(stream_of(own.observation), waveform.size)
        spurs = state.recalled and state.recalled.spurs
        return Prediction(
            samples=state.samples.flatten(0, 1),
            mean=branches.superposed(convolve(channel.response(waveform), sent)).flatten(0, 1),
            variance=(variance + (state.controls.noise - state.thermal).clamp_min(0)).flatten(0, 1),
            noise=state.thermal.flatten(0, 1),
            channel=Taps(state.channel.direct.flatten(0, 1).squeeze(1)),
            received=state.observation.samples.flatten(0, 1),
            axes=axes[:: branches.streams],
            spurs=None if spurs is None else spurs[:: branches.streams],
            iteration=state.iteration,
        )

    def transmitter(self, state: LoopState) -> tuple[IQImbalance, Tensor]:
        (own, chain), branches = state.hardware, self.rule.branches
        prefix, knobs = self.rule.prefix_length(own.observation), own.controls
        trust = branches.by_antenna((knobs["channel_decisions"], _SPILL * own.power))
        tx = whole_transmitter(chain, state.frame_format.waveform, prefix, branches, *trust)
        return tx, branches.by_antenna(own.noise * knobs["channel_noise"])

    def linearise(self, state: LoopState, channel: ChannelEstimate) -> LinearModel:
        (own, chain), branches = state.hardware, self.rule.branches
        knobs, waveform = own.controls, state.frame_format.waveform
        taps, error, samples = branches.rows(channel)
        power, corrected = own.power, samples
        if state.observation.channel is None:
            power, corrected = branches.rows(
                (state.channel_power.detach(), state.cleaning.corrected(state.samples))
            )
            samples = blend(corrected, samples, knobs["leave_out"])
            error = error * knobs["channel_error"]
        radiated = chain.radiate(waveform, own.prior, self.rule.prefix_length(own.observation))
        # The amplifier's distortion passes through the channel, as a share of the extra noise does.
        extra = (own.noise - own.thermal * knobs["thermal"]).clamp_min(0)
        moved = extra * knobs.share("distortion_share")
        noise, distortion = (
            own.noise + error - moved,
            radiated.distortion * knobs["distortion"] + moved / power,
        )
        response, weights = taps.response(waveform), branches.rows(state.cleaning).weights(noise)
        rows = response if weights is None else weighted(response, weights[:, None])
        taps, samples = radiated.taps(rows, waveform), weighted(samples, weights)
        expected = convolve(rows, radiated.mean)
        details = {
            "samples": weighted(corrected, weights),
            "response": response,
            "channel_error": error,
            "power": power,
            "taps": taps,
            "noise": noise,
            "weights": weights,
        }
        shared = pooled(branches.by_antenna(noise))
        if branches.count > 1:  # One solve takes one noise variance, so each antenna is whitened.
            whitening = _whitening(branches, shared, noise)
            taps = times_rows(taps, whitening)
            samples, expected = scale(samples, whitening), scale(expected, whitening)
            distortion = branches.pooled(distortion, taps.power())
        distortion = pooled(branches.by_stream(distortion), branches.streams)
        system = branches.pairs(taps), branches.by_antenna(samples), shared
        return LinearModel(*system, distortion, branches.superposed(expected), details)

    def variance_scale(self, state: LoopState, misfit: Tensor) -> Tensor:
        exponent = self.rule.branches.by_stream(
            state.hardware[0].controls["misfit_power"].clamp_max(2)
        )
        return misfit.detach().clamp_min(1) ** exponent * state.controls.estimate_scale

    def fit(self, progress: Progress) -> LoopState:
        state, model, branches = progress.state, progress.model, self.rule.branches
        own, chain = state.hardware
        found = (replace(progress.step, residual=None), progress.misfit.detach())  # type: ignore[arg-type]
        step, misfit, decided = branches.stream_rows(
            (*found, _with_one_variance(progress.posterior))
        )
        residual, correction, taps = (
            branches.rows(progress.step.residual),
            step.correction,
            model.details["taps"],
        )
        if branches.count > 1:  # The step absorbs only an antenna's share of what it alone holds.
            whitening = _whitening(branches, model.noise, model.details["noise"])
            share = branches.streams * branches.share(taps.power() * whitening.square())
            correction = replace(correction, error=1 - (1 - correction.error) * share.clamp_max(1))
            residual = scale(residual, 1 / whitening)
        if branches.streams > 1:
            residual = residual - branches.others(taps(correction.samples))
        step = replace(step, residual=residual, correction=correction)
        seen = FrontEndIteration(
            chain=chain,
            step=step,
            misfit=misfit,
            decided=decided,
            decoded=map_tensors(lambda part: branches.rows(part[:, None]), state.decoded),
            movement=mean_energy(decided.mean - own.decided.mean).detach(),
            **model.details,
        )
        own, residual = self.rule.update(state.iteration, own, seen)
        floor = prior_floor(own.noise + seen.channel_error, seen.power)
        floor, (residual, power) = (
            branches.by_stream(floor),
            branches.by_antenna((residual, seen.power)),
        )
        # `undo` renews the samples, so frames that stop need not be picked out of them.
        kept = {"prior_floor": floor, "residual": residual, "samples": state.observation.samples}
        return self._taken_from(own, state, channel_power=power, **kept)

    def report(self, first: LoopState, unknowns: Tensor, detection: Detection) -> Detection:
        branches, symbols = self.rule.branches, self.rule.branches.stream_rows(detection.symbols)
        in_rows = replace(branches.rows(replace(detection, symbols=None)), symbols=symbols)
        found = self.rule.report(branches.rows(unknowns), in_rows)
        symbols, tx = pooled(branches.by_stream((found.symbols, found.tx)), branches.streams)
        # Each receive antenna reports its own hardware, and that of stream r mod Tx.
        antenna = torch.arange(branches.antennas, device=unknowns.device)
        dealt = antenna * branches.streams + antenna % branches.streams
        own = branches.pairs((found.rx, found.hardware, found.removed))
        rx, hardware, removed = map_tensors(lambda part: part[:, dealt], own)
        llrs, channel = pooled(branches.pairs(found.llrs)), branches.pairs(found.channel)
        return Detection(llrs, symbols, tx, rx, (), channel, hardware, removed)

    def _in_rows(self, state: LoopState) -> FrontEndState:
        branches, observation = self.rule.branches, state.observation
        beliefs = (observation.tx, state.prior, _with_one_variance(state.posterior or state.prior))
        (tx, prior, decided), (knobs, step, memory) = branches.stream_rows(beliefs), state.hardware
        in_rows = branches.rows(replace(observation, tx=None))
        hardware = in_rows.hardware
        if observation.hardware and hardware and branches.streams > 1:
            told = branches.stream_rows(observation.hardware)
            devices = (
                ours if in_transmitter(ours[0]) else theirs
                for ours, theirs in zip(told.devices, hardware.devices, strict=True)
            )
            hardware = replace(hardware, gain_curve=told.gain_curve, devices=tuple(devices))
        return FrontEndState(
            observation=replace(in_rows, tx=tx, hardware=hardware, antennas=SINGLE),
            thermal=branches.rows(state.thermal),
            noise=branches.rows(state.controls.noise),
            power=branches.rows(state.channel_power),
            prior=prior,
            decided=decided,
            controls=knobs,
            values=branches.rows(state.controls.unknowns),
            step=step,
            memory=memory,
            influence=state.gradient_limit,
            recalled=state.recalled,
        )

    def _taken_from(self, own: FrontEndState, state: LoopState, **others: Any) -> LoopState:
        knobs, branches = own.controls, self.rule.branches
        scales = (knobs[name] for name in ("estimate_scale", "prior_scale", "llr_scale"))
        trust = branches.by_stream((knobs.share("damping"), *scales))
        noise, thermal = branches.by_antenna((own.noise, own.thermal))
        controls, kept = (
            Controls(branches.pairs(own.values), noise, *trust),
            (knobs, own.step, own.memory),
        )
        others["measured"] = map_tensors(
            lambda x: x.unflatten(0, (-1, branches.count)), own.measured
        )
        return replace(state, thermal=thermal, controls=controls, hardware=kept, **others)


def whole_transmitter(
    chain: Chain, waveform: Waveform, prefix: int, branches: Branches, trust: Tensor, spill: Tensor
) -> WholeTransmitter:
    """The chain's transmitter, for a channel fit in the link's shapes or in the loop's.

    The decisions' variance counts `trust` times, and `spill` times that adds to the noise. Both are
    `[frames, Rx, 1]`.
    """

    def radiate(symbols: Gaussian) -> Tensor:
        frames = symbols.mean.shape[0]
        belief = map_tensors(lambda part: part.reshape(frames, -1, part.shape[-1]), symbols)
        sent = chain.radiate(
            waveform, branches.stream_rows(_with_one_variance(belief)), prefix
        ).mean
        return branches.pairs(sent)[:, : branches.streams].reshape(*symbols.mean.shape[:-1], -1)

    def leakage(symbols: Gaussian, noise: Tensor) -> tuple[Tensor, Tensor]:
        variance = symbols.variance.flatten(1).mean(1).view(
            -1, *[1] * (noise.ndim - 1)
        ) * trust.view_as(noise)
        return variance, noise + variance * spill.view_as(noise)

    mixers = (piece.imbalance for piece in chain.tx if isinstance(piece, MixerPiece))
    mixer = next(mixers, None) or IQImbalance.ideal(branches.rows(trust) + 0j)
    mixer = map_tensors(lambda part: branches.pairs(part)[:, : branches.streams], mixer)
    return WholeTransmitter(mixer.direct, mixer.image, radiate, leakage)


def stream_of(observation: Observation) -> Tensor:
    """The samples with any prefix that was kept."""
    prefix = observation.prefix
    return observation.samples if prefix is None else torch.cat([prefix, observation.samples], -1)


def _whitening(branches: Branches, shared: Tensor, noise: Tensor) -> Tensor:
    """The factor on each row that brings its antenna's noise to the frame's."""
    return branches.rows((shared / branches.by_antenna(noise)).sqrt())


def _with_one_variance(belief: Gaussian) -> Gaussian:
    return Gaussian(belief.mean, belief.variance.mean(-1, keepdim=True))
