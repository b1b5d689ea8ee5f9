"""A recording as complex samples, read once from front to back."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from afdm_torch.core.errors import InputError
from afdm_torch.io.formats.containers import open_recording
from afdm_torch.io.formats.recording import CHUNK, Encoding, Recording
from afdm_torch.sdr.whole_recording import flags_as_keywords

Samples = str | os.PathLike[str] | np.ndarray | torch.Tensor
"""A recording's path, or its complex samples."""
HISTORY = 2**16
"""How many released samples are still held, in case a driver delivers them again."""


class Stream:
    """Holds the samples from the last `release` to the furthest `take`."""

    def __init__(self, recording: Recording, swap_iq: bool = False) -> None:
        self.recording, self.length = recording, recording.samples
        self._chunks, self._swap_iq = recording.chunks("searching"), swap_iq
        self._held: deque[tuple[int, np.ndarray]] = deque()
        self._read = self._released = 0

    @property
    def raw(self) -> Stream:
        """The samples as they were recorded."""
        return self

    def take(self, start: int, stop: int) -> np.ndarray:
        """A copy of these samples, with zeros beyond the recording's ends."""
        assert max(start, 0) >= self._released
        while self._read < min(stop, self.length):
            chunk = self._next_chunk(self._read)
            self._held.append((self._read, chunk))
            self._read += len(chunk)
        samples = np.zeros(stop - start, np.complex64)
        for first, chunk in self._held:
            low, high = max(start, first), min(stop, first + len(chunk))
            if low < high:
                samples[low - start : high - start] = chunk[low - first : high - first]
        return samples

    def centred(self, start: int, stop: int) -> np.ndarray:
        """The same, less their mean."""
        samples = self.take(start, stop)
        if (inside := samples[max(-start, 0) : max(self.length - start, 0)]).size:
            inside -= inside.mean()
        return samples

    def release(self, before: int) -> None:
        """Forget the samples that nothing will take any more."""
        self._released = max(self._released, before - HISTORY)
        while self._held and self._held[0][0] + len(self._held[0][1]) <= self._released:
            self._held.popleft()

    def _next_chunk(self, start: int) -> np.ndarray:
        values = next(self._chunks)
        chunk = np.empty(values.shape[1], np.complex64)
        chunk.real, chunk.imag = values[::-1] if self._swap_iq else values
        return chunk


def as_recording(source: Samples, name: str = "recording", **choices: Any) -> Recording:
    """Open a file with the `choices` of `open_recording`, or wrap an array."""
    if isinstance(source, str | os.PathLike):
        with flags_as_keywords():
            return open_recording(Path(source).expanduser(), **choices)
    samples = source.numpy(force=True) if isinstance(source, torch.Tensor) else np.asarray(source)
    if samples.dtype.kind != "c" or not 0 < samples.size == max(samples.shape, default=0):
        raise InputError("must be a file's path or a vector of complex samples", name)
    pairs = np.ascontiguousarray(samples.reshape(-1, 1)).view(samples.real.dtype)

    def read() -> Iterator[np.ndarray]:
        return (pairs[start : start + CHUNK] for start in range(0, len(pairs), CHUNK))

    return Recording((Path(f"the {name}"),), len(pairs), Encoding(pairs.dtype), read)
