"""How many antennas each end has, and what they have in common."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from afdm_torch.core.errors import (
    InputError,
    check_choice,
    check_field,
    check_flag,
    check_integer,
    check_number,
)

MAX_ANTENNAS = 8
Counts = tuple[int, int]
"""Of the transmit and the receive antennas."""
SINGLE: Counts = (1, 1)
ANY: Counts = (MAX_ANTENNAS, MAX_ANTENNAS)
# α of the base station and β of the terminal, in 3GPP TS 38.101-4, annex B.2.3.1.
_CORRELATIONS = {"low": (0.0, 0.0), "medium": (0.3, 0.9), "high": (0.9, 0.9)}


@dataclass(frozen=True)
class Antennas:
    """The antennas of a MIMO link, with spatial multiplexing.

    Args:
        tx: How many send, each with a stream of its own and 1/`tx` of the power.
        rx: How many receive; no fewer than `tx`.
        correlation: That between the two outermost antennas of an end. One number for both ends, a
            pair [Tx, Rx], or 3GPP's `low`, `medium` or `high` for a downlink.
        shared_oscillator: If false, each antenna draws its own CFO and phase noise.
        line_of_sight: With `full_rank`, its phase is independent for each pair of antennas, as for
            arrays that are wide or near. With `rank_one`, all pairs share it, as in Sionna's TDL.

    >>> Antennas(2, 4, "medium").correlations
    (0.3, 0.9)
    """

    tx: int = 1
    rx: int = 1
    correlation: str | float | Sequence[float] = "low"
    shared_oscillator: bool = True
    line_of_sight: str = "full_rank"

    def __post_init__(self) -> None:
        check_field(self, "tx", check_integer, 1, MAX_ANTENNAS)
        check_field(self, "rx", check_integer, 1, MAX_ANTENNAS)
        check_field(self, "correlation", _check_correlation)
        check_flag("shared_oscillator", self.shared_oscillator)
        check_field(self, "line_of_sight", check_choice, ("full_rank", "rank_one"))
        if self.tx > self.rx:
            raise InputError(f"must be {self.tx} or more, to tell {self.tx} streams apart", "rx")

    def describe(self) -> dict[str, Any]:
        """The settings, as plain values. A line of sight of full rank goes without saying."""
        return {key: one for key, one in asdict(self).items() if one != "full_rank"}

    @property
    def counts(self) -> Counts:
        """`tx` and `rx`."""
        return self.tx, self.rx

    @property
    def correlations(self) -> tuple[float, ...]:
        """The correlation as a number for each end, Tx first."""
        given = self.correlation
        if isinstance(given, str):
            return _CORRELATIONS[given]
        return tuple(map(float, given)) if isinstance(given, Sequence) else (given, given)


def in_words(counts: Counts) -> str:
    """Such as `2×4 antennas`, with the transmitter's first."""
    return "one antenna at each end" if counts == SINGLE else f"{counts[0]}×{counts[1]} antennas"


def _check_correlation(key: str, value: object) -> str | float | tuple[float, ...]:
    if isinstance(value, str):
        return check_choice(key, value, _CORRELATIONS)
    if not isinstance(value, Sequence):
        return check_number(key, value, 0, 1)
    if len(value) != 2:
        raise InputError(f"must be a name, a number or a pair [Tx, Rx], got {list(value)}", key)
    return tuple(check_number(key, one, 0, 1) for one in value)
