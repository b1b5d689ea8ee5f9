"""The classical answer to frequency-selective imbalance: filters fitted by least squares."""

from __future__ import annotations

import torch
from torch import Tensor

from afdm_torch.errors import InputError, check_integer
from afdm_torch.link.constellation import Gaussian
from afdm_torch.link.frame_format import FrameFormat
from afdm_torch.link.imbalance import IQImbalance
from afdm_torch.link.observation import Frames, Knows, Observation
from afdm_torch.link.radios import MAX_FILTER_TAPS
from afdm_torch.receivers.cascade import Cascade
from afdm_torch.tensors import cast

_ROUNDS = 12


class FIRCascade(Cascade):
    """The cascade with both mixers estimated as FIR filters from frames whose bits are known.

    Call `calibrate` first. Like `LearnedCascade`, it then serves that one pair of radios.
    """

    knows = Knows.CHANNEL
    advantage = "calibrated on these radios"
    filters: Tensor

    def __init__(self, frame_format: FrameFormat, memory: int = 2) -> None:
        super().__init__(frame_format)
        limit = min(MAX_FILTER_TAPS, frame_format.size) - 1
        self.memory = check_integer("memory", memory, 0, limit)
        # [Tx or Rx, direct or image, tap, real or imaginary]
        self.register_buffer("filters", torch.zeros(2, 2, self.memory + 1, 2))
        self._calibrated = False

    @torch.no_grad()
    def calibrate(self, frames: Frames) -> None:
        """Fit the Rx and the Tx filters in turns, on a flat batch of frames."""
        observation = cast(frames.observation.restricted_to(self.knows), torch.float64)
        waveform, count = self.frame_format.waveform, self.memory + 1
        symbols = self.frame_format.symbols(frames.bits, torch.complex128)
        known = Gaussian(symbols, torch.zeros_like(symbols.real))
        sent = waveform.modulate(symbols)
        units = [IQImbalance(*unit.chunk(2)) for unit in torch.eye(2 * count).to(sent)]
        tx = rx = units[0]
        for _ in range(_ROUNDS):
            channel = observation.channel
            if channel is None:
                noise = observation.noise_variance
                channel = self._channel_estimator(observation.undo_rx(rx), known, noise, tx).taps
            arrived = channel.after(tx, waveform)(sent)
            rx = self._fit([unit(arrived) for unit in units], observation.samples)
            echoes = [channel.after(unit, waveform)(sent) for unit in units]
            tx = self._fit(echoes, observation.undo_rx(rx))
        fitted = torch.stack([torch.stack([end.direct, end.image]) for end in (tx, rx)])
        self.filters.copy_(torch.view_as_real(fitted))
        self._calibrated = True

    def _fit(self, columns: list[Tensor], target: Tensor) -> IQImbalance:
        # The first samples depend on the prefix, which the columns leave out.
        design = torch.stack(columns, -1)[:, self.memory :].flatten(0, 1)
        gram = design.mH @ design
        # The ridge settles what improper symbols, whose image equals them, leave open.
        gram = gram + 1e-12 * gram[0, 0] * torch.eye(len(gram), device=gram.device)
        taps = torch.linalg.solve(gram, design.mH @ target[:, self.memory :].flatten())
        return IQImbalance(*taps.chunk(2))

    def _assumed_radios(self, observation: Observation) -> tuple[IQImbalance, IQImbalance]:
        if not self._calibrated:
            raise InputError("FIRCascade has not been calibrated: call calibrate(frames) first")
        tx, rx = torch.view_as_complex(self.filters).to(observation.samples)
        return IQImbalance(*tx), IQImbalance(*rx)
