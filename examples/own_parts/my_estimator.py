"""A channel estimator of your own: a network behind the receiver's LMMSE fit."""

import torch
from torch import nn

from afdm_torch import AntennaTaps, ChannelEstimate, Estimator, Sounding


class TapGate(Estimator):
    """Shrinks the taps that hold little but the estimate's error. Untrained, it changes nothing."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(3, width), nn.SiLU(), nn.Linear(width, 2))
        nn.init.zeros_(self.network[-1].weight)
        nn.init.zeros_(self.network[-1].bias)

    def forward(self, sounding: Sounding, state: None) -> tuple[ChannelEstimate, None]:
        (taps, error, samples), _ = super().forward(sounding, state)
        power = taps.direct.detach().abs().square().mean(-1)  # [frames, Rx, Tx, L + 1]
        ratios = [power / error[..., None], power / power.mean(-1, True), sounding.noise[..., None]]
        features = torch.stack(torch.broadcast_tensors(*ratios), -1).detach().clamp_min(1e-6).log()
        gain, trust = self.network(features / 4).tanh().unbind(-1)
        gated = AntennaTaps(taps.direct * (1 + gain[..., None]))
        return ChannelEstimate(gated, error * trust.mean((-2, -1))[..., None].exp(), samples), None
