"""A short recording as one tensor, from an array or from any file that `afdm-iq` reads."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afdm_torch.core.errors import InputError
from afdm_torch.io.formats.containers import open_recording
from afdm_torch.io.formats.signatures import FORMATS


def samples_of(key: str, given: Any, limit: int, **reading: Any) -> Tensor:
    """Finite samples in complex128. A file holds `limit` at most, and is opened with `reading`."""
    with flags_as_keywords(key):
        if isinstance(given, str | Path):
            given = _read(Path(given).expanduser(), limit, reading)
        try:
            samples = torch.as_tensor(given).detach().cpu().squeeze()
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"must be a file's path or an array, got {given!r}") from None
        if not samples.is_complex() or samples.ndim != 1:
            raise InputError("must be one vector of complex samples")
        if not samples.isfinite().all() or not samples.any():
            raise InputError("must be finite, and not all zero")
    return samples.to(torch.complex128)


@contextmanager
def flags_as_keywords(key: str | None = None) -> Iterator[None]:
    """The readers' advice names the flags of afdm-iq. Errors that name none go under `key`."""

    def keywords(text: str) -> str:
        text = text.replace("--columns 2,3", "columns=[2,3]").replace(
            "--recording", "recording_name"
        )
        text = re.sub(rf"--format (?=({'|'.join(FORMATS)})\b)", "format=", text)
        return re.sub(r"(?<!\S)--(?=(format|variable|columns)\b)", "", text)

    try:
        yield
    except InputError as error:
        raise InputError(
            keywords(error.reason), keywords(error.key) if error.key else key
        ) from None


def _read(path: Path, limit: int, reading: dict[str, Any]) -> np.ndarray:
    recording = open_recording(path, **reading)
    for text in filter(None, [*recording.warnings, recording.misfit]):
        warnings.warn(text, stacklevel=4)
    if recording.samples > limit:
        raise InputError(f"{path} has {recording.samples:,} samples; cut it to {limit:,}")
    i, q = np.concatenate(list(recording.chunks("reading")), 1)
    return i + 1j * q
