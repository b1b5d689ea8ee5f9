"""Stereo WAV files with I on the left and Q on the right."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from afdm_torch.core.errors import InputError
from afdm_torch.io.formats.files import check_readable, parsing
from afdm_torch.io.formats.recording import CHUNK, Encoding, Recording, read_spans
from afdm_torch.io.formats.riff import LARGEST_SIZE, WavChunks

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_DTYPES = {(_PCM, 1): "u1", (_PCM, 2): "i2", (_PCM, 3): "i4", (_PCM, 4): "i4", (_PCM, 8): "i8"}
_DTYPES |= {(_FLOAT, 4): "f4", (_FLOAT, 8): "f8"}
"""By the format's tag and the bytes of one value."""


def open_wav(path: Path) -> Recording:
    """Open a PCM or float WAV file, RF64 included."""
    check_readable(path)
    with parsing(path, "WAV file"), path.open("rb") as file:
        chunks = WavChunks(path, file)
        rate, width, dtype = _read_layout(path, chunks.layout, chunks.order)
        if not chunks.spans:
            raise ValueError("it has no data chunk")
    frame = 2 * width
    spans = [(start, size - size % frame) for start, size in chunks.spans]
    if not (samples := sum(size for _, size in spans) // frame):
        raise InputError(f"{path} is empty: it holds no samples")
    warnings = tuple(chunks.warnings)
    if surplus := sum(size % frame for _, size in chunks.spans):
        warnings += (f"Incomplete samples, of {surplus:,} bytes in all, are not read.",)

    def read() -> Iterator[np.ndarray]:
        for data in read_spans(path, spans, CHUNK * frame):
            values = _widened(data, dtype) if width == 3 else np.frombuffer(data, dtype)
            yield values.reshape(-1, 2)

    return Recording((path,), samples, Encoding(dtype), read, rate or None, warnings=warnings)


def wav_encoding(source: Encoding) -> Encoding:
    """Return the WAV encoding that holds the values of `source`."""
    dtype = source.dtype
    if dtype.kind == "f":
        return Encoding(source.float_dtype.newbyteorder("<"))
    return Encoding(np.dtype("u1" if dtype == np.uint8 else f"<i{max(dtype.itemsize, 2)}"))


def wav_header(samples: int, encoding: Encoding, sample_rate: float | None) -> bytes:
    """Return what precedes the samples. scipy can only write a whole array at once."""
    frame = 2 * encoding.dtype.itemsize
    if sample_rate is None:
        raise InputError("a WAV file needs a sample rate; pass --sample-rate")
    rate, size = round(sample_rate), samples * frame
    if not 0 < rate * frame <= LARGEST_SIZE:
        raise InputError(f"a WAV file cannot state a sample rate of {sample_rate:g} Hz")
    tag = _PCM if encoding.step else _FLOAT
    layout = struct.pack("<4sIHHIIHH", b"fmt ", 16, tag, 2, rate, rate * frame, frame, 4 * frame)
    if size + 36 <= LARGEST_SIZE:
        start = struct.pack("<4sI4s", b"RIFF", size + 36, b"WAVE")
    else:
        start = struct.pack("<4sI4s", b"RF64", LARGEST_SIZE, b"WAVE")
        start += struct.pack("<4sIQQQI", b"ds64", 28, size + 72, size, samples, 0)
        size = LARGEST_SIZE
    return start + layout + struct.pack("<4sI", b"data", size)


def _read_layout(path: Path, layout: bytes, order: str) -> tuple[float, int, np.dtype]:
    """The sample rate, the bytes of one value and the dtype that holds it."""
    if len(layout) < 16:
        raise ValueError("it has no whole fmt chunk")
    tag, channels, rate, byte_rate, frame, bits = struct.unpack_from(f"{order}HHIIHH", layout)
    if tag == _EXTENSIBLE and len(layout) >= 40:
        (tag,) = struct.unpack_from(f"{order}I", layout, 24)
    if channels != 2:
        held = "one real-valued channel" if channels == 1 else f"{channels} channels"
        raise InputError(f"{path} has {held}; an I/Q WAV file has two")
    if tag not in (_PCM, _FLOAT):
        raise InputError(f"{path} is compressed (WAV format {tag:#x}); convert it to PCM or float")
    width, needed = frame // 2, -(-bits // 8)
    # A value may lie in a wider slot, if the byte rate bears that out.
    fits = width == needed or (width > needed and byte_rate == rate * frame)
    if frame % 2 or not fits or (tag, width) not in _DTYPES:
        raise ValueError(f"it gives {bits} bits for a value and {frame} bytes for a pair")
    return float(rate), width, np.dtype(order + _DTYPES[tag, width])


def _widened(data: bytes, dtype: np.dtype) -> np.ndarray:
    """24-bit values as the high bytes of 32-bit ones."""
    padding = (0, 1) if dtype.str.startswith(">") else (1, 0)
    return np.pad(np.frombuffer(data, np.uint8).reshape(-1, 3), ((0, 0), padding)).view(dtype)
