"""The loop with both imbalances unknown, whatever rule estimates them."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from afdm_torch.core.accelerators import numbers
from afdm_torch.core.tensors import map_tensors
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.kernels.fusion.decorator import fused, fused_by_frame
from afdm_torch.link.observation import Knows, Observation
from afdm_torch.phy.antennas import SINGLE
from afdm_torch.phy.samples import scale
from afdm_torch.receivers.antennas import pooled, spread, with_axes, without_axes
from afdm_torch.receivers.base import Detection
from afdm_torch.receivers.channel_estimation import ChannelEstimate
from afdm_torch.receivers.equalisation import noise_floor
from afdm_torch.receivers.iterative.evidence import Evidence, Guess, Update
from afdm_torch.receivers.iterative.hardware import PresetModel
from afdm_torch.receivers.iterative.loop import IterativeReceiver
from afdm_torch.receivers.iterative.slots import by_slot
from afdm_torch.receivers.iterative.state import Controls, LinearModel, LoopState, Progress

_MISMATCH_LIMITS = (0.8, 0.4, 0.8, 0.4)
# Beyond this many receive antennas for each stream, two things change. What a wrong Tx mixer adds
# is the same at all of them, so it counts as a distortion, which does not average out.
# And the decisions hardly follow one antenna's error, so steps that allow for that would overshoot.
_FEW_ANTENNAS, _STEP_SHARES = 2, (0.95, 0.95, 0.55, 0.55)


class JointReceiver(IterativeReceiver):
    """VAMP with a guess of the radios, which a subclass starts and updates."""

    knows = Knows.CHANNEL

    def first_guess(self, observation: Observation, channel_power: Tensor) -> Guess:
        """Where the loop starts."""
        raise NotImplementedError

    def update(self, iteration: int, evidence: Evidence) -> Update:
        """What an iteration makes of its evidence."""
        raise NotImplementedError


class UnknownMixers(PresetModel[JointReceiver]):
    """Four unknowns for each receive antenna, as in `evidence.py`.

    With `told`, the mixers stay the known ones, filters included, and the rule sets only the noise
    and how far an iteration is trusted.
    """

    def __init__(self, rule: JointReceiver, told: bool = False) -> None:
        super().__init__(rule)
        self._told = told

    def start(self, state: LoopState) -> LoopState:
        antennas, channel, power = state.frame_format.antennas, state.channel, state.channel_power
        thermal = spread(state.thermal, antennas[1])
        if channel is not None:
            thermal = noise_floor(thermal, channel)
            power = power.clamp_min(1e-6 * thermal)
        seen = replace(state.observation, noise_variance=thermal, tx=spread(state.tx, antennas[1]))
        guess = with_axes(self.rule.first_guess(*without_axes((seen, power), antennas)), antennas)
        controls = Controls(guess.mismatch.expand(*power.shape[:2], -1), guess.noise)
        return replace(
            state, thermal=thermal, channel_power=power, controls=controls, hardware=guess
        )

    def undo(self, state: LoopState) -> LoopState:
        if self._told:
            return super().undo(state)
        controls, streams = state.controls, state.frame_format.antennas[0]
        mismatch, tx, rx, samples = _undone(controls.unknowns, streams, state.observation.samples)
        controls = replace(controls, unknowns=mismatch)
        return replace(state, controls=controls, tx=tx, rx=rx, samples=samples)

    def linearise(self, state: LoopState, channel: ChannelEstimate) -> LinearModel:
        model, (streams, slots) = super().linearise(state, channel), state.frame_format.antennas
        if self._told or slots <= _FEW_ANTENNAS * streams:
            return model
        error = pooled((state.controls.noise - state.thermal).clamp_min(0)) / pooled(
            state.channel_power
        )
        return replace(model, distortion=error * (1 / _FEW_ANTENNAS - streams / slots))

    def fit(self, progress: Progress) -> LoopState:
        state, antennas = progress.state, progress.state.frame_format.antennas
        evidence = _evidence(progress) if antennas == SINGLE else by_slot(_evidence(progress))
        if self.rule.update.__module__.startswith("afdm_torch."):  # Ours take any axes.
            update = self.rule.update(state.iteration, evidence)
        else:
            evidence = without_axes(evidence, antennas)
            update = with_axes(self.rule.update(state.iteration, evidence), antennas)
        trust = pooled((update.damping, update.estimate_scale, update.prior_scale), antennas[0])
        mismatch = update.guess.mismatch
        if antennas[1] > antennas[0]:
            is_many, shares = (
                antennas[1] > _FEW_ANTENNAS * antennas[0],
                numbers(_STEP_SHARES, mismatch),
            )
            shares = shares if is_many else 1 - (1 - shares) * _likeness(evidence.fit)
            mismatch = state.controls.unknowns.lerp(mismatch, shares)
        controls = Controls(mismatch, update.guess.noise, *trust)
        return replace(state, controls=controls, hardware=update.guess, residual=progress.misfit)

    def report(self, first: LoopState, unknowns: Tensor, detection: Detection) -> Detection:
        if self._told:
            return replace(detection, tx=first.tx, rx=first.rx)
        _, tx, rx = _adopted(unknowns, first.frame_format.antennas[0])
        return replace(detection, tx=tx, rx=rx)


def mixers(mismatch: Tensor) -> tuple[IQImbalance, IQImbalance]:
    """The Tx and the Rx mixer with this mismatch."""
    both = IQImbalance.from_mismatch(mismatch[..., ::2], -2 * mismatch[..., 1::2])
    tx, rx = map(IQImbalance, both.direct.split(1, -1), both.image.split(1, -1))
    return tx, rx


def mismatch_of(tx: IQImbalance, rx: IQImbalance) -> Tensor:
    """The inverse of `mixers`."""
    ends = (mixer.mismatch() for mixer in (tx, rx))
    return torch.cat([part for alpha, theta in ends for part in (alpha, -theta / 2)], -1)


def _likeness(fit: Tensor) -> Tensor:
    """1 where both mixers' images coincide, as without fading. Full steps overshoot there."""
    powers = fit.diagonal(0, -2, -1)[..., :4].unflatten(-1, (2, 2)).sum(-1).prod(-1)
    squared = 2 * fit[..., :2, 2:4].square().sum((-2, -1)) / powers.clamp_min(1e-30)
    return ((squared[..., None] - 0.6) / 0.2).clamp(0, 1).detach()


def _evidence(progress: Progress) -> Evidence:
    state, model, step, posterior = (
        progress.state,
        progress.model,
        progress.step,
        progress.posterior,
    )
    assert state.tx is not None
    waveform, channel, tx = state.frame_format.waveform, model.details, state.tx.narrowband()
    samples, decided, gap = model.samples, waveform.modulate(posterior.mean), None
    if state.tx.memory:  # The evidence is of a narrowband mixer, so the filters' echoes go.
        samples = samples - model.taps(decided) + channel.taps(tx(decided))
    if step.estimate.variance.shape[-1] > 1:
        weights = step.frame_variance / step.estimate.variance
        gap = waveform.modulate(scale(step.estimate.mean - posterior.mean, weights))
    return Evidence(
        waveform=waveform,
        guess=Guess(state.controls.unknowns, state.controls.noise, state.hardware.memory),
        samples=samples,
        thermal_noise=state.thermal,
        channel_error=channel.error,
        channel_power=state.channel_power,
        channel=channel.taps,
        tx=tx,
        taps=model.taps,
        prior=state.prior,
        step=step,
        posterior=posterior,
        misfit=progress.misfit,
        decided=decided,
        weighted_gap=gap,
    )


@fused_by_frame
def _adopted(mismatch: Tensor, streams: int) -> tuple[Tensor, IQImbalance, IQImbalance]:
    """The mismatch within its limits and with one Tx mixer for each stream, and its mixers."""
    limits, (tx_part, rx_part) = numbers(_MISMATCH_LIMITS, mismatch), mismatch.split(2, -1)
    tx_part = spread(pooled(tx_part, streams), mismatch.shape[-2])
    mismatch = torch.cat([tx_part, rx_part], -1).clamp(-limits, limits)
    tx, rx = mixers(mismatch)
    return mismatch, map_tensors(lambda part: part[..., :streams, :], tx), rx


@fused
def _undone(
    mismatch: Tensor, streams: int, received: Tensor
) -> tuple[Tensor, IQImbalance, IQImbalance, Tensor]:
    mismatch, tx, rx = _adopted(mismatch, streams)
    return mismatch, tx, rx, rx.undo(received)
