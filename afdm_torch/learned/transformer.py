"""A transformer. It imports only names that `afdm_torch` exports, so a copy is a place to start."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from afdm_torch.core.errors import InputError
from afdm_torch.link.observation import Knows, Observation
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.base import Detection, Receiver
from afdm_torch.receivers.dense import effective_channel
from afdm_torch.receivers.iterative.vamp import linear_step

_HEADS, _MOST_SYMBOLS = 2, 1024


class LearnedTransformer(Receiver):
    """Self-attention over a frame's symbols, in the manner of RE-MIMO (Pratik et al. 2021).

    It is told both mixers, as `Cascade` is, and starts from the widely linear MMSE estimate. Each
    layer reads the likelihood's gradient at the last soft decisions, and corrects the estimate. The
    Gram matrix biases the attention, so the weights do not depend on N; the complexity is O(N³).

    Args:
        frame_format: The link's, with N up to 1,024.
        layers: The number of encoder blocks.
        width: The features for each symbol; an even number.

    >>> from afdm_torch import Link
    >>> sum(weights.numel() for weights in LearnedTransformer(Link().frame_format).parameters())
    31716
    """

    knows = Knows.EVERYTHING

    def __init__(self, frame_format: FrameFormat, layers: int = 6, width: int = 24) -> None:
        super().__init__(frame_format)
        for key, value, least in (("layers", layers, 1), ("width", width, _HEADS)):
            if not isinstance(value, int) or value not in range(least, 1025, least):
                raise InputError(f"must be a multiple of {least} up to 1024, got {value!r}", key)
        if frame_format.size > _MOST_SYMBOLS:
            raise InputError(f"builds N×N matrices, which is limited to N = {_MOST_SYMBOLS}")
        self.width, self.layers = width, nn.ModuleList(_Layer(width) for _ in range(layers))

    def receive(self, observation: Observation) -> Detection:
        frame_format, waveform = self.frame_format, self.frame_format.waveform
        assert observation.channel is not None
        assert observation.tx is not None
        taps = observation.channel.after(observation.tx, waveform)
        samples, noise = observation.undo_rx(observation.rx), observation.noise_variance
        matrix = effective_channel(observation, waveform)
        gram = matrix.mH @ matrix
        gain = gram.diagonal(0, -2, -1).real.clamp_min(1e-12)
        coupling = torch.view_as_real(gram).square().sum(-1) / gain[..., None].square()
        coupling = coupling * (1 - torch.eye(waveform.size, dtype=gain.dtype, device=gain.device))
        affinity = (coupling + 1e-4).log()
        estimate = linear_step(waveform, taps, samples, noise, frame_format.prior(samples)).estimate
        first, state, layers = estimate, gain.new_zeros(*gain.shape, self.width), []
        for layer in self.layers:
            soft = frame_format.denoise(estimate)
            residual = samples - taps(waveform.modulate(soft.mean))
            gradient = waveform.demodulate(taps.adjoint(residual)) / gain
            left = noise / gain + (coupling @ soft.variance[..., None])[..., 0]
            steps = torch.stack(
                [gradient, soft.mean - estimate.mean, first.mean - estimate.mean], -1
            )
            misfit = torch.view_as_real(residual).square().sum(-1).mean(-1, True) / gain
            powers = first.variance, estimate.variance, soft.variance, left, misfit, noise / gain
            levels = (torch.stack(torch.broadcast_tensors(*powers), -1) + 1e-5).log() / 4 + 1
            scaled = torch.view_as_real(steps / estimate.variance.sqrt()[..., None]).flatten(-2)
            state, outputs = layer(state, torch.cat([scaled.asinh(), levels], -1), affinity)
            estimate = Gaussian(
                estimate.mean + (outputs[..., :3] * steps).sum(-1),
                (estimate.variance * (2 * outputs[..., 3].tanh()).exp()).clamp_min(1e-12),
            )
            if self.training:
                layers.append(Detection(frame_format.llrs(estimate)))
        return Detection(frame_format.llrs(estimate), estimate.mean, earlier=tuple(layers[:-1]))


class _Layer(nn.Module):
    """An encoder block. Untrained, its outputs are 0."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.embed, self.merge = nn.Linear(12, width), nn.Linear(width, width)
        self.project = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.focus = nn.Parameter(torch.linspace(0.3, 1, _HEADS)[:, None, None])
        self.mix = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, width)
        )
        self.head = nn.Linear(width, 4)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, state: Tensor, features: Tensor, affinity: Tensor) -> tuple[Tensor, Tensor]:
        state = state.to(self.focus) + self.embed(features.to(self.focus))
        heads = self.project(state).unflatten(-1, (3, _HEADS, -1)).transpose(-4, -2)
        bias = self.focus * affinity[..., None, :, :].to(self.focus)
        query, key, value = heads.unbind(-3)
        attended = nn.functional.scaled_dot_product_attention(query, key, value, bias)
        state = state + self.merge(attended.transpose(-3, -2).flatten(-2))
        state = state + self.mix(state)
        return state, self.head(state).to(features)
