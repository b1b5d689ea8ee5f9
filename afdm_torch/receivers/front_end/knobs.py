"""The knobs of the loop. Each is set by its logarithm, so that any real value is valid."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.core.accelerators import numbers
from afdm_torch.core.tensors import computed_once
from afdm_torch.kernels.fusion.decorator import fused_by_frame
from afdm_torch.receivers.front_end.devices import GROUPS

# The value of each knob at 0. Those of `_FOR_EACH_GROUP` come once for every kind of unknown.
# Trained weights rely on their order.
_NOMINAL = {
    # The next noise: the stated one, plus shares of the residual, the step and the last noise.
    "thermal": 1.0,
    "residual_noise": 0.5,
    "step_noise": 0.3,
    "last_noise": 0.1,
    "decision_noise": 0.5,  # of the residual, what unsure decisions account for
    "first_noise": 0.05,  # over the channel's power
    # Detection.
    "distortion": 1.0,  # scales what the amplifier's slopes leave out
    "distortion_share": 0.2,  # of the extra noise, the odds that it passes through the channel
    "estimate_scale": 1.0,
    "misfit_power": 1.0,
    "prior_scale": 1.0,
    "llr_scale": 1.0,
    "damping": 0.2,
    # The Gauss–Newton step: its residual, its curvature and the noise that weighs its prior.
    "linear_residual": 0.3,
    "gain_bias": 0.3,
    "absorption": 5.0,
    "fit_noise": 1.0,
    "fit_decisions": 0.5,
    # The channel estimator: what it is told, and how far its answers are believed.
    "channel_noise": 1.0,
    "channel_decisions": 1.0,
    "channel_error": 1.0,
    "leave_out": 1.0,
}
# `boost` flattens the likelihood, and `precision` firms the prior.
_FOR_EACH_GROUP = {"step": 1.0, "boost": 1.0, "momentum": 0.15, "precision": 1.0}
NAMES = (*_NOMINAL, *(f"{knob}.{group}" for knob in _FOR_EACH_GROUP for group in GROUPS))
_LOGS = tuple(math.log((_NOMINAL | _FOR_EACH_GROUP)[name.split(".")[0]]) for name in NAMES)
_REACH = 5.0


@dataclass(frozen=True)
class Knobs:
    """The front-end receivers' knobs for each row, by name.

    Args:
        values: Positive, `[rows, 58]`.

    >>> Knobs.of(torch.zeros(1, 58))["damping"]
    tensor([[0.2000]])
    """

    values: Tensor

    @classmethod
    def of(cls, settings: Tensor) -> Knobs:
        """From any real numbers; 0 gives the nominal values."""
        return cls(_positive(settings))

    def __getitem__(self, name: str) -> Tensor:
        """One knob, `[frames, 1]`."""
        return self._knobs[NAMES.index(name)]

    def share(self, name: str) -> Tensor:
        """A knob that is the odds of a share from 0 to 1."""
        return self[name] / (1 + self[name])

    def by_group(self, knob: str) -> Tensor:
        """`[frames, len(GROUPS)]`."""
        start = NAMES.index(f"{knob}.{GROUPS[0]}")
        return self.values[..., start : start + len(GROUPS)]

    @computed_once
    def _knobs(self) -> tuple[Tensor, ...]:
        # One split has one gradient to assemble, where each index would have its own.
        with torch.enable_grad():
            return self.values[..., : len(_NOMINAL)].split(1, -1)


@fused_by_frame
def _positive(settings: Tensor) -> Tensor:
    return (numbers(_LOGS, settings) + _REACH * torch.tanh(settings / _REACH)).exp()


def knob_changes(changes: Mapping[str, float], like: Tensor) -> Tensor:
    """Settings that are 0 but for the named knobs: in one group, or in all."""
    found = (changes.get(name, changes.get(name.split(".")[0], 0.0)) for name in NAMES)
    return numbers(tuple(found), like)
