"""Hardware of your own, for the simulation, the genie and the blind receivers at once."""

import torch
from torch import Tensor

from afdm_torch import Device, Stage


class Droop(Device):
    """The transmitter's gain sags over the frame, by `depth` ± `spread` at its end."""

    stage, unknowns = Stage.AFTER_TX_MIXER, 1

    def __init__(self, depth: float = 0.3, spread: float = 0.1) -> None:
        super().__init__()
        self.depth, self.spread = depth, spread

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        time = torch.arange(size - samples.shape[-1], size).to(drawn) / size
        return samples * (1 - (self.depth + self.spread * drawn) * time)
