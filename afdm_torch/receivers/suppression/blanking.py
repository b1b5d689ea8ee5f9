"""The textbook answer to impulses."""

from __future__ import annotations

from typing import Any

from afdm_torch.core.errors import check_number
from afdm_torch.phy.samples import energy, robust_power
from afdm_torch.receivers.suppression.base import Prediction, Suppression, Suppressor


class Blanking(Suppressor):
    """Blanking of impulsive noise: it erases each sample that is much stronger than the frame.

    It uses no decisions. The frame's power is read from its median, and the receiver is told
    which samples are erased.

    Args:
        threshold: The most that a sample's power may be over the frame's, as a ratio.

    >>> from afdm_torch import FrontEndEM, Link
    >>> FrontEndEM(Link().frame_format, suppressor=Blanking(6)).suppressor.threshold
    6.0
    """

    def __init__(self, threshold: float = 4.5) -> None:
        super().__init__()
        self.threshold = check_number("threshold", threshold, 1, 1e6)

    def forward(self, prediction: Prediction, state: Any) -> Suppression:
        powers = energy(prediction.samples.detach())
        is_erased = powers > self.threshold * robust_power(powers)
        return Suppression(
            is_erased * prediction.samples, prediction.noise + 1e4 * is_erased * powers
        )
