"""The one contract that every receiver, analytical or learned, follows."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.channels.taps import Taps, superpose, times_rows
from afdm_torch.core.errors import InputError
from afdm_torch.core.rebuilding import Rebuildable
from afdm_torch.core.tensors import FullPrecisionModule, computed_once
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.hardware.oscillator import offset_phasor
from afdm_torch.hardware.state import Hardware
from afdm_torch.link.observation import SIDE_INFORMATION, Frames, Knows, Observation
from afdm_torch.link.transmitter import Transmitter
from afdm_torch.phy.antennas import SINGLE, Counts, in_words
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import mean_energy
from afdm_torch.receivers.antennas import check_antennas, pooled, with_axes, without_axes
from afdm_torch.receivers.channel_estimation import ChannelEstimate, ChannelEstimator
from afdm_torch.receivers.estimator import Estimator, Sounding, check_estimator, estimated
from afdm_torch.receivers.guards import enter, guard, is_at_work
from afdm_torch.receivers.part_checks import check_answer

# Superimposed pilots start from a far worse estimate.
_REFINEMENTS, _SUPERIMPOSED_REFINEMENTS = 2, 6
# Both were chosen so that the LLRs predict the errors, for 64 and for 256 symbols.
_RESIDUAL_MARGIN, _KEPT_ERROR = 1.2, 3.5


@dataclass(frozen=True)
class Detection:
    """LLRs, with whatever else the receiver found on the way.

    Args:
        llrs: ln P(1)/P(0), `[..., bits_per_frame]`.
        symbols: The equalised symbols, `[..., N]` or `[..., Tx, N]`.
        tx: The receiver's own estimate of the Tx imbalance.
        rx: That of the Rx imbalance.
        earlier: While training, the results of earlier layers, which the loss covers too.
        channel: The channel, where it was estimated from pilots.
        hardware: The PA, the phase noise, the CFO and the DC offset, where they were estimated.
        removed: What a suppressor took for interference, with the hardware undone, `[..., N]`.

    >>> Detection(torch.tensor([4.0, -0.5])).llrs > 0  # the hard decisions
    tensor([ True, False])
    """

    llrs: Tensor
    symbols: Tensor | None = None
    tx: IQImbalance | None = None
    rx: IQImbalance | None = None
    earlier: tuple[Detection, ...] = ()
    channel: Taps | None = None
    hardware: Hardware | None = None
    removed: Tensor | None = None


@dataclass(frozen=True)
class TrainedOn:
    """What evaluation must know of a receiver's training.

    Args:
        snr_db: The lowest and the highest Es/N0, in dB.
        file: What identifies the file of frames, if it was one.
        transmitter: The transmitter that it learned with, which sends its frames in an evaluation.
        links: The descriptions of the links that it was trained on.

    >>> from afdm_torch import load_receiver
    >>> load_receiver("learned_unfolded").trained_on.links[0]["modulation"]
    'qpsk'
    """

    snr_db: tuple[float, float] | None = None
    file: dict[str, Any] | None = None
    transmitter: Transmitter | None = None
    links: tuple[dict[str, Any], ...] = ()


class Receiver(FullPrecisionModule, Rebuildable):
    """A module from an `Observation` to LLRs, ln P(1)/P(0), `[..., bits_per_frame]`.

    A subclass sets `knows` and implements either `forward`, which returns the LLRs, or `receive`,
    which returns a `Detection`. However they are called, they get only what `knows` lists. When
    frames carry pilots instead of a channel, they get what `acquire_channel` makes of them.

    Args:
        frame_format: The link's `frame_format`.
        estimator: With pilots, a channel estimator of your own.

    >>> from afdm_torch import Link
    >>> class Mine(Receiver):
    ...     knows = Knows.CHANNEL | Knows.RX_IMBALANCE
    >>> Mine(Link().frame_format).knowledge()
    'channel, Rx IQI'
    """

    knows: Knows = Knows.CHANNEL
    """The side information that it is handed."""
    advantage: str | None = None
    """Anything else in the receiver's favour, for results and legends."""
    needs_calibration = False
    """Whether `afdm-eval` first calls `calibrate`, with frames that it does not test on."""
    remembers = False
    """Whether it hands a state from frame to frame of a sequence. It then implements `track`."""
    needs_preamble = False
    """Whether frames without one are refused."""
    most_antennas: Counts = SINGLE
    """The most that may send and receive. A subclass with methods of its own states it again."""
    trained_on = TrainedOn()
    """What it was trained on. Training and `load_receiver` set it."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        guard(cls, _admit)

    def __init__(self, frame_format: FrameFormat, estimator: Estimator | None = None) -> None:
        super().__init__()
        if not isinstance(frame_format, FrameFormat):
            raise InputError(
                f"a receiver is built from link.frame_format, not a {type(frame_format).__name__}"
            )
        check_antennas(self, frame_format.antennas)
        self.frame_format = frame_format
        self.estimator = check_estimator(estimator, frame_format)
        # These are measured when first used, which torch's compiler could not follow.
        with suppress(InputError, AttributeError):
            _ = frame_format.with_axes, frame_format.waveform.spreads_symbols
            _ = frame_format.pilots and self.estimator_for_pilots

    def __call__(self, observation: Observation) -> Tensor:
        return super().__call__(observation)

    def forward(self, observation: Observation) -> Tensor:
        """Return the LLRs, `[..., bits_per_frame]`."""
        return self.receive(observation).llrs

    def receive(self, observation: Observation) -> Detection:
        """Implement this instead of `forward` to report estimates too. Callers use `detect`."""
        if self.remembers:
            return self.track(observation, None, None)[0]
        raise NotImplementedError(f"{type(self).__name__} must implement forward or receive")

    def track(
        self, observation: Observation, state: Any, bits: Tensor | None
    ) -> tuple[Detection, Any]:
        """Implement this if the receiver `remembers`. Callers use `detect_next`.

        Args:
            observation: The next frame of each sequence, as a flat batch.
            state: What the last call returned, or None. Its tensors lead with the sequences.
            bits: Those that were sent, if the frames are a preamble.
        """
        raise NotImplementedError(f"{type(self).__name__} remembers, so it must implement track")

    def detect_next(
        self, observation: Observation, state: Any = None, bits: Tensor | None = None
    ) -> tuple[Detection, Any]:
        """Detect the next frame of each sequence, and return the state for the one after it."""
        if not self.remembers:
            return self.detect(observation), None
        answer = enter(self, _admit, observation, lambda seen: self.track(seen, state, bits))
        return check_answer(self, answer, Detection)

    def detect(self, observation: Observation) -> Detection:
        """Like a call, but return the symbols and the estimates too, where there are any."""
        has_forward = type(self).forward is not Receiver.forward
        detection = Detection(self(observation)) if has_forward else self.receive(observation)
        if self.frame_format.pilots is None or detection.channel is not None:
            return detection
        return replace(detection, channel=observation.channel)

    def knowledge(self) -> str:
        """What the receiver knows, in words."""
        names = [name for flag, (_, name) in SIDE_INFORMATION.items() if flag in needs_of(self)]
        if self.frame_format.pilots is not None:
            names.insert(0, "pilots")
        names += ["remembers"] * self.remembers
        own_transmitter = "own transmitter" if self.trained_on.transmitter else None
        return ", ".join(filter(None, [*names, self.advantage, own_transmitter])) or "nothing"

    def calibrate(self, frames: Frames) -> None:
        """Fit the receiver to frames whose bits are known."""
        raise NotImplementedError(f"{type(self).__name__} has nothing to calibrate")

    def assumed_radios(
        self, observation: Observation
    ) -> tuple[IQImbalance | None, IQImbalance | None]:
        """The Tx and Rx mixers that `acquire_channel` allows for: by default the told ones."""
        told = observation if is_at_work(self) else observation.restricted_to(self.knows)
        return told.tx, told.rx

    def acquire_channel(self, observation: Observation) -> Observation:
        """With pilots: add an estimated channel, and its error to the noise variance.

        The estimate is refined with the receiver's own soft decisions. A receiver that estimates
        as it goes, or leaves that to one inside it, returns the observation as it is.
        """
        if not is_at_work(self):  # called from outside: as `forward` would get it
            return enter(self, _admit, observation, lambda admitted: admitted)
        tx, rx = self.assumed_radios(observation)
        frame_format, antennas = self.frame_format.with_axes, self.frame_format.antennas
        noise, pilots = observation.noise_variance, frame_format.pilots
        given = with_axes((observation.undo_rx(rx), noise, tx, observation.known_offset), antennas)
        is_superimposed = pilots is not None and pilots.is_superimposed
        rounds = _SUPERIMPOSED_REFINEMENTS if is_superimposed else _REFINEMENTS
        symbols = state = None
        for iteration in range(rounds + 1):
            sounding = Sounding(frame_format, *given, symbols, iteration, self.fit_channel)
            estimate, state = estimated(self.estimator, sounding, state)
            channel, error, _ = without_axes(estimate, antennas)
            acquired = replace(observation, channel=channel, noise_variance=noise + error)
            if symbols is None:
                without_decisions = estimate.error
            elif is_superimposed:
                fit = sounding, estimate, without_decisions
                acquired = _allowing_for_decisions(acquired, *fit, rx if tx else None)
            if iteration < rounds:
                with torch.no_grad():
                    llrs = self.forward(acquired)
                symbols = frame_format.soft_symbols(llrs)
        return acquired

    def fit_channel(
        self,
        samples: Tensor,
        symbols: Gaussian | None,
        noise: Tensor,
        tx: IQImbalance | None,
        known_offset: Tensor | None = None,
    ) -> ChannelEstimate:
        """One fit of the frame format's `ChannelEstimator`, which explains the arguments."""
        return self.estimator_for_pilots(samples, symbols, noise, tx, known_offset)

    @computed_once
    def estimator_for_pilots(self) -> ChannelEstimator:
        """The frame format's `ChannelEstimator`, or whatever was assigned in its place."""
        assigned: Any = self._modules.get("estimator_for_pilots")  # where torch keeps a module
        return ChannelEstimator(self.frame_format) if assigned is None else assigned


def declared_part(receiver: Receiver, observation: Observation) -> Observation:
    """What the receiver declares of an observation.

    A told channel takes in any known offset, and its error goes into the noise variance.
    """
    size = receiver.frame_format.size
    if observation.samples.shape[-1] != size:
        raise InputError(
            f"the receiver was built for frames of {size} samples, "
            f"got {observation.samples.shape[-1]}"
        )
    if observation.antennas != receiver.frame_format.antennas:
        raise InputError(
            f"the receiver was built for {in_words(receiver.frame_format.antennas)}, but the "
            f"observation has {in_words(observation.antennas)}"
        )
    check_provided(receiver, observation.provides)
    observation = observation.restricted_to(needs_of(receiver))
    if observation.channel_error is not None:
        noise = observation.noise_variance + observation.channel_error
        observation = replace(observation, noise_variance=noise, channel_error=None)
    if observation.channel is None or observation.known_offset is None:
        return observation
    channel = times_rows(observation.channel, offset_phasor(observation.known_offset, size))
    return replace(observation, channel=channel, known_offset=None)


def _allowing_for_decisions(
    acquired: Observation,
    sounding: Sounding,
    estimate: ChannelEstimate,
    first_error: Tensor,
    rx: IQImbalance | None,
) -> Observation:
    """Without guards the fit rests on decisions, and wrong ones would confirm themselves.

    So what they leave unexplained counts as noise. Of `first_error`, that of the pilots alone, more
    stays the less sure they are and the more the fit absorbs. A receiver that models both mixers
    also gets the samples of a leave-one-out fit, as the iterative ones do.
    """
    assert sounding.symbols is not None
    response = estimate.taps.response(sounding.frame_format.waveform)
    arrived = superpose(response, pad(sounding.sent, (response.shape[-2], 0)))
    residual, change = (
        pooled(mean_energy(sounding.samples - arrived)),
        estimate.samples - sounding.samples,
    )
    doubt = pooled(sounding.symbols.variance.mean(-1, keepdim=True))
    unexplained = residual - _RESIDUAL_MARGIN * (sounding.noise + doubt * estimate.taps.power())
    absorbed = pooled(mean_energy(change)) / residual.clamp_min(1e-30)
    # More caution on the way would keep frames from converging.
    caution = _KEPT_ERROR * (3 if sounding.iteration == _SUPERIMPOSED_REFINEMENTS else 1)
    kept = (caution * (doubt * absorbed).detach().sqrt()).clamp_max(1) * first_error
    excess, change = without_axes((unexplained.clamp_min(0) + kept, change), acquired.antennas)
    samples = acquired.samples if rx is None else acquired.samples + rx(change)
    return replace(acquired, samples=samples, noise_variance=acquired.noise_variance + excess)


def _admit(receiver: Receiver, observation: Observation) -> Observation:
    """What `forward` and `receive` get."""
    observation = declared_part(receiver, observation)
    if receiver.frame_format.pilots is None or Knows.CHANNEL not in receiver.knows:
        return observation
    return receiver.acquire_channel(observation)


guard(Receiver, _admit)


def needs_of(receiver: Receiver) -> Knows:
    """What frames must state for a receiver: with pilots, not the channel."""
    has_pilots = receiver.frame_format.pilots is not None
    return receiver.knows.without(Knows.CHANNEL) if has_pilots else receiver.knows


def check_provided(receiver: Receiver, provided: Knows) -> None:
    """Refuse frames that lack what a receiver needs."""
    for flag, (field, _) in SIDE_INFORMATION.items():
        if flag in needs_of(receiver) and flag not in provided:
            raise InputError(
                f"{type(receiver).__name__} needs the field '{field}', which these frames lack"
            )


def uncompiled(receiver: Any) -> Any:
    """The receiver inside what `torch.compile` returns; any other value as it is."""
    return getattr(receiver, "_orig_mod", receiver)


def observation_for(receiver: Receiver, frames: Frames) -> Observation:
    """What a referee hands to `receiver`, restricted here too in case a subclass does not."""
    observation = frames.observation
    if Knows.IDEAL_RADIOS in receiver.knows:
        if frames.ideal_samples is None:
            raise InputError("the ideal receiver needs the field 'ideal_samples'")
        observation = replace(observation, samples=frames.ideal_samples, prefix=None)
    return observation.restricted_to(receiver.knows)


def channel_of(observation: Observation) -> Taps:
    """The channel, inside a receiver that `Receiver` has made sure is given one."""
    assert observation.channel is not None
    return observation.channel
