"""afdm-eval llrs=true: detecting a file's frames, whose bits may be unknown."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from afdm_torch.core.errors import InputError
from afdm_torch.core.storage import exclusive_folder
from afdm_torch.io.formats.archive import check_new_archive, write_archive
from afdm_torch.io.frames.file import FrameFile
from afdm_torch.link.source import FrameSource
from afdm_torch.receivers.base import Receiver

LLRS_VERSION = 1


def write_llrs(file: FrameSource, receivers: Mapping[str, Receiver], folder: Path) -> None:
    """Write `llrs.npz`, whose arrays are `[receivers, frames, ...]`."""
    if not isinstance(file, FrameFile):
        raise InputError("is only used with data=FILE", "llrs")
    check_new_archive(path := folder / "llrs.npz")
    print(file.summary(), flush=True)
    with exclusive_folder(folder):
        llrs = [file.detect(receiver) for receiver in receivers.values()]
        arrays = {"receivers": np.array(list(receivers)), "llrs": np.stack(llrs)}
        if file.code is not None:
            width = file.frame_format.constellation.bits_per_symbol
            words = [file.code.soft_decode(one, width) for one in llrs]
            arrays["message"] = np.stack([word.message for word in words])
            arrays["is_valid"] = np.stack([word.is_valid for word in words])
            for name, is_valid in zip(receivers, arrays["is_valid"], strict=True):
                print(f"{name}: the checks hold in {is_valid.sum():,} of {len(is_valid):,} frames")
        write_archive(path, {"format_version": LLRS_VERSION} | arrays)
    print(f"LLRs: {path}")
