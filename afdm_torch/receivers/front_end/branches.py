"""Between the loop's axes of antennas and the front end's rows.

Each pair of a receive and a transmit antenna is a *branch*: a row with hardware and knobs of its
own. The branches of a frame lie in consecutive rows, by receive antenna, and detect together.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from afdm_torch.channels.taps import AntennaTaps, Taps
from afdm_torch.core.tensors import map_tensors
from afdm_torch.receivers.antennas import both

T = TypeVar("T")


@dataclass(frozen=True)
class Branches:
    """So many for each frame."""

    count: int

    def rows(self, value: T) -> T:
        """Values `[frames, Rx or 1, ·]` and `AntennaTaps` in rows."""

        return map_tensors(self._flat, value, (Tensor, Taps))

    def axes(self, value: T) -> T:
        """The reverse."""
        return map_tensors(self._by_frame, value, (Tensor, Taps))

    def shared(self, values: Tensor) -> Tensor:
        """Give each branch the mean over its frame's."""
        return values if self.count == 1 else self.rows(self.axes(values).mean(1, keepdim=True))

    def share(self, power: Tensor) -> Tensor | float:
        """Each branch's, of its frame's power."""
        if self.count == 1:
            return 1.0
        power = power.detach().clamp_min(1e-30)
        return power / (self.count * self.shared(power))

    def pooled(self, values: Tensor, power: Tensor) -> Tensor:
        """Give each branch the mean over its frame's, weighted by their power."""
        return self.count * self.shared(values * self.share(power))

    def _flat(self, part: Any) -> Any:
        if isinstance(part, Taps):
            return Taps(*map_tensors(lambda taps: taps.flatten(0, 2), both(part)))
        return part.squeeze(1) if self.count == 1 else part.expand(-1, self.count, -1).flatten(0, 1)

    def _by_frame(self, part: Any) -> Any:
        if isinstance(part, Taps):
            return AntennaTaps(*map_tensors(lambda x: self._by_frame(x).unsqueeze(2), both(part)))
        return (
            part.unsqueeze(1)
            if self.count == 1
            else part.view(part.shape[0] // self.count, self.count, *part.shape[1:])
        )
