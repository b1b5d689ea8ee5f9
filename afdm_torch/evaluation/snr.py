"""Reading SNR points as people write them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from afdm_torch.core.errors import InputError, check_number
from afdm_torch.link.link import MAX_SNR_DB, MIN_SNR_DB

_MAX_POINTS = 1000
_DEFAULT = "5:2.5:25"


def snr_points(value: Any, available: list[float] | None = None) -> list[float]:
    """Sorted SNRs from a number, a MATLAB range `start:step:stop`, or a list of either.

    None means all that are `available`, or 5 to 25 dB where any can be had.

    >>> snr_points(["0:5:10", 12])
    [0.0, 5.0, 10.0, 12.0]
    """
    if value is None:
        return available or snr_points(_DEFAULT)
    value = value.tolist() if hasattr(value, "tolist") else value
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    numbers = [n for item in items for n in (_range(item) if isinstance(item, str) else [item])]
    points = sorted({round(check_number("snr_db", n, MIN_SNR_DB, MAX_SNR_DB), 6) for n in numbers})
    if not 1 <= len(points) <= _MAX_POINTS:
        raise InputError(f"must give 1 to {_MAX_POINTS} points, got {len(points)}", "snr_db")
    if available is not None and not set(points) <= set(available):
        listed = ", ".join(f"{snr:g}" for snr in available)
        raise InputError(f"the frames are at {listed} dB only", "snr_db")
    return points


def _range(text: str) -> list[float]:
    try:
        start, *steps, stop = map(float, text.split(":") if ":" in text else [text, text])
        (step,) = steps or [1.0]
        count = math.floor((stop - start) / step + 1e-9) + 1
    except (ValueError, ZeroDivisionError, OverflowError):
        raise InputError(
            f"must be a number, a list or a range such as 0:5:30, got {text!r}", "snr_db"
        ) from None
    if not 1 <= count <= _MAX_POINTS:
        raise InputError(f"{text} must give 1 to {_MAX_POINTS} points (start:step:stop)", "snr_db")
    return [start + index * step for index in range(count)]
