"""Ending a run on a signal: every rank first, then a line on how to go on."""

from __future__ import annotations

import multiprocessing
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.multiprocessing.spawn import ProcessExitedException, ProcessRaisedException

from afdm_torch.core.errors import InputError
from afdm_torch.core.signals import (
    INTERRUPTED,
    TERMINATED,
    Terminated,
    handlers_kept,
    raise_on_sigterm,
)


class PromptStop(Callback):
    """In each rank: SIGTERM ends it at once, and so does the death of what started it."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        # Lightning's handler talks to the other ranks, which may be gone, and then exits with 0.
        raise_on_sigterm()

    def on_train_batch_start(self, trainer: Trainer, module: Any, *_: Any) -> None:
        parent = multiprocessing.parent_process()
        if trainer.world_size > 1 and parent is not None and not parent.is_alive():
            raise Terminated


@contextmanager
def stopping(trainer: Trainer, last: Path, speaks: bool) -> Iterator[None]:
    """Exit with 143 on SIGTERM and with 130 on Ctrl-C. However it ends, no rank outlives it."""
    with handlers_kept():
        raise_on_sigterm()
        try:
            yield
        except BaseException as error:
            _kill_ranks(trainer)
            if isinstance(error, ProcessRaisedException):
                _, found, message = str(error).rpartition(f"{InputError.__name__}: ")
                raise InputError(message.strip()) if found else error from None
            if (status := _status_of(error)) is None:
                raise
            if speaks:
                place = (
                    f"from {last}" if last.exists() else "from the start, as nothing was saved yet"
                )
                print(
                    f"stopped; run it again with output_dir={last.parent} to resume {place}",
                    file=sys.stderr,
                )
            raise SystemExit(status) from None


def _status_of(error: BaseException) -> int | None:
    if isinstance(error, ProcessExitedException):
        return TERMINATED if error.exit_code in (TERMINATED, -signal.SIGTERM) else None
    if isinstance(error, Terminated | SIGTERMException):
        return TERMINATED
    # Lightning turns Ctrl-C into exit(1).
    cause = error.__context__ if isinstance(error, SystemExit) else error
    return INTERRUPTED if isinstance(cause, KeyboardInterrupt) else None


def _kill_ranks(trainer: Trainer) -> None:
    """Every file is replaced whole, so a rank has nothing to finish."""
    ranks = getattr(trainer.strategy.launcher, "procs", [])
    for rank in ranks:
        rank.kill()
    for rank in ranks:
        (rank.join if hasattr(rank, "join") else rank.wait)()
