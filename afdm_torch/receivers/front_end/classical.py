"""The two receivers without a network: one blind, and one that is told everything."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from afdm_torch.core.errors import InputError, check_flag
from afdm_torch.hardware.device import Device, in_transmitter
from afdm_torch.link.observation import Knows, Observation
from afdm_torch.phy.antennas import ANY
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import mean_energy
from afdm_torch.receivers.estimator import Estimator
from afdm_torch.receivers.front_end.blind import CALIBRATED, BlindFrontEnd
from afdm_torch.receivers.front_end.chain import Chain
from afdm_torch.receivers.front_end.devices import told_chain
from afdm_torch.receivers.front_end.gauss_newton import FrontEndFit
from afdm_torch.receivers.front_end.hardware import GRADIENT_LIMIT, FrontEndReceiver
from afdm_torch.receivers.front_end.knobs import Knobs
from afdm_torch.receivers.front_end.offsets import Offsets
from afdm_torch.receivers.front_end.records import FrontEndIteration, FrontEndState
from afdm_torch.receivers.front_end.schedules import scheduled, tuned_schedule
from afdm_torch.receivers.front_end.tracker import KalmanTracker
from afdm_torch.receivers.iterative.parts import Denoiser, Steering, Stopping
from afdm_torch.receivers.suppression.base import Suppressor

ITERATIONS = 32


class FrontEndEM(BlindFrontEnd):
    """Blind expectation–maximisation over the whole front end, with tuned constants.

    It estimates both mixers with their filters, the PA's AM/AM and AM/PM, the CFO, the phase noise
    and the DC offset from each frame alone, and `detect` returns them.

    Args:
        frame_format: The link's `frame_format`.
        iterations: The most for a frame; one that converges stops sooner.
        without: Pieces to take as ideal, of `tx_mixer`, `amplifier`, `oscillator`, `rx_mixer`, `dc`
            and `filters`.
        calibrated: Whether it first learns one pair of radios from frames whose bits are known.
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
        tracker: Remembers the radios from frame to frame of a sequence.

    >>> from afdm_torch import AFDM, DCOffset, Link, seeded_generator
    >>> link = Link(AFDM(256), impairments=[DCOffset(-20)])
    >>> frames = link.sample(1, snr_db=40, generator=seeded_generator(0))
    >>> round(FrontEndEM(link.frame_format).detect(frames.observation).hardware.dc.abs().item(), 2)
    0.1
    """

    most_antennas = ANY
    _usual_schedule, _usual_offsets = "blind", "classical"

    def __init__(
        self,
        frame_format: FrameFormat,
        iterations: int = ITERATIONS,
        without: Sequence[str] = (),
        calibrated: bool = False,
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
        tracker: KalmanTracker | None = None,
    ) -> None:
        parts = (suppressor, turbo, estimator, denoiser, steering, stop, restarts, gradient_limit)
        super().__init__(frame_format, without, devices, offsets, tracker, iterations, *parts)
        self.schedule = tuned_schedule(self._usual_schedule, frame_format)
        self.register_buffer("prior", torch.zeros(2, self.count))
        self.needs_calibration = check_flag("calibrated", calibrated)
        self.register_load_state_dict_post_hook(_note_calibration)
        self.eval()

    def steer(
        self,
        iteration: int,
        state: FrontEndState,
        seen: FrontEndIteration | None,
        fit: FrontEndFit | None,
    ) -> tuple[Tensor, Tensor]:
        if self.needs_calibration:
            raise InputError("FrontEndEM has not been calibrated: call calibrate(frames) first")
        return super().steer(iteration, state, seen, fit)


def _note_calibration(receiver: FrontEndEM, _: object) -> None:
    if receiver.prior.any():
        receiver.needs_calibration, receiver.advantage = False, CALIBRATED


class FrontEndGenie(FrontEndReceiver):
    """The limit of `FrontEndEM`: its loop, told each frame's mixers, PA, phase and DC offset.

    Its frames must come from `link.sample(..., hardware=True)`, which `evaluate` sees to.

    Args:
        frame_format: The link's `frame_format`.
        iterations: The most for a frame; one that converges stops sooner.
        suppressor: Removes interference ahead of each iteration.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.
        estimator: With pilots, estimates the channel in each iteration.
        denoiser: Makes the soft decisions.
        steering: Changes what the receiver itself would do next.
        stop: Whether a frame leaves the loop once it has converged, or the rule for that.
        restarts: How often a frame is tried again whose residual shows a wrong answer. By
            default 2 with several transmit antennas, and else 0.
        gradient_limit: In training, bounds each frame's gradient, as for `IterativeReceiver`.

    >>> from afdm_torch import Link
    >>> FrontEndGenie(Link().frame_format).knowledge()
    "channel, Tx IQI, Rx IQI, all other hardware, a genie's limit"
    """

    knows = Knows.EVERYTHING | Knows.HARDWARE
    advantage = "a genie's limit"
    most_antennas = ANY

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
        restarts: int | None = None,
        gradient_limit: float | None = GRADIENT_LIMIT,
    ) -> None:
        parts = (suppressor, turbo, estimator, denoiser, steering, stop, restarts, gradient_limit)
        super().__init__(frame_format, iterations, *parts)
        self.schedule = tuned_schedule("genie", frame_format)
        self.eval()

    def start(self, state: FrontEndState) -> FrontEndState:
        observation = state.observation
        assert observation.hardware is not None
        thermal = state.thermal + observation.hardware.converter_noise * mean_energy(
            observation.samples
        )
        return self._steered(-1, replace(state, thermal=thermal), None)

    def chain(self, state: FrontEndState) -> Chain:
        return told_chain(state.observation)

    def tx_memory(self, observation: Observation) -> int:
        assert observation.tx is not None and observation.hardware is not None  # noqa: PT018
        own = (device for device, _ in observation.hardware.devices if in_transmitter(device))
        return observation.tx.memory + sum(device.memory for device in own)

    def update(
        self, iteration: int, state: FrontEndState, seen: FrontEndIteration
    ) -> tuple[FrontEndState, Tensor]:
        return self._steered(iteration, state, seen), seen.misfit

    def _steered(
        self, iteration: int, state: FrontEndState, detected: FrontEndIteration | None
    ) -> FrontEndState:
        controls = Knobs.of(
            state.limited(scheduled(self.schedule, iteration, detected, state.thermal))
        )
        return replace(state, controls=controls, noise=state.thermal * controls["thermal"])
