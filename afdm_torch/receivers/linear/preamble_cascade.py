"""The paper's receiver without a genie."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from afdm_torch.channels.taps import convolve
from afdm_torch.core.errors import InputError
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.link.observation import Observation
from afdm_torch.phy.antennas import ANY
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import energy
from afdm_torch.receivers.antennas import with_axes, without_axes
from afdm_torch.receivers.base import Detection, Receiver
from afdm_torch.receivers.estimator import Estimator, Sounding, estimated
from afdm_torch.receivers.linear.cascade import Cascade

# With pilots, the channel and the mixers are fitted in turns.
_ROUNDS = 8
# Over the noise variance. It pulls towards ideal mixers what the preamble leaves open.
_RIDGE = 10.0


class PreambleCascade(Receiver):
    r"""Both mixers by least squares from a sequence's preamble, and then `Cascade`.

    .. math::
        r + \gamma r^* = a H s + b H s^* + w

    s is the known frame. Each receive antenna has its own γ, and each stream its own a and b.

    Args:
        frame_format: The link's `frame_format`.
        estimator: With pilots, a channel estimator of your own.

    >>> from afdm_torch import Link
    >>> PreambleCascade(Link().frame_format).knowledge()
    'channel, remembers'
    """

    remembers, needs_preamble, most_antennas = True, True, ANY

    def __init__(self, frame_format: FrameFormat, estimator: Estimator | None = None) -> None:
        super().__init__(frame_format)
        self.cascade = Cascade(frame_format, estimator=estimator)

    def acquire_channel(self, observation: Observation) -> Observation:
        return observation  # The cascade does, once it has the mixers.

    def track(
        self, observation: Observation, state: Any, bits: Tensor | None
    ) -> tuple[Detection, Any]:
        """The state is the normal equations of the preamble so far."""
        antennas = self.frame_format.antennas
        if bits is not None:
            state = self._with_frame(with_axes(observation, antennas), bits, state)
        elif state is None:
            raise InputError("PreambleCascade needs known frames: set sequence.preamble=1 or more")
        tx, rx = without_axes(_mixers(state), antennas)
        found = self.cascade.detect(replace(observation, tx=tx, rx=rx))
        return replace(found, tx=tx, rx=rx), state

    def _with_frame(self, seen: Observation, bits: Tensor, earlier: Tensor | None) -> Tensor:
        frame_format, received, noise = (
            self.frame_format.with_axes,
            seen.samples,
            seen.noise_variance,
        )
        waveform, streams = frame_format.waveform, frame_format.antennas[0]
        symbols = frame_format.symbols(bits, received.dtype)
        known = Gaussian(symbols, torch.zeros_like(symbols.real[..., :1]))
        if earlier is None:
            ridge = torch.eye(2 * streams + 1).to(received)
            ideal = ridge[:, :streams].sum(-1, keepdim=True)
            earlier = _RIDGE * noise[..., None] * torch.cat([ridge, ideal], -1)
            earlier = earlier.expand(*received.shape[:2], -1, -1)
        equations, channel = earlier, seen.channel
        for iteration in range(1 if seen.channel else _ROUNDS):
            if seen.channel is None:
                tx, rx = _mixers(equations)
                given = (noise, tx, seen.known_offset, known, iteration, self.cascade.fit_channel)
                sounding = Sounding(frame_format, rx.undo(received), *given)
                channel = estimated(self.cascade.estimator, sounding, None)[0].taps
            assert channel is not None
            response = channel.response(waveform)
            sent = waveform.add_prefix(waveform.modulate(symbols), response.shape[-2] - 1)[:, None]
            echoes = [convolve(response, one) for one in (sent, sent.conj_physical())]
            columns = torch.cat([*echoes, -received.conj()[:, :, None], received[:, :, None]], 2)
            equations = earlier + columns[:, :, :-1].conj() @ columns.mT
        return equations


def _mixers(equations: Tensor) -> tuple[IQImbalance, IQImbalance]:
    """From each antenna's normal equations, `[frames, Rx, K, K + 1]`, for a, b and γ."""
    gram = equations[..., :-1]
    solved = torch.linalg.solve(gram, equations[..., -1:])[..., 0]
    gamma, streams = solved[..., -1:], solved.shape[-1] // 2
    gain = solved[..., :streams].mean(-1, keepdim=True)
    weights = gram.diagonal(0, -2, -1).real[..., :-1]
    tx = (weights * solved[..., :-1] / gain).sum(1) / weights.sum(1)
    gain = gain / (1 - energy(gamma))
    return IQImbalance(*tx[..., None].chunk(2, 1)), IQImbalance(gain, -gamma * gain.conj())
