"""How every command ends on bad input: one message, a non-zero exit, no traceback."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from afdm_torch.core.errors import InputError
from afdm_torch.core.signals import INTERRUPTED, Terminated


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
