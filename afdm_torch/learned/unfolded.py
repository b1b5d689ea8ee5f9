"""Receivers in which small networks steer the joint estimation and detection."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from afdm_torch.core.accelerators import numbers
from afdm_torch.core.errors import check_flag, check_integer
from afdm_torch.hardware.mixer import circularity
from afdm_torch.kernels.fusion.decorator import fused, fused_by_frame
from afdm_torch.link.observation import Knows, Observation
from afdm_torch.phy.antennas import ANY
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import mean_energy
from afdm_torch.receivers.estimator import Estimator
from afdm_torch.receivers.iterative.evidence import Evidence, Guess, Update
from afdm_torch.receivers.iterative.joint import JointReceiver, UnknownMixers, mismatch_of
from afdm_torch.receivers.iterative.parts import Denoiser, Steering, Stopping
from afdm_torch.receivers.iterative.vamp import DAMPING, ITERATIONS
from afdm_torch.receivers.suppression.base import Suppressor

_MEMORY = 16
_FEATURES = 33
# What a layer puts out: gates on three proposed steps, a free step, weights of three sources of
# noise, three variance scales, the damping and its memory.
_OUTPUTS = (12, 4, 3 + 3, 1, _MEMORY)
# Where training starts from: plain Gauss–Newton steps, with the residual counted as noise.
_STEP_SHARES, _NOISE_SHARES, _FIRST_IMAGE_POWER = (1.0, 0.3, 0.0), (1.5, 0.2, 0.1), 0.1
# The typical size of each mismatch, which scales what networks read and write.
_SPREADS = (0.2, 0.05, 0.2, 0.05)
_DAMPING_LOGIT = math.log(DAMPING / (1 - DAMPING))


class LearnedUnfolded(JointReceiver):
    """`VAMP` unfolded, estimating each frame's IQ imbalance as it detects.

    In each layer a network reads frame averages, so its weights depend on neither N nor the
    waveform. It weighs the proposed steps in the mismatch, and sets the damping and the variance
    corrections. All antennas share the networks.

    Args:
        frame_format: The link's `frame_format`.
        layers: The unfolded iterations.
        width: Each network's hidden units.
        told: Whether it is given the true imbalance, and learns only how far to trust each layer.
            Untrained, it then equals `VAMP`.
        suppressor: Removes interference ahead of each iteration.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.
        estimator: With pilots, estimates the channel in each iteration.
        denoiser: Makes the soft decisions.
        steering: Changes what the receiver itself would do next.
        stop: Whether a frame leaves the loop once it has converged, or the rule for that.
        restarts: How often a frame is tried again whose residual shows a wrong answer.

    >>> from afdm_torch import Link
    >>> LearnedUnfolded(Link().frame_format).knowledge()
    'channel'
    """

    most_antennas = ANY

    def __init__(
        self,
        frame_format: FrameFormat,
        layers: int = ITERATIONS,
        width: int = 64,
        told: bool = False,
        suppressor: Suppressor | None = None,
        turbo: bool | int = False,
        estimator: Estimator | None = None,
        denoiser: Denoiser | None = None,
        steering: Steering | None = None,
        stop: Stopping | bool | None = None,
        restarts: int = 0,
    ) -> None:
        hardware, layers = (
            UnknownMixers(self, check_flag("told", told)),
            check_integer("layers", layers, 1, 64),
        )
        parts = (suppressor, turbo, estimator, denoiser, steering, stop, restarts)
        super().__init__(frame_format, hardware, layers, *parts)
        width = check_integer("width", width, 1, 2048)
        self.knows = Knows.EVERYTHING if told else Knows.CHANNEL
        self.start = _network(4, width // 2 + 1, 5)
        self.layers = nn.ModuleList(
            _network(_FEATURES + _MEMORY, width, sum(_OUTPUTS)) for _ in range(self.iterations)
        )

    def first_guess(self, observation: Observation, channel_power: Tensor) -> Guess:
        thermal, samples = observation.noise_variance, observation.samples
        rho = torch.view_as_real(circularity(samples)).squeeze(-2)
        excess = _log(mean_energy(samples) / (channel_power + thermal))
        features = torch.cat([3 * rho, 10 * excess, _noise_level(thermal, channel_power)], -1)
        free, image_power = _run(self.start, features).split((4, 1), -1)
        memory = features.new_zeros(*rho.shape[:-1], _MEMORY)
        if observation.tx is not None and observation.rx is not None:
            return Guess(mismatch_of(observation.tx, observation.rx), thermal, memory)
        noise = thermal + _FIRST_IMAGE_POWER * channel_power * _factor(image_power)
        return Guess(free * numbers(_SPREADS, free), noise, memory)

    def update(self, iteration: int, evidence: Evidence) -> Update:
        guess, memory = evidence.guess, evidence.guess.memory
        assert memory is not None
        features, steps, residual = _read(evidence)
        outputs = _run(self.layers[iteration], torch.cat([features, memory], -1))
        blind = Knows.RX_IMBALANCE not in self.knows
        powers = evidence.thermal_noise, evidence.channel_power, residual
        return _steer(outputs, guess, steps if blind else None, *powers)


class LearnedBlind(LearnedUnfolded):
    """Networks estimate each frame's imbalance, and widely linear MMSE detects with it.

    Soft decisions serve the estimate only and cancel no interference, so detection stays linear.
    `detect` returns the estimates.

    Args:
        frame_format: The link's `frame_format`.
        layers: The rounds of detection and estimation.
        width: Each network's hidden units.
        suppressor: Removes interference ahead of each iteration.
        estimator: With pilots, estimates the channel in each iteration.
        denoiser: Makes the soft decisions.
        steering: Changes what the receiver itself would do next.
        stop: Whether a frame leaves the loop once it has converged, or the rule for that.

    >>> from afdm_torch import Link
    >>> LearnedBlind(Link().frame_format).knowledge()
    'channel'
    """

    feeds_back_decisions = False

    def __init__(
        self,
        frame_format: FrameFormat,
        layers: int = 5,
        width: int = 64,
        suppressor: Suppressor | None = None,
        estimator: Estimator | None = None,
        denoiser: Denoiser | None = None,
        steering: Steering | None = None,
        stop: Stopping | bool | None = None,
    ) -> None:
        parts = (suppressor, False, estimator, denoiser, steering, stop)
        super().__init__(frame_format, layers, width, False, *parts)


@fused
def _read(evidence: Evidence) -> tuple[Tensor, Tensor, Tensor]:
    """A layer's features, the two proposed steps, and the residual that the first would leave."""
    guess, power, step = evidence.guess, evidence.channel_power, evidence.step
    newton, residual = evidence.gauss_newton(numbers(_SPREADS, power))
    total = power + guess.noise
    # Steps are read against what noise alone would give, and as they are.
    significance = 4 * (total / guess.noise).sqrt()
    steps = torch.cat([newton, evidence.whitened_scores()], -1)
    symbol_variance = evidence.posterior.variance.mean(-1, keepdim=True)
    ratios = [
        guess.noise / evidence.thermal_noise,
        1 + evidence.channel_error / guess.noise,
        evidence.fit[..., 4, 4:] / guess.noise,
        residual / guess.noise,
        evidence.misfit.square(),
        step.frame_variance,
        step.frame_variance * power / guess.noise,
        evidence.prior.variance,
        symbol_variance + 1e-4,
        mean_energy(step.residual) / (evidence.prior.variance * power + guess.noise),
    ]
    features = torch.cat(
        [
            guess.mismatch / numbers(_SPREADS, power),
            torch.asinh(steps * significance),
            torch.asinh(steps[..., ::2] * 10),
            3 * torch.view_as_real(circularity(evidence.samples)).squeeze(-2),
            3 * torch.view_as_real(circularity(evidence.decided)).squeeze(-2),
            evidence.fit[..., 0, 2:3] / total,
            5 * _log(mean_energy(evidence.samples) / total),
            _noise_level(evidence.thermal_noise, power),
            _log(torch.cat(ratios, -1)) / 2,
        ],
        -1,
    )
    return features, steps, residual


@fused_by_frame
def _steer(
    outputs: Tensor,
    guess: Guess,
    steps: Tensor | None,
    thermal: Tensor,
    power: Tensor,
    residual: Tensor,
) -> Update:
    """What a layer's outputs mean. Without proposed `steps`, the mismatch stays."""
    assert guess.memory is not None
    gates, free, scales, damping, memory = outputs.split(_OUTPUTS, -1)
    weights, noise_scale, estimate_scale, prior_scale = _factor(scales).split((3, 1, 1, 1), -1)
    mismatch, noise = guess.mismatch, thermal * noise_scale
    if steps is not None:
        # Every term shrinks with the residual, so that none leaves a floor at high SNR.
        reach = (guess.noise / (power + guess.noise)).sqrt()
        proposals = torch.stack([*steps.split(4, -1), mismatch * reach / 4], -1).clamp(-1, 1)
        gates = gates.unflatten(-1, (4, 3)) + numbers(_STEP_SHARES, gates)
        step = (gates * proposals).sum(-1) + free * numbers(_SPREADS, free) * reach
        sources = [residual - thermal, power * step.square().sum(-1, True), guess.noise - thermal]
        weights = weights * numbers(_NOISE_SHARES, weights)
        extra = (weights * torch.cat(sources, -1).clamp_min(0)).sum(-1, keepdim=True)
        mismatch, noise = mismatch + step, noise + torch.minimum(extra, power)
    guess = Guess(mismatch, noise, guess.memory + memory)
    return Update(guess, torch.sigmoid(_DAMPING_LOGIT + damping), estimate_scale, prior_scale)


def _network(inputs: int, width: int, outputs: int) -> nn.Sequential:
    last = nn.Linear(width, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(
        nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), last
    )


def _run(network: nn.Module, features: Tensor) -> Tensor:
    """Call a network in its own precision, whatever the signal's."""
    return network(features.to(next(network.parameters()).dtype)).to(features.dtype)


def _log(ratio: Tensor) -> Tensor:
    return ratio.clamp(1e-4, 1e4).log()


def _noise_level(noise: Tensor, power: Tensor) -> Tensor:
    return _log(30 * noise / power).clamp(-4.5, 4.5) / 2


def _factor(output: Tensor) -> Tensor:
    return (4 * torch.tanh(output / 4)).exp()
