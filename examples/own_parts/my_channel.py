"""A channel of your own: its limits, and how to draw its paths."""

import torch

from afdm_torch import ChannelModel, Paths


class TwoRays(ChannelModel):
    """A steady line of sight, and one fading echo that is `k_db` weaker."""

    max_delay = 3
    max_doppler = 1.0
    steady_paths = 1

    def __init__(self, k_db: float = 6.0) -> None:
        powers = torch.tensor([10 ** (k_db / 10), 1.0], dtype=torch.float32)
        self.amplitudes = (powers / powers.sum()).sqrt()

    def draw(self, frames: int, generator: torch.Generator) -> Paths:
        fading = torch.randn(frames, 2, dtype=torch.complex64, generator=generator)
        fading[:, 0] = fading[:, 0].sgn()
        shares = 2 * torch.rand(frames, 2, dtype=torch.float32, generator=generator) - 1
        return Paths(self.amplitudes * fading, torch.tensor([0, 3]), self.max_doppler * shares)
