"""The two receivers without a network: one blind, and one that is told everything."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from afdm_torch.core.errors import InputError, check_flag
from afdm_torch.hardware.device import Device, in_transmitter
from afdm_torch.link.observation import Knows, Observation
from afdm_torch.phy.antennas import ONE_STREAM
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import mean_energy
from afdm_torch.receivers.front_end.blind import CALIBRATED, BlindFrontEnd, Fit
from afdm_torch.receivers.front_end.chain import Chain
from afdm_torch.receivers.front_end.controls import Controls, knob_changes
from afdm_torch.receivers.front_end.devices import GROUPS, told_chain
from afdm_torch.receivers.front_end.loop import FrontEndReceiver, Iteration, State
from afdm_torch.receivers.front_end.schedules import firmer_priors, scheduled, tuned_schedule
from afdm_torch.receivers.suppression.base import Suppressor

ITERATIONS = 32
# Added to the settings behind a decoder, whose decisions follow the noise far less. They were
# chosen by the block error rate of cheap radios with pilots.
_WITH_DECODER = {
    "leave_out": -0.5,
    "linear_residual": -0.7,
    "estimate_scale": -0.15,
    "precision": 0.7,
    "gain_bias": 0.7,
    "damping": 0.7,
}
# Likewise with several receive antennas, where the tuned steps overshoot.
_WITH_BRANCHES = {"step": -0.25}
# And without fading, where both mixers' images coincide and their difference would run off.
_WITH_LIKE_IMAGES = {"step.tx_image": -1.0, "momentum.tx_image": -2.0, "precision.tx_image": 2.0}
_LIKENESS_FROM, _LIKENESS_TO = 0.6, 0.75


class FrontEndEM(BlindFrontEnd):
    """Blind expectation–maximisation over the whole front end, with tuned constants.

    It estimates both mixers with their filters, the PA's AM/AM and AM/PM, the CFO, the phase noise
    and the DC offset from each frame alone, and `detect` returns them.

    Args:
        frame_format: The link's `frame_format`.
        iterations: The most for a frame; one that settles stops sooner.
        without: Pieces to take as ideal, of `tx_mixer`, `amplifier`, `oscillator`, `rx_mixer`, `dc`
            and `filters`.
        calibrated: Whether it first learns one pair of radios from frames whose bits are known.
        devices: Further hardware to estimate.
        suppressor: Removes interference ahead of each iteration.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.

    >>> from afdm_torch import AFDM, DCOffset, Link, seeded_generator
    >>> link = Link(AFDM(256), impairments=[DCOffset(-20)])
    >>> frames = link.sample(1, snr_db=40, generator=seeded_generator(0))
    >>> round(FrontEndEM(link.frame_format).detect(frames.observation).hardware.dc.abs().item(), 2)
    0.1
    """

    most_antennas = ONE_STREAM

    def __init__(
        self,
        frame_format: FrameFormat,
        iterations: int = ITERATIONS,
        without: Sequence[str] = (),
        calibrated: bool = False,
        devices: Sequence[Device] = (),
        suppressor: Suppressor | None = None,
        turbo: bool | int = False,
    ) -> None:
        super().__init__(frame_format, iterations, without, devices, suppressor, turbo)
        self.schedule = tuned_schedule("blind", frame_format)
        self.register_buffer("prior", torch.zeros(2, self.count))
        self.needs_calibration = check_flag("calibrated", calibrated)
        self.register_load_state_dict_post_hook(_note_calibration)
        self.eval()

    def steer(
        self, iteration: int, state: State, seen: Iteration | None, fit: Fit | None
    ) -> tuple[Tensor, Tensor]:
        if self.needs_calibration:
            raise InputError("FrontEndEM has not been calibrated: call calibrate(frames) first")
        settings = scheduled(self.schedule, iteration, seen, state.thermal)
        if self.turbo:
            settings = settings + knob_changes(_WITH_DECODER, settings)
        if self.branches.count > 1:
            settings = settings + knob_changes(_WITH_BRANCHES, settings)
        if fit is not None:
            settings = settings + self._likeness(fit) * knob_changes(_WITH_LIKE_IMAGES, settings)
        return settings + firmer_priors(self.frame_format, state.thermal), state.memory

    def _likeness(self, fit: Fit) -> Tensor:
        """From 0 to 1, as the squared correlation of the two mixers' images nears 1."""
        members = self.membership.to(fit.strength)
        tx, rx = (members[GROUPS.index(f"{end}_image")] for end in ("tx", "rx"))
        powers = (fit.strength @ tx) * (fit.strength @ rx)
        squared = 2 * (fit.gram.square() @ rx @ tx) / powers.clamp_min(1e-30)
        return ((squared[:, None] - _LIKENESS_FROM) / (_LIKENESS_TO - _LIKENESS_FROM)).clamp(0, 1)


def _note_calibration(receiver: FrontEndEM, _: object) -> None:
    if receiver.prior.any():
        receiver.needs_calibration, receiver.advantage = False, CALIBRATED


class FrontEndGenie(FrontEndReceiver):
    """The limit of `FrontEndEM`: its loop, told each frame's mixers, PA, phase and DC offset.

    Its frames must come from `link.sample(..., hardware=True)`, which `evaluate` sees to.

    Args:
        frame_format: The link's `frame_format`.
        iterations: The most for a frame; one that settles stops sooner.
        suppressor: Removes interference ahead of each iteration.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.

    >>> from afdm_torch import Link
    >>> FrontEndGenie(Link().frame_format).knowledge()
    "channel, Tx IQI, Rx IQI, all other hardware, a genie's limit"
    """

    knows = Knows.EVERYTHING | Knows.HARDWARE
    advantage = "a genie's limit"
    most_antennas = ONE_STREAM

    def __init__(
        self,
        frame_format: FrameFormat,
        iterations: int = ITERATIONS,
        suppressor: Suppressor | None = None,
        turbo: bool | int = False,
    ) -> None:
        super().__init__(frame_format, iterations, suppressor, turbo)
        self.schedule = tuned_schedule("genie", frame_format)
        self.eval()

    def start(self, state: State) -> State:
        observation = state.observation
        assert observation.hardware is not None
        thermal = state.thermal + observation.hardware.converter_noise * mean_energy(
            observation.samples
        )
        return self._steered(-1, replace(state, thermal=thermal), None)

    def chain(self, state: State) -> Chain:
        return told_chain(state.observation)

    def tx_memory(self, observation: Observation) -> int:
        assert observation.tx is not None and observation.hardware is not None  # noqa: PT018
        own = (device for device, _ in observation.hardware.devices if in_transmitter(device))
        return observation.tx.memory + sum(device.memory for device in own)

    def update(self, iteration: int, state: State, seen: Iteration) -> tuple[State, Tensor]:
        return self._steered(iteration, state, seen), seen.misfit

    def _steered(self, iteration: int, state: State, detected: Iteration | None) -> State:
        controls = Controls.of(
            state.limited(scheduled(self.schedule, iteration, detected, state.thermal))
        )
        return replace(state, controls=controls, noise=state.thermal * controls["thermal"])
