"""The blind front-end receiver, steered by a recurrent network."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from afdm_torch.core.accelerators import numbers
from afdm_torch.core.errors import check_integer, check_number
from afdm_torch.hardware.device import Device
from afdm_torch.link.observation import Observation
from afdm_torch.phy.antennas import ANY
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import mean_energy
from afdm_torch.receivers.base import Detection
from afdm_torch.receivers.estimator import Estimator
from afdm_torch.receivers.front_end.blind import BlindFrontEnd
from afdm_torch.receivers.front_end.classical import ITERATIONS
from afdm_torch.receivers.front_end.devices import GROUPS
from afdm_torch.receivers.front_end.gauss_newton import FrontEndFit
from afdm_torch.receivers.front_end.hardware import GRADIENT_LIMIT
from afdm_torch.receivers.front_end.knobs import NAMES
from afdm_torch.receivers.front_end.offsets import Offsets
from afdm_torch.receivers.front_end.records import FrontEndIteration, FrontEndState
from afdm_torch.receivers.front_end.schedules import tuned_schedule
from afdm_torch.receivers.front_end.tracker import KalmanTracker
from afdm_torch.receivers.iterative.parts import Denoiser, Steering, Stopping
from afdm_torch.receivers.suppression.base import Suppressor

_SHARED, _OF_AN_ITERATION = 7, 12 + 2 * len(GROUPS)


class LearnedFrontEnd(BlindFrontEnd):
    """`FrontEndEM`, with its knobs set for each frame and layer by a recurrent network.

    The network reads frame averages, so its weights depend on neither N nor the waveform, and all
    layers share them. Untrained, it equals `FrontEndEM` in fading, at its tuned SNRs. The
    mean and spread of the hardware are parameters too, which fine-tuning fits to one pair of
    radios.

    Args:
        frame_format: The link's `frame_format`.
        layers: The most iterations for a frame; one that converges stops sooner.
        width: The network's hidden units.
        without: Pieces to take as ideal, as for `FrontEndEM`.
        devices: Further hardware to estimate.
        suppressor: Removes interference ahead of each iteration.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.
        estimator: With pilots, estimates the channel in each iteration.
        denoiser: Makes the soft decisions.
        steering: Changes what the receiver itself would do next.
        stop: Whether a frame leaves the loop once it has converged, or the rule for that.
        restarts: How often a frame is tried again whose residual shows a wrong answer. By
            default 2 with several transmit antennas, and else 0.
        gradient_limit: In training, bounds each frame's gradient, as for `IterativeReceiver`.
        offsets: Changes to the knobs by condition, such as `{"decoder": {"damping": 0.7}}`. Each
            table replaces the tuned one for its condition.
        trained_layers: The most iterations in training, which bounds its time and memory.
        noise_error_db: In training, half of the frames state a noise variance that is wrong by up
            to this, so that the network learns to measure its own.
        tracker: Remembers the radios from frame to frame of a sequence.

    >>> from afdm_torch import Link
    >>> LearnedFrontEnd(Link().frame_format).knowledge()
    'channel'
    """

    most_antennas = ANY

    def __init__(
        self,
        frame_format: FrameFormat,
        layers: int = ITERATIONS,
        width: int = 64,
        without: Sequence[str] = (),
        devices: Sequence[Device] = (),
        suppressor: Suppressor | None = None,
        turbo: bool | int = False,
        estimator: Estimator | None = None,
        denoiser: Denoiser | None = None,
        steering: Steering | None = None,
        stop: Stopping | bool | None = None,
        restarts: int | None = None,
        gradient_limit: float | None = GRADIENT_LIMIT,
        offsets: Offsets | None = None,
        trained_layers: int = 16,
        noise_error_db: float = 4.0,
        tracker: KalmanTracker | None = None,
    ) -> None:
        parts = (suppressor, turbo, estimator, denoiser, steering, stop, restarts, gradient_limit)
        layers = check_integer("layers", layers, 1, 1000)
        super().__init__(frame_format, without, devices, offsets, tracker, layers, *parts)
        self.trained_layers = check_integer("trained_layers", trained_layers, 1, 1000)
        self.noise_error_db = check_number("noise_error_db", noise_error_db, 0, 30)
        width = check_integer("width", width, 1, 2048)
        self.schedule = nn.Parameter(tuned_schedule("blind", frame_format))
        self.prior = nn.Parameter(torch.zeros(2, self.count))
        self.read = nn.Sequential(
            nn.Linear(_SHARED + len(GROUPS) + _OF_AN_ITERATION, width), nn.SiLU()
        )
        self.recur = nn.GRUCell(width, width)
        self.write = nn.Linear(2 * width, len(NAMES), bias=False)
        nn.init.zeros_(self.write.weight)

    def receive(self, observation: Observation) -> Detection:
        if self.training and self.noise_error_db:
            stated = observation.noise_variance
            error_db = self.noise_error_db * (2 * torch.rand_like(stated) - 1)
            error_db = error_db * (torch.rand_like(stated) < 0.5)
            observation = replace(observation, noise_variance=stated * 10 ** (error_db / 10))
        return super().receive(observation)

    def steer(
        self,
        iteration: int,
        state: FrontEndState,
        seen: FrontEndIteration | None,
        fit: FrontEndFit | None,
    ) -> tuple[Tensor, Tensor]:
        precision = self.write.weight.dtype
        read = self.read(self._features(iteration, state, seen, fit).to(precision))
        memory = self.recur(read, state.memory.to(precision) if seen is not None else None)
        settings = self.write(torch.cat([read, memory], -1)).to(state.thermal.dtype)
        return settings + super().steer(iteration, state, seen, fit)[0], memory

    @torch.no_grad()
    def _features(
        self,
        iteration: int,
        state: FrontEndState,
        detected: FrontEndIteration | None,
        fit: FrontEndFit | None,
    ) -> Tensor:
        """Ratios of frame averages, so that the weights depend on neither scale nor waveform."""
        thermal, noise, power = state.thermal, state.noise, state.power
        members, size = self.membership.to(thermal).mT, self.frame_format.size
        constants = [
            1 / (min(iteration, 12) + 2),
            min(iteration, 12) / 12,
            math.log(min(max(size, 32), 1024) / 256),
            detected is None,
        ]
        shared = [
            numbers(tuple(map(float, constants)), thermal).expand(thermal.shape[0], -1),
            _log(100 * thermal / power),
            _log(noise / thermal),
            5 * _log(mean_energy(state.observation.samples) / (power + thermal)),
            _log(0.1 + state.values.square() @ members / members.sum(0).clamp_min(1)) * 2,
        ]
        if detected is None or fit is None:
            return torch.cat([*shared, thermal.new_zeros(thermal.shape[0], _OF_AN_ITERATION)], -1)
        variance = detected.decided.variance
        ratios = [
            fit.residual / noise,
            fit.remaining / noise,
            fit.remaining / thermal,
            (fit.unexplained / detected.noise).square(),
            detected.misfit.square(),
            detected.step.frame_variance * 30,
            state.prior.variance * 30,
            100 * variance + 1e-3,
            (variance + 1e-4) / (state.decided.variance + 1e-4),
            300 * detected.movement + 1e-3,
            detected.step.correction.error.mean(-1, keepdim=True),
            1 + detected.channel_error / noise,
        ]
        now, before, both = (
            (first * second * fit.strength) @ members
            for first, second in (
                (fit.step, fit.step),
                (state.step, state.step),
                (fit.step, state.step),
            )
        )
        agreement = both / (now * before).sqrt().clamp_min(1e-20)
        return torch.cat(
            [*shared, _log(torch.cat(ratios, -1)), _log(0.01 + size * now / noise), agreement], -1
        )


def _log(ratio: Tensor) -> Tensor:
    return ratio.clamp(1e-4, 1e4).log() / 2
