"""A denoiser of your own: a network behind the constellation's soft decisions."""

import torch
from torch import Tensor, nn

from afdm_torch import Beliefs, Denoised, Denoiser, Gaussian


class Doubting(Denoiser):
    """Distrusts the decisions that moved since the last iteration. Untrained, it trusts all."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(3, width), nn.SiLU(), nn.Linear(width, 2))
        nn.init.zeros_(self.network[-1].weight)
        nn.init.zeros_(self.network[-1].bias)

    def forward(self, beliefs: Beliefs, last: Tensor | None) -> tuple[Denoised, Tensor]:
        mean, variance = beliefs.posterior.mean, beliefs.posterior.variance
        moved = (mean if last is None else mean - last).abs().square()
        powers = torch.broadcast_tensors(moved, variance, beliefs.estimate.variance)
        features = (torch.stack(powers, -1).detach() + 1e-3).log() / 4
        shrinkage, widening = self.network(features).tanh().unbind(-1)
        return Denoised(Gaussian(mean * (1 - shrinkage), variance * widening.exp())), mean
