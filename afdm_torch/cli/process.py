"""A command's process: a quick start, and on bad input one message and no traceback."""

from __future__ import annotations

import codecs
import gc
import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

from afdm_torch.core.errors import InputError
from afdm_torch.core.signals import INTERRUPTED, Terminated

_SPELLED = {"≤": "<=", "≥": ">=", "−": "-", "√": "sqrt ", "α": "alpha", "θ": "theta", "ν": "nu"}


def spell_out_symbols() -> None:
    """Where the output's encoding lacks a character, as when Windows redirects it, write ASCII."""

    def spelled(error: Any) -> tuple[str, int]:
        lacking = error.object[error.start : error.end]
        return "".join(_SPELLED.get(one) or ascii(one)[1:-1] for one in lacking), error.end

    codecs.register_error("spelled", spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spelled")


def import_work(module: str) -> ModuleType:
    """Import a command's module, and keep the garbage collector off all that comes with it.

    Walking torch's and Lightning's objects is a third of a command's start and exit.
    """
    name = f"{__package__}.{module}"
    if "torch" in sys.modules or not gc.isenabled():  # A caller's process is not ours to tune.
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def clean_failure() -> Iterator[None]:
    """Exit with 2 on bad input, 1 on a failing disk, 130 on Ctrl-C and 143 on SIGTERM."""
    try:
        with plain_warnings():
            yield
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(2) from None
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"error: {place}{error.strerror or error}", file=sys.stderr)
        raise SystemExit(1) from None
    except Terminated:
        print("terminated", file=sys.stderr)
        raise
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        raise SystemExit(INTERRUPTED) from None


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning as one line, without Python's file and source."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
        yield
