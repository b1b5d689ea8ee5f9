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
    """Those between so many transmit and receive antennas."""

    streams: int
    antennas: int

    @property
    def count(self) -> int:
        """How many a frame has."""
        return self.streams * self.antennas

    def rows(self, value: T) -> T:
        """Values `[frames, Rx or pairs or 1, ·]`, and `AntennaTaps`, in rows."""
        return map_tensors(self._flat, value, (Tensor, Taps))

    def stream_rows(self, value: T) -> T:
        """Values `[frames, Tx, ·]` in rows. One stream may have a value for each antenna."""
        if self.streams > 1:
            value = map_tensors(
                lambda part: part[:, : self.streams].repeat(1, self.antennas, 1), value
            )
        return self.rows(value)

    def pairs(self, value: T) -> T:
        """Rows as `[frames, pairs, ·]`, and as `AntennaTaps`."""
        return map_tensors(self._by_frame, value, (Tensor, Taps))

    def by_antenna(self, value: T) -> T:
        """The mean over the streams, `[frames, Rx, ·]`."""
        return (
            self.pairs(value)
            if self.streams == 1
            else map_tensors(lambda x: self._grid(x).mean(2), value)
        )

    def by_stream(self, value: T) -> T:
        """The reverse of `stream_rows`."""
        return (
            self.pairs(value)
            if self.streams == 1
            else map_tensors(lambda x: self._grid(x).mean(1), value)
        )

    def superposed(self, values: Tensor) -> Tensor:
        """The sum over the streams, `[frames, Rx, ·]`."""
        return self.pairs(values) if self.streams == 1 else self._grid(values).sum(2)

    def others(self, values: Tensor) -> Tensor:
        """For each branch, the sum over the other streams at its antenna."""
        return self.rows(self.superposed(values)) - values

    def share(self, power: Tensor) -> Tensor:
        """Each antenna's, of its stream's power."""
        power = power.detach().clamp_min(1e-30)
        return power / self._over_antennas(power)

    def pooled(self, values: Tensor, power: Tensor) -> Tensor:
        """Give each branch the mean over its stream's, weighted by their power."""
        return self._over_antennas(values * self.share(power))

    def _over_antennas(self, values: Tensor) -> Tensor:
        return self.stream_rows(self._grid(values).sum(1))

    def _grid(self, rows: Tensor) -> Tensor:
        return rows.unflatten(0, (rows.shape[0] // self.count, self.antennas, self.streams))

    def _flat(self, part: Any) -> Any:
        if isinstance(part, Taps):
            return Taps(*map_tensors(lambda taps: taps.flatten(0, 2), both(part)))
        if self.count == 1:
            return part.squeeze(1)
        return part[:, :, None].expand(-1, -1, self.count // part.shape[1], -1).flatten(0, 2)

    def _by_frame(self, part: Any) -> Any:
        if isinstance(part, Taps):
            return AntennaTaps(*map_tensors(self._grid, both(part)))
        return part.unsqueeze(1) if self.count == 1 else self._grid(part).flatten(1, 2)
