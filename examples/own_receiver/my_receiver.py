"""A receiver of your own: a trainable Rx compensator ahead of MMSE."""

import torch
from torch import Tensor, nn

from afdm_torch import FrameFormat, Gaussian, Knows, Observation, Receiver, mmse_solve


class MyReceiver(Receiver):
    """Subtracts a learned image, and treats what is left of the imbalance as noise."""

    knows = Knows.CHANNEL
    advantage = "trained on one radio pair"

    def __init__(self, frame_format: FrameFormat, extra_noise: float = 0.02) -> None:
        super().__init__(frame_format)
        self.image = nn.Parameter(torch.zeros(2))  # real, so that casts keep both parts
        self.log_noise = nn.Parameter(torch.tensor(extra_noise).log())

    def forward(self, observation: Observation) -> Tensor:
        received = observation.samples
        samples = received - torch.view_as_complex(self.image) * received.conj()
        noise = observation.noise_variance + self.log_noise.exp()
        estimate, error = mmse_solve(observation.channel, samples, noise)
        symbols = self.frame_format.waveform.demodulate(estimate) / (1 - error)
        return self.frame_format.llrs(Gaussian(symbols, error / (1 - error)))
