"""The contracts of the loop's denoiser, steering and stopping rule."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from afdm_torch.core.errors import check_integer, check_number
from afdm_torch.core.rebuilding import Rebuildable
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import mean_energy
from afdm_torch.receivers.iterative.state import Controls, LoopState, Progress
from afdm_torch.receivers.part_checks import check_answer, check_tensor

# A residual up to this many times the noise counts as noise.
_QUIET = 2.0


@dataclass(frozen=True)
class Beliefs:
    """What a receiver believes of the symbols behind its linear step, `[frames, Tx, N]`.

    Args:
        frame_format: The link's. Its `denoise` and `llrs` take these shapes.
        estimate: Unbiased, with the variance of its error.
        posterior: The receiver's own soft decisions: the constellation's, or the decoder's.
        iteration: From 0.

    >>> def shrinkage(beliefs: Beliefs) -> Tensor:
    ...     return beliefs.posterior.variance / beliefs.estimate.variance
    """

    frame_format: FrameFormat
    estimate: Gaussian
    posterior: Gaussian
    iteration: int


@dataclass(frozen=True)
class Denoised:
    """A denoiser's answer.

    Args:
        posterior: The soft decisions that the loop feeds back, `[frames, Tx, N]`.
        llrs: What the receiver returns if this iteration is the last, `[frames, bits_per_frame]`;
            by default those of the estimate. A word that the decoder finds valid keeps its own.

    >>> Denoised(Gaussian(torch.zeros(8, 1, 64) + 0j, torch.ones(8, 1, 64))).llrs is None
    True
    """

    posterior: Gaussian
    llrs: Tensor | None = None


class Denoiser(nn.Module, Rebuildable):
    """The step from an estimate to soft decisions, which a receiver calls in each iteration.

    A subclass implements `forward`, and treats each frame on its own. This class changes nothing.

    >>> from afdm_torch import VAMP, Link
    >>> VAMP(Link().frame_format, denoiser=Denoiser()).denoiser
    Denoiser()
    """

    def forward(self, beliefs: Beliefs, state: Any) -> tuple[Denoised, Any]:
        """Return the soft decisions, and a state for the next iteration.

        Args:
            beliefs: The estimate, and what the receiver itself makes of it.
            state: That of the last iteration, or None. Its tensors lead with the frames.
        """
        return Denoised(beliefs.posterior), state


class Steering(nn.Module, Rebuildable):
    """The rule that sets the hardware's unknowns, the noise and the damping in each iteration.

    A subclass implements `forward`, and treats each frame on its own. This class follows the
    receiver's own rule.

    >>> from afdm_torch import BlindEM, Link
    >>> BlindEM(Link().frame_format, steering=Steering()).steering
    Steering()
    """

    def forward(self, progress: Progress, proposal: Controls, state: Any) -> tuple[Controls, Any]:
        """Return the controls, and a state for the next iteration.

        Args:
            progress: What the iteration has found.
            proposal: What the receiver's own rule makes of that.
            state: That of the last iteration, or None. Its tensors lead with the frames.
        """
        return proposal, state


class Stopping(nn.Module, Rebuildable):
    """The rule by which a frame leaves the loop: its checks hold, or its decisions stand still.

    With the decoder in the loop, only the checks count.

    Args:
        tolerance: The squared change of all of a frame's soft decisions that counts as none. While
            the residual is no more than noise, this share of their variance counts as none too.
        fewest: The iterations that a frame gets without the decoder.

    >>> from afdm_torch import BlindEM, Link
    >>> BlindEM(Link().frame_format, stop=Stopping(0.01)).has_fixed_depth
    False
    """

    def __init__(self, tolerance: float = 0.002, fewest: int = 3) -> None:
        super().__init__()
        self.tolerance = check_number("tolerance", tolerance, 0, 1e3)
        self.fewest = check_integer("fewest", fewest, 1, 1000)

    def forward(self, before: LoopState, after: LoopState) -> Tensor | None:
        """Return which frames have converged in an iteration, bool `[frames]`, or None for none."""
        if after.decoded is not None:
            return after.decoded.is_valid[:, 0]
        if after.iteration + 1 < self.fewest:
            return None
        assert after.posterior is not None and after.residual is not None  # noqa: PT018
        movement = mean_energy(after.posterior.mean - (before.posterior or before.prior).mean)
        is_quiet = (after.residual < _QUIET).all(1, keepdim=True)
        variance = after.posterior.variance.mean(-1, keepdim=True) * is_quiet
        return (movement < self.tolerance * (1 / after.frame_format.size + variance)).all(1)[:, 0]


def denoised(denoiser: Denoiser, beliefs: Beliefs, state: Any) -> tuple[Denoised, Any]:
    """Ask a denoiser."""
    found, state = check_answer(denoiser, denoiser(beliefs, state), Denoised)
    name, symbols, llrs = type(denoiser).__name__, beliefs.estimate.mean, found.llrs
    shapes = symbols.shape, (*symbols.shape[:-1], 1)
    mean = check_tensor(f"{name}'s mean", found.posterior.mean, symbols, symbols.shape)
    variance = check_tensor(f"{name}'s variance", found.posterior.variance, symbols.real, *shapes)
    if llrs is not None:
        shape = (symbols.shape[0], beliefs.frame_format.bits_per_frame)
        llrs = check_tensor(f"{name}'s llrs", llrs, variance, shape)
    return Denoised(Gaussian(mean, variance), llrs), state


def steered(
    steering: Steering, progress: Progress, proposal: Controls, state: Any
) -> tuple[Controls, Any]:
    """Ask a steering. It gets tensors where the proposal has numbers, and may return either."""
    zero = torch.zeros_like(progress.misfit)

    def in_tensors(controls: Controls) -> dict[str, Tensor]:
        return {
            key: x if torch.is_tensor(x) and x.ndim else x + zero
            for key, x in vars(controls).items()
        }

    given = in_tensors(proposal)
    found, state = check_answer(steering, steering(progress, Controls(**given), state), Controls)
    name, answer = type(steering).__name__, in_tensors(found)
    checked = (
        check_tensor(f"{name}'s {key}", answer[key], zero, x.shape, zero.shape)
        for key, x in given.items()
    )
    return Controls(*checked), state
