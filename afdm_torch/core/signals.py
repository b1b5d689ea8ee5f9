"""SIGTERM as an exception, so that a run can tidy up, and the statuses that shells expect."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

INTERRUPTED, TERMINATED = 128 + signal.SIGINT, 128 + signal.SIGTERM


class Terminated(SystemExit):
    """What SIGTERM raises."""

    def __init__(self, status: int = TERMINATED) -> None:
        super().__init__(status)


def raise_on_sigterm() -> None:
    """Install the handler, which only the main thread can."""

    def terminate(*_: Any) -> None:
        raise Terminated

    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, terminate)


@contextmanager
def handlers_kept() -> Iterator[None]:
    """Afterwards, put back the handlers of SIGINT and SIGTERM."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            if handler is not None and signal.getsignal(number) is not handler:
                signal.signal(number, handler)
