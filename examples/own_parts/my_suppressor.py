"""A suppressor of your own: a network inside the receiver's loop."""

import torch
from torch import nn

from afdm_torch import Prediction, Suppression, Suppressor


class Gate(Suppressor):
    """Takes a learned share of each sample's residual power for noise."""

    def __init__(self, width: int = 8) -> None:
        super().__init__()
        self.network = nn.Sequential(
            nn.Conv1d(1, width, 7, padding="same"), nn.ReLU(), nn.Conv1d(width, 1, 1)
        )

    def forward(self, prediction: Prediction, state: None) -> Suppression:
        power = prediction.residual.detach().abs().square()
        outlying = (power / (power.median(-1, keepdim=True).values + prediction.noise)).log1p()
        odds = self.network(outlying.reshape(-1, 1, power.shape[-1])).view_as(power)
        noise = prediction.noise + (odds + 2 * outlying - 6).sigmoid() * power
        return Suppression(torch.zeros_like(prediction.samples), noise)
