"""OAMP-Net. It imports only names that `afdm_torch` exports, so a copy is a place to start."""

from __future__ import annotations

import torch
from torch import nn

from afdm_torch.core.errors import InputError
from afdm_torch.link.observation import Knows, Observation
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.base import Detection, Receiver
from afdm_torch.receivers.estimator import Estimator
from afdm_torch.receivers.iterative.vamp import linear_step, prior_floor


class LearnedOAMP(Receiver):
    r"""OAMP-Net2 (He, Wen, Jin and Li 2020) on the banded solver, with four weights in each layer.

    .. math::
        r = x + \gamma W (y - H x), \quad x \leftarrow \phi \, (E[x | r, \tau^2] - \xi r)

    The fourth weight, θ, enters τ² in γ's place. It is told both mixers, as `Cascade` is, and H is
    widely linear.

    Args:
        frame_format: The link's `frame_format`.
        layers: The unfolded iterations.
        estimator: With pilots, a channel estimator of your own.

    >>> from afdm_torch import Link
    >>> LearnedOAMP(Link().frame_format).weights.shape
    torch.Size([10, 4])
    """

    knows = Knows.EVERYTHING

    def __init__(
        self, frame_format: FrameFormat, layers: int = 10, estimator: Estimator | None = None
    ) -> None:
        super().__init__(frame_format, estimator)
        if not isinstance(layers, int) or not 1 <= layers <= 1000:
            raise InputError(f"must be a whole number from 1 to 1000, got {layers!r}", "layers")
        self.layers = layers
        self.weights = nn.Parameter(torch.tensor([1.0, 1.0, 1.0, 0.0]).repeat(layers, 1))

    def receive(self, observation: Observation) -> Detection:
        frame_format, waveform = self.frame_format, self.frame_format.waveform
        assert observation.channel is not None
        assert observation.tx is not None
        taps = observation.channel.after(observation.tx, waveform)
        samples, noise = observation.undo_rx(observation.rx), observation.noise_variance
        power = taps.power().clamp_min(1e-12)
        mean, layers = frame_format.prior(samples).mean, []
        for gamma, theta, phi, xi in self.weights.to(noise):
            expected = taps(waveform.modulate(mean))
            residual = torch.view_as_real(samples - expected).square().sum(-1).mean(-1, True)
            variance = ((residual - noise) / power).clamp_min(prior_floor(noise, power))
            prior = Gaussian(mean, variance)
            linear = linear_step(waveform, taps, samples, noise, prior, expected=expected).estimate
            estimate = Gaussian(
                mean + gamma * (linear.mean - mean),
                (1 - theta).square() * variance + theta.square() * linear.variance,
            )
            mean = phi * (frame_format.denoise(estimate).mean - xi * estimate.mean)
            if self.training:
                layers.append(Detection(frame_format.llrs(estimate)))
        return Detection(frame_format.llrs(estimate), estimate.mean, earlier=tuple(layers[:-1]))
