"""The one contract that every receiver, analytical or learned, follows."""

from __future__ import annotations

import inspect
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from afdm_torch.errors import InputError
from afdm_torch.link.frame_format import FrameFormat
from afdm_torch.link.imbalance import IQImbalance
from afdm_torch.link.observation import Frames, Knows, Observation
from afdm_torch.link.taps import Taps
from afdm_torch.receivers.channel_estimation import ChannelEstimator
from afdm_torch.tensors import FullPrecisionModule

# For each piece of side information: its field in an observation, and its name for people.
_SIDE_INFORMATION = {
    Knows.CHANNEL: ("channel", "channel"),
    Knows.TX_IMBALANCE: ("tx", "Tx IQI"),
    Knows.RX_IMBALANCE: ("rx", "Rx IQI"),
}
_CHANNEL_REFINEMENTS = 2


@dataclass(frozen=True)
class Detection:
    """LLRs, with whatever else the receiver found on the way."""

    llrs: Tensor
    symbols: Tensor | None = None
    """The equalised symbols, `[..., N]`."""
    tx: IQImbalance | None = None
    """The receiver's own estimate."""
    rx: IQImbalance | None = None
    earlier: tuple[Detection, ...] = ()
    """While training, the results of earlier layers, which the loss covers too."""


class Receiver(FullPrecisionModule):
    """A module from an `Observation` to LLRs, ln P(1)/P(0), `[..., bits_per_frame]`.

    A subclass sets `knows` and implements `forward`, which is handed only what `knows` lists.
    When frames carry pilots instead of a channel, `forward` gets an estimated channel, refined
    with the receiver's own soft decisions, and a noise variance that allows for its error.
    """

    knows: Knows = Knows.CHANNEL
    advantage: str | None = None
    """Anything else in the receiver's favour, for results and legends."""
    _has_ideal_radios = False
    _estimates_channel = False
    _arguments: dict[str, Any]
    _trained_snr_db: tuple[float, float] | None = None
    _trained_file: dict[str, Any] | None = None

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        # Kept so that a checkpoint can rebuild the receiver and a resumed run can recognise it.
        receiver = super().__new__(cls)
        bound = inspect.signature(cls.__init__).bind_partial(receiver, *arguments, **keywords)
        bound.apply_defaults()
        vars(receiver)["_arguments"] = {
            name: value
            for name, value in (bound.arguments | bound.kwargs).items()
            if name not in list(bound.signature.parameters)[:2]
            and (name in bound.kwargs or not _is_variadic(bound.signature.parameters[name]))
        }
        return receiver

    def __init__(self, frame_format: FrameFormat) -> None:
        super().__init__()
        if not isinstance(frame_format, FrameFormat):
            raise InputError(
                f"a receiver is built from link.frame_format, not a {type(frame_format).__name__}"
            )
        self.frame_format = frame_format

    def __call__(self, observation: Observation) -> Tensor:
        return super().__call__(self._prepare(observation))

    def forward(self, observation: Observation) -> Tensor:
        """Return the LLRs."""
        if type(self)._detect is Receiver._detect:
            raise NotImplementedError(f"{type(self).__name__} must implement forward")
        return self._detect(observation).llrs

    def detect(self, observation: Observation) -> Detection:
        """Like a call, but return symbols and imbalance estimates too, where there are any."""
        if type(self).forward is not Receiver.forward:
            return Detection(self(observation))
        return self._detect(self._prepare(observation))

    def knowledge(self) -> str:
        """What the receiver knows, in words."""
        names = [name for flag, (_, name) in _SIDE_INFORMATION.items() if flag in self._needs()]
        if self.frame_format.pilots is not None:
            names.insert(0, "pilots")
        return ", ".join(filter(None, [*names, self.advantage])) or "nothing"

    def _detect(self, observation: Observation) -> Detection:
        raise NotImplementedError

    def _needs(self) -> Knows:
        return self.knows if self.frame_format.pilots is None else self.knows & ~Knows.CHANNEL

    def _check_provided(self, provided: Knows) -> None:
        for flag in self._needs() & ~provided:
            raise InputError(
                f"{type(self).__name__} needs the field '{_SIDE_INFORMATION[flag][0]}', "
                "which these frames lack"
            )

    @cached_property
    def _channel_estimator(self) -> ChannelEstimator:
        return ChannelEstimator(self.frame_format)

    def _prepare(self, observation: Observation) -> Observation:
        if observation.samples.shape[-1] != self.frame_format.size:
            raise InputError(
                f"the receiver was built for frames of {self.frame_format.size} samples, "
                f"got {observation.samples.shape[-1]}"
            )
        self._check_provided(provided_by(observation))
        observation = observation.restricted_to(self._needs())
        if self.frame_format.pilots is None or self._estimates_channel:
            return observation
        return self._with_channel(observation) if Knows.CHANNEL in self.knows else observation

    def _assumed_radios(
        self, observation: Observation
    ) -> tuple[IQImbalance | None, IQImbalance | None]:
        """The Tx and Rx mixers that this receiver compensates."""
        return observation.tx, observation.rx

    def _with_channel(self, observation: Observation) -> Observation:
        tx, rx = self._assumed_radios(observation)
        samples, noise = observation.undo_rx(rx), observation.noise_variance
        channel, error, _ = self._channel_estimator(samples, None, noise, tx)
        for _ in range(_CHANNEL_REFINEMENTS):
            with torch.no_grad():
                llrs = self.forward(
                    replace(observation, channel=channel, noise_variance=noise + error)
                )
            symbols = self.frame_format.soft_symbols(llrs)
            channel, error, _ = self._channel_estimator(samples, symbols, noise, tx)
        return replace(observation, channel=channel, noise_variance=noise + error)


def _is_variadic(parameter: inspect.Parameter) -> bool:
    return parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)


def provided_by(observation: Observation) -> Knows:
    """The side information that an observation holds."""
    provided = Knows.NOTHING
    for flag, (field, _) in _SIDE_INFORMATION.items():
        if getattr(observation, field) is not None:
            provided |= flag
    return provided


def observation_for(receiver: Receiver, frames: Frames) -> Observation:
    """What a referee hands to `receiver`, restricted here too in case a subclass does not."""
    observation = frames.observation
    if receiver._has_ideal_radios:
        if frames.ideal_samples is None:
            raise InputError("the ideal receiver needs the field 'ideal_samples'")
        observation = replace(observation, samples=frames.ideal_samples, prefix=None)
    return observation.restricted_to(receiver.knows)


def channel_of(observation: Observation) -> Taps:
    """The channel, inside a receiver that `Receiver` has made sure is given one."""
    assert observation.channel is not None
    return observation.channel
