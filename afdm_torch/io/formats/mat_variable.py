"""A variable of a MATLAB file, as the reader of each version describes it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

NUMERIC_CLASSES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
"""The dtype of each MATLAB class that holds numbers."""
DEEPEST_STRUCT = 16

Cut = tuple[slice, ...]


@dataclass(frozen=True)
class Variable:
    """What a file says of a variable before its values are loaded."""

    kind: str
    """Its MATLAB class, or what keeps it from being loaded."""
    shape: tuple[int, ...] = ()
    read: Callable[[Iterable[Cut]], Iterator[np.ndarray]] = lambda cuts: iter(())
    """Yields the stored numbers, or the codes of the characters, within each cut."""


def loaded_whole(kind: str, shape: tuple[int, ...], load: Callable[[], np.ndarray]) -> Variable:
    """Describe a variable that cannot be read in parts."""
    return Variable(kind, shape, lambda cuts: map(load().__getitem__, cuts))


def as_complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Join two parts. Unlike `real + 1j * imaginary`, it keeps an Inf out of the other part."""
    joined = np.empty(real.shape, np.result_type(real, imaginary, np.complex64))
    joined.real, joined.imag = real, imaginary
    return joined
