"""Writing files so that a crash or a full disk never leaves half of one."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from afdm_torch.core.errors import InputError


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which replaces `path` once it is written in full."""
    scratch = path.with_name(f".{path.stem}.partial{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        try:
            scratch.replace(path)
        except PermissionError:  # Windows does not replace a file that Excel or a viewer has open.
            if not path.is_file():
                raise
            other = scratch.replace(path.with_name(f"{path.stem}.new{path.suffix}"))
            warnings.warn(f"{path} is in use, so it is out of date; see {other}", stacklevel=1)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        scratch.unlink(missing_ok=True)


def read_text(path: Path) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and any line ending."""
    content = path.read_bytes()
    try:
        # JSON's detector knows every byte-order mark, and the zero bytes that stand in for one.
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}, is not UTF-8; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


@contextmanager
def exclusive_folder(folder: Path) -> Iterator[None]:
    """Create a run folder and keep other processes out. The lock dies with its process."""
    from filelock import FileLock, Timeout  # slow, as it loads asyncio

    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"another process is running in {folder}", "output_dir") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}", "output_dir") from None
    with lock:
        yield


def check_format_version(path: Path, version: object, newest: int) -> None:
    """Refuse a stored file that a later release wrote."""
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} has no valid format version")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, but this release reads up to {newest}; "
            "upgrade afdm_torch"
        )
