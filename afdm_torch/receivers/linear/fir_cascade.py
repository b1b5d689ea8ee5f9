"""The classical answer to frequency-selective imbalance: filters fitted by least squares."""

from __future__ import annotations

import torch
from torch import Tensor

from afdm_torch.core.errors import InputError, check_integer
from afdm_torch.core.tensors import cast
from afdm_torch.hardware.mixer import MAX_FILTER_TAPS, IQImbalance
from afdm_torch.link.checks import checked_observation
from afdm_torch.link.observation import Frames, Knows, Observation
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.base import declared_part
from afdm_torch.receivers.estimator import Estimator
from afdm_torch.receivers.linear.cascade import Cascade

_ROUNDS = 6
# The ridge holds still what frames cannot tell, such as which end a gain belongs to. An estimated
# channel can take up a gain or a filter too, which calls for a firmer one.
_RIDGE, _RIDGE_WITH_PILOTS = 1e-4, 1e-2


class FIRCascade(Cascade):
    """The cascade with both mixers estimated as FIR filters from frames whose bits are known.

    Call `calibrate` first. Like `LearnedCascade`, it then serves that one pair of radios.

    Args:
        frame_format: The link's `frame_format`.
        memory: Each filter's taps beyond the first.
        estimator: With pilots, a channel estimator of your own.

    >>> from afdm_torch import Link
    >>> FIRCascade(Link().frame_format).needs_calibration
    True
    """

    knows = Knows.CHANNEL
    advantage = "calibrated on these radios"
    filters: Tensor

    def __init__(
        self, frame_format: FrameFormat, memory: int = 2, estimator: Estimator | None = None
    ) -> None:
        super().__init__(frame_format, estimator=estimator)
        limit = min(MAX_FILTER_TAPS, frame_format.size) - 1
        self.memory = check_integer("memory", memory, 0, limit)
        # [Tx or Rx, direct or image, tap, real or imaginary]
        self.register_buffer("filters", torch.zeros(2, 2, self.memory + 1, 2))
        self.needs_calibration = True
        self.register_load_state_dict_post_hook(_note_calibration)

    @torch.no_grad()
    def calibrate(self, frames: Frames) -> None:
        """Fit both mixers to a flat batch of frames, by Gauss–Newton from ideal radios.

        A filter acts much alike at either end, so fitting the ends in turns would crawl.
        """
        observation = cast(
            declared_part(self, checked_observation(frames.observation)), torch.float64
        )
        waveform, noise = self.frame_format.waveform, observation.noise_variance
        symbols = self.frame_format.symbols(frames.bits, torch.complex128)
        known, sent = Gaussian(symbols, torch.zeros_like(symbols.real)), waveform.modulate(symbols)
        filters = torch.zeros_like(self.filters, dtype=torch.float64)
        filters[:, 0, 0, 0] = 1
        units = _mixers(torch.eye(filters[0].numel()).to(filters).view(-1, *filters.shape[1:]))
        for _ in range(_ROUNDS):
            tx, rx = _mixers(filters)
            channel = observation.channel
            if channel is None:
                channel = self.fit_channel(
                    observation.undo_rx(rx), known, noise, tx, known_offset=observation.known_offset
                ).taps
            arrived = channel.after(tx, waveform)(sent)
            columns = [rx(channel.after(unit, waveform)(sent)) for unit in units]
            columns += [unit(arrived) for unit in units]
            filters += self._step(columns, observation.samples - rx(arrived)).view_as(filters)
        self.filters.copy_(filters)
        self.needs_calibration = False

    def _step(self, columns: list[Tensor], residual: Tensor) -> Tensor:
        # The first samples depend on the prefix, which the columns leave out.
        rows = torch.stack([part[:, self.memory :] for part in (*columns, residual)])
        rows = torch.view_as_real(rows).flatten(1)
        gram, matched = (rows[:-1] @ rows.mT).split(len(columns), -1)
        share = _RIDGE if self.frame_format.pilots is None else _RIDGE_WITH_PILOTS
        ridge = share * gram[0, 0] * torch.eye(len(gram)).to(gram)
        return torch.linalg.solve(gram + ridge, matched)

    def assumed_radios(self, observation: Observation) -> tuple[IQImbalance, IQImbalance]:
        if self.needs_calibration:
            raise InputError("FIRCascade has not been calibrated: call calibrate(frames) first")
        tx, rx = _mixers(self.filters.to(observation.noise_variance))
        return tx, rx


def _note_calibration(receiver: FIRCascade, _: object) -> None:
    receiver.needs_calibration = not receiver.filters.any()


def _mixers(filters: Tensor) -> list[IQImbalance]:
    return [IQImbalance(*taps) for taps in torch.view_as_complex(filters)]
