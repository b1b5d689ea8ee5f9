"""Sharing a batch of frames between threads, for kernels that release the interpreter's lock."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

import torch


def share_frames(
    run: Callable[[int, int], None], frames: int, most_threads: int, block: int = 1
) -> None:
    """Call `run(start, stop)` on ranges of whole blocks, in as many threads as torch may use."""
    blocks = -(-frames // block)
    threads = min(torch.get_num_threads(), blocks, most_threads) if most_threads > 1 else 1
    if threads <= 1:
        run(0, frames)
        return
    edges = [min(frames, block * (blocks * part // threads)) for part in range(threads + 1)]
    others = [_pool(os.getpid()).submit(run, *edges[part : part + 2]) for part in range(1, threads)]
    try:
        run(*edges[:2])
    finally:  # Even after Ctrl-C: the others write to memory that only the caller holds.
        for other in others:
            other.result()


@lru_cache(maxsize=1)
def _pool(process: int) -> ThreadPoolExecutor:
    """Plain threads, anew in a forked process: numba's own pools abort or hang after a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="afdm-kernel")
