"""What the hooks of the front-end receivers are handed.

Each pair of a transmit and a receive antenna is a *branch*, and has a row of its own: with one
antenna at each end, a row is a frame.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from afdm_torch.channels.taps import Taps
from afdm_torch.link.observation import Observation
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.receivers.front_end.chain import Chain
from afdm_torch.receivers.front_end.knobs import Knobs
from afdm_torch.receivers.iterative.state import limited
from afdm_torch.receivers.iterative.vamp import LinearStep
from afdm_torch.receivers.turbo import Decoded


@dataclass(frozen=True, kw_only=True)
class FrontEndState:
    """What a front-end receiver holds of each branch at the start of an iteration, `[rows, ...]`.

    Args:
        observation: The branch's own.
        thermal: The thermal noise's variance.
        noise: That, plus what the error in the hardware adds.
        power: The channel's.
        prior: Of the symbols.
        decided: The last soft decisions, with one variance for the frame.
        controls: The knobs in force.
        values: The unknowns, in standard deviations of their prior.
        step: Their last change.
        memory: What the last call of `steer` returned beside the settings.
        influence: The largest gradient that one row may put on what steers an iteration.
        recalled: With a tracker, the prior from the earlier frames.
        measured: With a tracker, the last step's `Measurement`.

    >>> def hardware_error(state: FrontEndState) -> Tensor:
    ...     return state.noise - state.thermal
    """

    observation: Observation
    thermal: Tensor
    noise: Tensor
    power: Tensor
    prior: Gaussian
    decided: Gaussian
    controls: Knobs
    values: Tensor
    step: Tensor
    memory: Tensor
    influence: float
    recalled: Any = None
    measured: Any = None

    def limited(self, settings: Tensor) -> Tensor:
        """The same `[rows, ...]` values, with each row's gradient clipped to `influence`."""
        return limited(settings, self.influence)


@dataclass(frozen=True, kw_only=True)
class FrontEndIteration:
    """What one round of equalising and denoising gives on each branch, `[rows, ...]`.

    Args:
        chain: The hardware as it was taken to be.
        samples: With the receiver's pieces undone, and with any `weights`.
        response: The channel's impulse response, without the `weights`.
        channel_error: The power of its error.
        power: Its power gain.
        taps: The channel behind the linearised transmitter, with any `weights`.
        noise: The variance that the linear step took.
        step: The linear step, as far as it is trusted.
        misfit: Its distance from the constellation over its claimed variance.
        decided: The soft decisions, with one variance for the frame.
        decoded: The decoder's result, with `turbo`.
        movement: The mean squared change of the soft decisions.
        weights: Of each sample, with a suppressor.

    >>> def is_unsure(seen: FrontEndIteration) -> Tensor:
    ...     return seen.absorbed > 0.5
    """

    chain: Chain
    samples: Tensor
    response: Tensor
    channel_error: Tensor
    power: Tensor
    taps: Taps
    noise: Tensor
    step: LinearStep
    misfit: Tensor
    decided: Gaussian
    decoded: Decoded | None
    movement: Tensor
    weights: Tensor | None

    @property
    def absorbed(self) -> Tensor:
        """The Onsager coefficient: the share of a change in the estimate that decisions follow."""
        return (self.decided.variance / self.step.frame_variance).detach().clamp_max(1)
