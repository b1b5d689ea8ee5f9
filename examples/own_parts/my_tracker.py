"""A receiver that remembers: it hands its state on, and keeps nothing on itself."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from afdm_torch import (
    Detection,
    FrameFormat,
    IQImbalance,
    Observation,
    Receiver,
    RxWidelyLinearMMSE,
)


class ImageTracker(Receiver):
    """A GRU follows the Rx mixer's image from frame to frame."""

    remembers = True

    def __init__(self, frame_format: FrameFormat, width: int = 32) -> None:
        super().__init__(frame_format)
        self.detector = RxWidelyLinearMMSE(frame_format)
        self.recur, self.write = nn.GRUCell(2, width), nn.Linear(width, 2)

    def track(
        self, observation: Observation, state: Tensor | None, bits: Tensor | None
    ) -> tuple[Detection, Tensor]:
        samples = observation.samples
        circularity = samples.square().mean(-1) / samples.abs().square().mean(-1)
        state = self.recur(torch.view_as_real(circularity), state)
        image = torch.view_as_complex(self.write(state).tanh() / 2)[:, None]
        rx = IQImbalance(torch.ones_like(image), image)
        return replace(self.detector.detect(replace(observation, rx=rx)), rx=rx), state
