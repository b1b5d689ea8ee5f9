"""A steering of your own: a recurrent network that corrects the receiver's own rule."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from afdm_torch import Controls, Progress, Steering


class Pacer(Steering):
    """Scales the hardware's step, the noise and the variance. Untrained, it changes nothing."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.recur, self.write = nn.GRUCell(3, width), nn.Linear(width, 3, bias=False)
        nn.init.zeros_(self.write.weight)

    def forward(
        self, progress: Progress, proposal: Controls, memory: Tensor | None
    ) -> tuple[Controls, Tensor]:
        seen = [progress.misfit, progress.posterior.variance, progress.step.frame_variance]
        features = torch.stack([one.detach().mean((1, 2)) for one in seen], -1)
        memory = self.recur((features + 1e-4).log() / 4, memory)
        pace, noise, scale = self.write(memory)[:, None].tanh().exp().split(1, -1)
        unknowns = torch.lerp(progress.state.controls.unknowns, proposal.unknowns, pace)
        changed = {"noise": proposal.noise * noise, "llr_scale": proposal.llr_scale * scale}
        return replace(proposal, unknowns=unknowns, **changed), memory
