"""Checks on users' files: that an input can be read, and that an output destroys nothing."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from afdm_torch.core.errors import InputError


def check_readable(path: Path) -> None:
    """Refuse anything but a readable file with something in it."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if not path.is_file():
        raise InputError(f"{path} is {'a folder' if path.is_dir() else 'not a regular file'}")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} cannot be read: permission denied")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty")


def read_start(path: Path, size: int) -> bytes:
    """Return up to `size` bytes from the start of a file."""
    with path.open("rb") as file:
        return file.read(size)


def only_zeros_follow(file: BinaryIO, position: int) -> bool:
    """Whether the rest of a file is padding."""
    file.seek(position)
    return all(block.count(0) == len(block) for block in iter(lambda: file.read(2**20), b""))


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Blame the file for a parser's failure: on damaged input they raise almost anything."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        detail = (str(error) or type(error).__name__).splitlines()[0][:200]
        raise InputError(f"{path} is truncated or not a valid {kind} ({detail})") from None


def check_absent(path: Path) -> None:
    """Refuse to replace a file that may not be made again."""
    if path.exists():
        raise InputError(f"{path} exists, and is never overwritten; write to another place")


def check_output(path: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse an output that is an input under any name, or that cannot be written."""
    # Resolved, because `new/../input` exists only once `new` has been created.
    folder = Path(os.path.realpath(path.parent))
    # `atomic_path` writes to the scratch name first.
    target, scratch = folder / path.name, folder / f".{path.stem}.partial{path.suffix}"
    for source in inputs:
        if any(name.exists() and name.samefile(source) for name in (target, scratch)):
            raise InputError(f"writing {path} would overwrite the input {source}")
    if target.exists() and not target.is_file():
        raise InputError(f"{path} exists and is not a regular file")
    if target.exists() and not overwrite:
        raise InputError(f"{path} exists; pass --overwrite to replace it")
    nearest = next(parent for parent in target.parents if parent.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write {path}: {nearest} is not a writable folder")
