"""The strongest untrained receiver that is not told the imbalance."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.hardware.mixer import circularity
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.link.observation import Observation
from afdm_torch.phy.antennas import ANY
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.estimator import Estimator
from afdm_torch.receivers.iterative.evidence import Evidence, Guess, Update
from afdm_torch.receivers.iterative.joint import JointReceiver, UnknownMixers
from afdm_torch.receivers.iterative.parts import Denoiser, Steering, Stopping
from afdm_torch.receivers.iterative.vamp import ITERATIONS, RESTARTS
from afdm_torch.receivers.suppression.base import Suppressor

# Over the channel's power. It keeps the step definite where the residual vanishes.
_MIN_LOADING = 1e-3


@dataclass(frozen=True)
class Tuning:
    """The constants of `BlindEM`, tuned with `scripts/tune_blind_em.py`."""

    circularity_share: float = 0.66
    """Of the circularity estimate of the Rx α, for a start."""
    first_image_power: float = 0.3
    """Over the channel's power: the noise that the unknown images are first taken to add."""
    alpha_spread: float = 1.3
    phase_spread: float = 0.0093
    """The prior's standard deviations of α and θ/2."""
    residual_loading: float = 1.1
    """Levenberg's λ over the residual's power."""
    relaxation: float = 1.1
    """Soft decisions absorb part of the image, so the plain step falls short."""
    variance_relaxation: float = 1.4
    """More of it while the decisions are unsure."""
    tx_score_share: float = 1.3
    rx_score_share: float = 0.4
    """Of the steps that the likelihood with the data integrated out proposes."""
    trust_radius: float = 0.37
    """The length that no step exceeds."""
    step_noise: float = 0.12
    """The share of the last step's power that is taken to be still uncompensated."""
    residual_noise: float = 1.9
    """How many times the residual above the thermal noise counts: MMSE amplifies what is left."""
    estimate_scale: float = 1.2
    damping: float = 0.036


class BlindEM(JointReceiver):
    """Blind expectation–maximisation over both IQ imbalances, in turns with `VAMP`.

    It starts from the frame's circularity. Each iteration takes one over-relaxed
    Levenberg–Marquardt step on the residual of the soft decisions, under a zero-mean prior, and
    re-estimates the noise. `detect` returns the estimates. Without fading, little tells one end's
    imbalance from the other's, and only their joint effect is then accurate.

    Args:
        frame_format: The link's `frame_format`.
        iterations: The rounds of detection and estimation.
        suppressor: Removes interference ahead of each iteration.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.
        estimator: With pilots, estimates the channel in each iteration.
        denoiser: Makes the soft decisions.
        steering: Changes what the receiver itself would do next.
        stop: Whether a frame leaves the loop once it has converged, or the rule for that.
        restarts: How often a frame is tried again whose residual shows a wrong answer.

    >>> from afdm_torch import Link, seeded_generator
    >>> observation = Link().sample(1, snr_db=45, generator=seeded_generator(0)).observation
    >>> alpha, theta = BlindEM(Link().frame_format).detect(observation).tx.mismatch()
    >>> round(alpha.item(), 2)
    0.26
    """

    most_antennas = ANY
    tuning = Tuning()

    def __init__(
        self,
        frame_format: FrameFormat,
        iterations: int = ITERATIONS,
        suppressor: Suppressor | None = None,
        turbo: bool | int = False,
        estimator: Estimator | None = None,
        denoiser: Denoiser | None = None,
        steering: Steering | None = None,
        stop: Stopping | bool | None = None,
        restarts: int = RESTARTS,
    ) -> None:
        parts = (suppressor, turbo, estimator, denoiser, steering, stop, restarts)
        super().__init__(frame_format, UnknownMixers(self), iterations, *parts)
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
    step, residual = _levenberg_marquardt(tuning, evidence)
    # Sure decisions have a variance of 0, where the root has no gradient.
    symbol_variance = evidence.posterior.variance.mean(-1, keepdim=True).clamp_min(1e-12)
    step = step * (tuning.relaxation + tuning.variance_relaxation * symbol_variance.sqrt())
    tx, rx = evidence.whitened_scores().split(2, -1)
    scores = torch.cat([tuning.tx_score_share * tx, tuning.rx_score_share * rx], -1)
    # Once the prior is sure, the scores only repeat the step, and the sum would overshoot.
    step = step + scores * (1 - evidence.step.correction.error.mean(-1, keepdim=True))
    step = step / (1 + step.square().sum(-1, keepdim=True) / tuning.trust_radius**2).sqrt()
    noise = (
        thermal
        + tuning.step_noise * evidence.channel_power * step.square().sum(-1, keepdim=True)
        + tuning.residual_noise * (residual - thermal).clamp_min(0)
    )
    return Update(Guess(guess.mismatch + step, noise), tuning.damping, tuning.estimate_scale)


def _levenberg_marquardt(tuning: Tuning, evidence: Evidence) -> tuple[Tensor, Tensor]:
    """`Evidence.gauss_newton`, with the diagonal loaded in proportion to the residual.

    On a steady, real channel both ends' images coincide. Their difference then changes only the
    gain, to second order, and an unloaded step runs off along it to fit shrunken soft decisions.
    """
    noise = evidence.guess.noise / (2 * evidence.samples.shape[-1])
    precisions = [noise / tuning.alpha_spread**2, noise / tuning.phase_spread**2]
    residual = evidence.fit[..., 4, 4:]
    loading = tuning.residual_loading * residual + _MIN_LOADING * evidence.channel_power
    return evidence.newton_step(torch.cat(precisions * 2, -1), loading)
