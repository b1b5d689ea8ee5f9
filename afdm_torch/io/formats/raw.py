"""Headerless files of interleaved I and Q."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np

from afdm_torch.core.errors import InputError
from afdm_torch.io.formats.files import check_readable, read_start
from afdm_torch.io.formats.names import RAW_DTYPES
from afdm_torch.io.formats.recording import Encoding, Recording, count_samples, read_interleaved
from afdm_torch.io.formats.signatures import START_BYTES, format_by_content

RAW_ENCODINGS = {name: Encoding(np.dtype(code)) for name, code in RAW_DTYPES.items()}


def open_raw(path: Path, encoding: Encoding) -> Recording:
    """Open a file that holds nothing but samples."""
    check_readable(path)
    if name := format_by_content(read_start(path, START_BYTES)):
        reason = "is text" if name == "csv" else "has a header"
        raise InputError(f"{path} {reason}, so it is not raw; pass --format {name}")
    samples = count_samples(path, path.stat().st_size, encoding.dtype)
    read = partial(read_interleaved, path, encoding.dtype, 0, samples)
    return Recording((path,), samples, encoding, read)
