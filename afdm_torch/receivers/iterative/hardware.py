"""The contract of the loop's model of the hardware, and that of known mixers."""

from __future__ import annotations

from dataclasses import replace
from typing import Generic, TypeVar

import torch
from torch import Tensor, nn

from afdm_torch.channels.taps import AnyTaps, MixedTaps, Taps
from afdm_torch.core.rebuilding import Rebuildable
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.link.observation import Knows
from afdm_torch.receivers.antennas import pooled
from afdm_torch.receivers.base import Detection
from afdm_torch.receivers.channel_estimation import ChannelEstimate
from afdm_torch.receivers.equalisation import noise_floor
from afdm_torch.receivers.iterative.state import Controls, LinearModel, LoopState, Progress
from afdm_torch.receivers.iterative.vamp import DAMPING, prior_floor
from afdm_torch.receivers.suppression.base import (
    Prediction,
    power_by_sample,
    weighted,
    weighted_rows,
)

Rule = TypeVar("Rule")


class HardwareModel(nn.Module, Rebuildable):
    """How the loop undoes the receiver, linearises the transmitter, and fits their unknowns.

    This class takes the mixers as the observation states them, and as ideal where it does not. A
    subclass replaces some of the methods, which the loop calls in the order listed.

    >>> from afdm_torch import IterativeReceiver, Link
    >>> class IdealRadios(HardwareModel):
    ...     knows = Knows.CHANNEL
    >>> IterativeReceiver(Link().frame_format, IdealRadios()).knowledge()
    'channel'
    """

    knows = Knows.EVERYTHING
    """What an `IterativeReceiver` with this model declares."""
    fits_before_scaling = True
    """Whether `fit` sees the linear step as it is, or the step as it is trusted and denoised."""

    def start(self, state: LoopState) -> LoopState:
        """Set the first controls, once for each call of the receiver."""
        if state.channel is None:
            return state
        taps = _unweighted_taps(state)
        thermal = noise_floor(state.thermal, taps)
        return replace(
            state, taps=taps, thermal=thermal, controls=replace(state.controls, noise=thermal)
        )

    def undo(self, state: LoopState) -> LoopState:
        """Set `samples`, `tx` and `rx` for the present unknowns."""
        if state.iteration:  # Known mixers stay as they are.
            return state
        return replace(state, samples=state.observation.undo_rx(state.rx))

    def predict(self, state: LoopState) -> Prediction:
        """What the last soft decisions predict, for a suppressor: a row for each antenna."""
        waveform, samples, rx = state.frame_format.waveform, state.samples, state.rx
        taps = _unweighted_taps(state)
        channel = taps.channel if isinstance(taps, MixedTaps) else taps
        symbols = state.posterior or state.prior
        variances = symbols.variance.mean(-1, keepdim=True)[:, None] * power_by_sample(channel)
        units = (torch.full_like(samples, unit) for unit in (1, 1j))
        axes = torch.stack([rx.narrowband().undo(one) if rx else one for one in units], -2)
        return Prediction(
            samples=samples.flatten(0, 1),
            mean=taps(waveform.modulate(symbols.mean)).flatten(0, 1),
            variance=variances.sum(2).flatten(0, 1),
            noise=state.thermal.expand_as(state.channel_power).flatten(0, 1),
            channel=Taps(channel.direct.flatten(0, 1).squeeze(1)),
            received=state.observation.samples.flatten(0, 1),
            axes=axes.detach().flatten(0, 1),
            iteration=state.iteration,
        )

    def transmitter(self, state: LoopState) -> tuple[IQImbalance | None, Tensor]:
        """The transmitter and the noise variance that the channel estimator is to assume."""
        return state.tx, state.controls.noise

    def linearise(self, state: LoopState, channel: ChannelEstimate) -> LinearModel:
        """The link for the linear step, around the prior and with a suppressor's weights."""
        noise = pooled(state.controls.noise + channel.error)
        weights = state.cleaning.weights(noise)
        rows, taps = weighted_rows(channel.taps, weights), state.taps
        if taps is None or weights is not None:
            taps = MixedTaps.of(rows, state.tx, state.frame_format.waveform, state.channel_power)
        samples = weighted(channel.samples, weights)
        return LinearModel(taps, samples, noise, details=channel._replace(taps=rows))

    def fit(self, progress: Progress) -> LoopState:
        """The state with the next `controls`, and with the `residual`."""
        state, floor = progress.state, None
        if state.cleaning.excess is not None:
            floor = prior_floor(progress.model.noise, _unweighted_taps(state).power())
        controls = Controls(state.controls.unknowns, state.thermal, self.damping)
        return replace(state, controls=controls, residual=progress.misfit, prior_floor=floor)

    @property
    def damping(self) -> float:
        """What `fit` proposes."""
        return DAMPING

    def variance_scale(self, state: LoopState, misfit: Tensor) -> Tensor:
        """What the variance of the linear step is multiplied by, given `Progress.misfit`."""
        return misfit.clamp_min(1) * state.controls.estimate_scale

    def report(self, first: LoopState, unknowns: Tensor, detection: Detection) -> Detection:
        """Add what the unknowns of all frames say of the hardware. `first` is from `start`."""
        return detection


class PresetModel(HardwareModel, Generic[Rule]):
    """One whose rule are the methods of a receiver, so that its subclasses can replace them."""

    def __init__(self, rule: Rule) -> None:
        super().__init__()
        self._rule = (rule,)  # As a submodule, it would contain itself.

    @property
    def rule(self) -> Rule:
        """The receiver."""
        return self._rule[0]


def _unweighted_taps(state: LoopState) -> AnyTaps:
    assert state.channel is not None
    waveform = state.frame_format.waveform
    return state.taps or MixedTaps.of(state.channel, state.tx, waveform, state.channel_power)
