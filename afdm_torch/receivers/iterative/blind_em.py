"""The strongest untrained receiver that is not told the imbalance."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.hardware.mixer import circularity
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.link.observation import Observation
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.iterative.joint import Evidence, Guess, JointReceiver, Update
from afdm_torch.receivers.iterative.vamp import ITERATIONS


@dataclass(frozen=True)
class Tuning:
    """The constants of `BlindEM`, as `scripts/tune_blind_em.py` found them."""

    circularity_share: float = 0.69
    """Of the circularity estimate of the Rx α, for a start."""
    first_image_power: float = 1.1
    """Over the channel's power: the noise that the unknown images are first taken to add."""
    alpha_spread: float = 0.7
    phase_spread: float = 0.0087
    """The prior's standard deviations of α and θ/2."""
    relaxation: float = 0.88
    """Soft decisions absorb part of the image, so the plain step falls short."""
    doubt_relaxation: float = 0.13
    """More of it while the decisions are unsure."""
    score_share: float = 0.34
    """Of the step that the likelihood with the data integrated out proposes."""
    step_noise: float = 0.24
    """The share of the last step's power that is taken to be still uncompensated."""
    residual_noise: float = 1.3
    """How many times the residual above the thermal noise counts: MMSE amplifies what is left."""
    estimate_scale: float = 1.2
    damping: float = 0.084


class BlindEM(JointReceiver):
    """Expectation–maximisation over both imbalances, in turns with `VAMP`.

    It starts from the frame's circularity. Each iteration takes one over-relaxed Gauss–Newton
    step on the residual of the soft decisions, under a zero-mean prior, and re-estimates the
    noise. `detect` returns the estimates.

    >>> from afdm_torch import Link, seeded_generator
    >>> link = Link()
    >>> frames = link.sample(1, snr_db=45, generator=seeded_generator(0))
    >>> alpha, theta = BlindEM(link.frame_format).detect(frames.observation).tx.mismatch()
    >>> round(alpha.item(), 2)
    0.26
    """

    tuning = Tuning()

    def __init__(self, frame_format: FrameFormat, iterations: int = ITERATIONS) -> None:
        super().__init__(frame_format, iterations)
        self.eval()

    def first_guess(self, observation: Observation, channel_power: Tensor) -> Guess:
        tuning = self.tuning
        alpha = circularity(observation.samples).real / 2 * tuning.circularity_share
        zero = torch.zeros_like(alpha)
        if not self.frame_format.constellation.is_proper():
            alpha = zero
        noise = observation.noise_variance + tuning.first_image_power * channel_power
        return Guess(torch.cat([zero, zero, alpha, zero], -1), noise)

    def update(self, iteration: int, evidence: Evidence) -> Update:
        return _update(self.tuning, evidence)


@fused
def _update(tuning: Tuning, evidence: Evidence) -> Update:
    guess, thermal = evidence.guess, evidence.thermal_noise
    spreads = thermal.new_tensor([tuning.alpha_spread, tuning.phase_spread] * 2)
    step, residual = evidence.gauss_newton(spreads)
    doubt = evidence.posterior.variance.mean(-1, keepdim=True)
    step = step * (tuning.relaxation + tuning.doubt_relaxation * doubt.sqrt())
    step = step + tuning.score_share * evidence.whitened_scores()
    noise = (
        thermal
        + tuning.step_noise * evidence.channel_power * step.square().sum(-1, keepdim=True)
        + tuning.residual_noise * (residual - thermal).clamp_min(0)
    )
    return Update(
        Guess(guess.mismatch + step, noise),
        tuning.damping,
        tuning.estimate_scale,
    )
