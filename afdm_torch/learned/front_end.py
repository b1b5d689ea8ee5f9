"""The blind front-end receiver, steered by a recurrent network."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from afdm_torch.core.accelerators import numbers
from afdm_torch.core.errors import check_integer
from afdm_torch.hardware.device import Device
from afdm_torch.link.observation import Observation
from afdm_torch.phy.antennas import ONE_STREAM
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import mean_energy
from afdm_torch.receivers.base import Detection
from afdm_torch.receivers.front_end.blind import BlindFrontEnd, Fit
from afdm_torch.receivers.front_end.classical import ITERATIONS
from afdm_torch.receivers.front_end.controls import NAMES
from afdm_torch.receivers.front_end.devices import GROUPS
from afdm_torch.receivers.front_end.loop import Iteration, State
from afdm_torch.receivers.front_end.schedules import scheduled, tuned_schedule
from afdm_torch.receivers.suppression.base import Suppressor

_SHARED, _OF_AN_ITERATION = 7, 12 + 2 * len(GROUPS)
_MISLEADING_DB = 4.0


class LearnedFrontEnd(BlindFrontEnd):
    """`FrontEndEM`, with its knobs set for each frame and layer by a recurrent network.

    The network reads frame averages, so its weights depend on neither N nor the waveform, and all
    layers share them. Untrained, it equals `FrontEndEM` in fading, at its tuned SNRs. The
    mean and spread of the hardware are parameters too, which fine-tuning fits to one pair of
    radios. In training mode it is told a wrong noise variance for half of the frames.

    Args:
        frame_format: The link's `frame_format`.
        layers: The most iterations for a frame; one that settles stops sooner.
        width: The network's hidden units.
        without: Pieces to take as ideal, as for `FrontEndEM`.
        devices: Further hardware to estimate.
        suppressor: Removes interference ahead of each iteration.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.

    >>> from afdm_torch import Link
    >>> LearnedFrontEnd(Link().frame_format).knowledge()
    'channel'
    """

    most_antennas = ONE_STREAM

    def __init__(
        self,
        frame_format: FrameFormat,
        layers: int = ITERATIONS,
        width: int = 64,
        without: Sequence[str] = (),
        devices: Sequence[Device] = (),
        suppressor: Suppressor | None = None,
        turbo: bool | int = False,
    ) -> None:
        super().__init__(frame_format, layers, without, devices, suppressor, turbo, "layers")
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
        if self.training:
            # Half of the frames state a wrong noise variance, so that it learns to measure its own.
            stated = observation.noise_variance
            error_db = (
                _MISLEADING_DB * (2 * torch.rand_like(stated) - 1) * (torch.rand_like(stated) < 0.5)
            )
            observation = replace(observation, noise_variance=stated * 10 ** (error_db / 10))
        return super().receive(observation)

    def steer(
        self, iteration: int, state: State, seen: Iteration | None, fit: Fit | None
    ) -> tuple[Tensor, Tensor]:
        precision = self.write.weight.dtype
        read = self.read(self._features(iteration, state, seen, fit).to(precision))
        memory = self.recur(read, state.memory.to(precision) if seen is not None else None)
        settings = self.write(torch.cat([read, memory], -1)).to(state.thermal.dtype)
        return settings + scheduled(self.schedule, iteration, seen, state.thermal), memory

    @torch.no_grad()
    def _features(
        self, iteration: int, state: State, detected: Iteration | None, fit: Fit | None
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
            numbers(tuple(map(float, constants)), thermal).expand(len(thermal), -1),
            _log(100 * thermal / power),
            _log(noise / thermal),
            5 * _log(mean_energy(state.observation.samples) / (power + thermal)),
            _log(0.1 + state.values.square() @ members / members.sum(0).clamp_min(1)) * 2,
        ]
        if detected is None or fit is None:
            return torch.cat([*shared, thermal.new_zeros(len(thermal), _OF_AN_ITERATION)], -1)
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
