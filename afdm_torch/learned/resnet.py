"""The model-free baseline."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from afdm_torch.core.errors import check_integer
from afdm_torch.link.observation import Observation
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.base import Detection, Receiver, channel_of
from afdm_torch.receivers.equalisation import equalise, unbias, without_pilots


class LearnedResNet(Receiver):
    """A residual network that corrects the LLRs of uncompensated MMSE.

    It has no model of the mixers. For each symbol it reads the MMSE estimates from the samples and
    from their conjugate, the conjugate of the first in the time domain, and the error variance.
    Every block also sees the frame's mean state, through which it can infer the imbalance.

    Args:
        frame_format: The link's `frame_format`.
        blocks: The number of residual blocks.
        width: The features for each symbol.

    >>> from afdm_torch import Link
    >>> LearnedResNet(Link().frame_format).knowledge()
    'channel'
    """

    def __init__(self, frame_format: FrameFormat, blocks: int = 4, width: int = 32) -> None:
        super().__init__(frame_format)
        width = check_integer("width", width, 1, 2048)
        self.embed = nn.Linear(7, width)
        self.blocks = nn.Sequential(
            *(_Block(width) for _ in range(check_integer("blocks", blocks, 1, 64)))
        )
        self.head = nn.Linear(width, frame_format.constellation.bits_per_symbol)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def receive(self, observation: Observation) -> Detection:
        frame_format, waveform = self.frame_format, self.frame_format.waveform
        channel = channel_of(observation)
        samples = without_pilots(frame_format, channel, observation.samples)
        # Unknown images act as noise; without this, MMSE amplifies them at high SNR.
        noise = observation.noise_variance + 0.01 * channel.power()
        estimate, conjugate = (
            unbias(waveform, equalise(waveform, channel, view, noise))
            for view in (samples, samples.conj_physical())
        )
        image = waveform.demodulate(waveform.modulate(estimate.mean).conj_physical())
        views = torch.view_as_real(torch.stack([estimate.mean, image, conjugate.mean], -1))
        level = estimate.variance.log().expand(samples.shape)[..., None] / 2 + 1
        features = torch.cat([views.flatten(-2).clamp(-5, 5), level], -1)
        output = self.head(self.blocks(self.embed(features.to(self.head.weight.dtype))))
        correction = frame_format.data(output.mT).mT.flatten(-2).to(noise.dtype)
        cautious = frame_format.superimposed(Gaussian(estimate.mean, estimate.variance + 0.1))
        return Detection(frame_format.llrs(cautious) + 4 * correction, cautious.mean)


class _Block(nn.Module):
    """A gated residual block on `[..., N, width]`, modulated by the frame's mean."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.expand = nn.Linear(width, 2 * width)
        self.context = nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))
        self.reduce = nn.Linear(width, width)

    def forward(self, state: Tensor) -> Tensor:
        gate, value = self.expand(self.norm(state)).chunk(2, -1)
        hidden = nn.functional.silu(gate) * value
        context = self.context(4 * hidden.mean(-2, keepdim=True))
        return state + self.reduce(torch.addcmul(hidden, context, value))
