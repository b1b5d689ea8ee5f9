"""What the loop holds of its frames. Every tensor leads with the frames and then the antennas."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from afdm_torch.channels.taps import AnyTaps, Taps
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.link.observation import Observation
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.iterative.vamp import DAMPING, LinearStep
from afdm_torch.receivers.suppression.base import Cleaning
from afdm_torch.receivers.turbo import Decoded


@dataclass(frozen=True)
class Controls:
    """What steers an iteration.

    The last four are numbers, or tensors `[frames, Tx, 1]`. With one transmit antenna they may be
    `[frames, Rx, 1]`, and the loop then averages the beliefs that the antennas arrive at.

    Args:
        unknowns: The hardware's, `[frames, Rx, count]`; a front end has a row for each pair of
            antennas. Known hardware has none.
        noise: The thermal noise plus what the error in the unknowns adds, `[frames, Rx or 1, 1]`.
        damping: The old prior's share in the next one, from 0 to 1.
        estimate_scale: Multiplies the variance of the linear step, ahead of the denoiser.
        prior_scale: Multiplies the variance of the next prior.
        llr_scale: Multiplies the variance behind the LLRs that the receiver returns.

    >>> import torch
    >>> Controls(unknowns=torch.zeros(8, 1, 0), noise=torch.ones(8, 1, 1)).damping
    0.2
    """

    unknowns: Tensor
    noise: Tensor
    damping: Any = DAMPING
    estimate_scale: Any = 1.0
    prior_scale: Any = 1.0
    llr_scale: Any = 1.0


@dataclass(frozen=True, kw_only=True)
class LoopState:
    """What the loop carries from one step to the next, for the frames that have not stopped.

    Args:
        frame_format: The link's, `with_axes`.
        observation: What the receiver declared, with the antennas' axes.
        thermal: The thermal noise's variance, `[frames, Rx or 1, 1]`.
        controls: Those in force.
        prior: Of the symbols, for the linear step, `[frames, Tx, N]`.
        samples: With the receiver's hardware undone, `[frames, Rx, N]`.
        channel: `AntennaTaps`, as known or last estimated.
        channel_power: Its power gain, `[frames, Rx, 1]`.
        channel_error: The power of its error, `[frames, Rx or 1, 1]`.
        iteration: From 0.
        tx: The Tx mixers as they are now taken to be.
        rx: The Rx mixers, likewise.
        taps: The channel behind the Tx mixers, kept where neither changes.
        posterior: The last soft decisions.
        llrs: Those of the last iteration, if a `Denoiser` gave any.
        decoded: The decoder's last result, with `turbo`.
        cleaning: The suppressor's last result.
        residual: The last residual's power over what noise explains, for the stopping rule.
        prior_floor: The least variance of the next prior; by default that of the linear model.
        caution: A further factor on the linear step's variance, above 1 in a restart.
        gradient_limit: The largest gradient that one frame may put on what steers it.
        hardware: The hardware model's own state.
        recalled: What earlier frames of the sequence say of the hardware.
        measured: What this frame says of it, for the next.
        known: The symbols of a preamble, which stand in for the soft decisions.
        parts: The state of each other part, by the name of its argument.

    >>> from dataclasses import replace
    >>> from afdm_torch import HardwareModel
    >>> class Louder(HardwareModel):
    ...     def undo(self, state: LoopState) -> LoopState:
    ...         return replace(state, samples=2 * state.observation.samples)
    """

    frame_format: FrameFormat
    observation: Observation
    thermal: Tensor
    controls: Controls
    prior: Gaussian
    samples: Tensor
    channel: Taps | None
    channel_power: Tensor
    channel_error: Tensor
    iteration: int = 0
    tx: IQImbalance | None = None
    rx: IQImbalance | None = None
    taps: AnyTaps | None = None
    posterior: Gaussian | None = None
    llrs: Tensor | None = None
    decoded: Decoded | None = None
    cleaning: Cleaning
    residual: Tensor | None = None
    prior_floor: Tensor | None = None
    caution: float = 1.0
    gradient_limit: float = math.inf
    hardware: Any = None
    recalled: Any = None
    measured: Any = None
    known: Gaussian | None = None
    parts: dict[str, Any]


@dataclass(frozen=True)
class LinearModel:
    r"""The link as the linear step takes it, with each row weighted to the same noise.

    .. math::
        r \approx \bar{r} + H A^H (x - m + d) + w

    Args:
        taps: H, the channel behind the linearised transmitter.
        samples: r, `[frames, Rx, N]`.
        noise: The variance of w, `[frames, 1, 1]`.
        distortion: The variance of d, a white noise that the transmitter adds.
        expected: The samples that the prior's mean m predicts; by default H·Aᴴ·m.
        details: Whatever else the hardware model's `fit` needs.

    >>> import torch
    >>> from afdm_torch import AntennaTaps
    >>> ones = torch.ones(1, 1, 4) + 0j
    >>> LinearModel(AntennaTaps(ones[None, None]), ones, torch.ones(1, 1, 1)).taps(ones).shape
    torch.Size([1, 1, 4])
    """

    taps: AnyTaps
    samples: Tensor
    noise: Tensor
    distortion: Tensor | None = None
    expected: Tensor | None = None
    details: Any = None


@dataclass(frozen=True)
class Progress:
    """What an iteration has found when the hardware is fitted and the loop is steered.

    Args:
        state: The loop's, with the `iteration`, the `prior` and the `controls` that led here.
        model: What the linear step was given.
        step: Its result.
        posterior: The soft decisions, `[frames, Tx, N]`.
        misfit: The estimate's distance from the constellation over its claimed variance,
            `[frames, Tx, 1]`. Above 1, the estimate is worse than it claims.

    >>> def onsager_coefficient(progress: Progress) -> Tensor:
    ...     return progress.posterior.variance.mean(-1, True) / progress.step.frame_variance
    """

    state: LoopState
    model: LinearModel
    step: LinearStep
    posterior: Gaussian
    misfit: Tensor


def limited(values: Tensor, limit: float) -> Tensor:
    """The same `[rows, ·]` values, with each row's gradient clipped to `limit`.

    A frame on the edge of converging has a gradient thousands of times the others', and random.
    """
    if not values.requires_grad or limit == math.inf:
        return values

    def clipped(slope: Tensor | None) -> Tensor | None:
        if slope is None:
            return None
        return slope * (limit / slope.norm(dim=-1, keepdim=True)).clamp_max(1)

    values = values.clone()
    values.register_hook(clipped)
    return values
