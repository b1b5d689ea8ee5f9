"""Importing a command's heavy libraries."""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Keep the garbage collector off what is imported here, which lives as long as the process.

    Walking torch's and Lightning's objects is a third of a command's start and exit.
    """
    if "torch" in sys.modules or not gc.isenabled():  # A caller's process is not ours to tune.
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
