"""A stream of I/Q samples in a file, and how its numbers are stored."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from afdm_torch.core.errors import InputError

CHUNK = 2**16
"""Samples in memory at a time."""
_LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Encoding:
    """How one I or Q value is stored. Integers span ±1; unsigned ones centre on mid-range.

    >>> Encoding(np.dtype("int16")).decode(np.array([-32768, 16384])).tolist()
    [-1.0, 0.5]
    """

    dtype: np.dtype

    @property
    def step(self) -> float:
        """The distance between two levels, or 0 for floats."""
        return 0.0 if self.dtype.kind == "f" else 2.0 ** (1 - 8 * self.dtype.itemsize)

    @property
    def rails(self) -> tuple[float, float]:
        """The lowest and highest value that can be stored."""
        if not self.step:
            return -_LARGEST, _LARGEST
        limits = np.iinfo(self.dtype)
        return (limits.min - self._zero) * self.step, (limits.max - self._zero) * self.step

    @property
    def float_dtype(self) -> np.dtype:
        """The smallest float that holds these values exactly."""
        return np.result_type(self.dtype, np.float32)

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """Return stored values as float64."""
        with np.errstate(invalid="ignore", over="ignore"):
            values = stored.astype(np.float64, order="C")
        return (values - self._zero) * self.step if self.step else values

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest values that can be stored."""
        if self.step:
            values = np.rint(values.clip(*self.rails) / self.step + self._zero)
        return values.astype(self.dtype, order="C")

    @property
    def _zero(self) -> float:
        return np.iinfo(self.dtype).max / 2 if self.dtype.kind == "u" else 0.0


@dataclass(frozen=True)
class Recording:
    """One channel of I/Q samples that can be read any number of times, a chunk at a time."""

    files: tuple[Path, ...]
    """Every file that it is made of; the first names it in messages."""
    samples: int
    encoding: Encoding
    read: Callable[[], Iterable[np.ndarray]]
    """Yields the stored values, `[CHUNK, 2]` but for the last."""
    sample_rate: float | None = None
    variable: str | None = None
    """Its name in a MATLAB file."""
    metadata: dict[str, Any] = field(default_factory=dict)
    """Its SigMF metadata."""
    warnings: tuple[str, ...] = ()
    """What the file holds that is not read, and what is read against its header's word."""
    misfit: str | None = None
    """Says so if the samples fit another format better, which would explain any other fault."""

    @property
    def path(self) -> Path:
        """The file that messages name."""
        return self.files[0]

    def chunks(self, activity: str) -> Iterator[np.ndarray]:
        """Yield finite I and Q as float64, `[2, n]`. A terminal shows the progress."""
        done = 0
        with tqdm(
            desc=activity, total=self.samples, unit="S", unit_scale=True, disable=None, leave=False
        ) as progress:
            for stored in self.read():
                values = self.encoding.decode(stored.T)
                if not self.encoding.step:
                    self._check_finite(values, done)
                yield values
                done += len(stored)
                progress.update(len(stored))

    def _check_finite(self, values: np.ndarray, start: int) -> None:
        usable = np.abs(values) <= _LARGEST
        if not usable.all():
            index = int(usable.all(0).argmin())
            value = values[usable[:, index].argmin(), index]
            fault = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"{value:g}"
            raise InputError(
                f"{self.path}: sample {start + index:,} (counting from 0) is {fault}; "
                "the file is damaged or in another format"
            )


def read_interleaved(
    path: Path, dtype: np.dtype, offset: int, count: int, width: int = 2
) -> Iterator[np.ndarray]:
    """Yield `count` rows of `width` values from byte `offset` on."""
    row_bytes = width * dtype.itemsize
    for data in read_spans(path, [(offset, count * row_bytes)], CHUNK * row_bytes):
        yield np.frombuffer(data, dtype).reshape(-1, width)


def read_spans(path: Path, spans: Iterable[tuple[int, int]], block_size: int) -> Iterator[bytes]:
    """Join runs of bytes, each a start and a size, and yield them `block_size` at a time.

    Plain reads, because the pages of a memory map would pile up as resident memory.
    """
    pieces, room = [], block_size
    with path.open("rb") as file:
        for start, size in spans:
            file.seek(start)
            while left := start + size - file.tell():
                if not (piece := file.read(min(left, room))):
                    raise InputError(f"{path} is truncated: it ends before byte {start + size:,}")
                pieces.append(piece)
                if not (room := room - len(piece)):
                    yield b"".join(pieces)
                    pieces, room = [], block_size
    if pieces:
        yield b"".join(pieces)


def count_samples(path: Path, size: int, dtype: np.dtype) -> int:
    """Return how many I/Q pairs make up `size` bytes."""
    samples, surplus = divmod(size, 2 * dtype.itemsize)
    if surplus:
        raise InputError(
            f"{path} is truncated or in another format: {size:,} bytes are not a whole number "
            f"of {2 * dtype.itemsize}-byte samples"
        )
    return samples
