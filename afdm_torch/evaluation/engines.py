"""Where jobs run: on this machine's cores, or on Ray."""

from __future__ import annotations

import ipaddress
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest import mock

import torch

from afdm_torch.core.errors import InputError
from afdm_torch.core.tensors import keep_freed_memory, return_freed_memory
from afdm_torch.evaluation.counting import Counter, Job
from afdm_torch.evaluation.tally import Tally

_RETRIES = 5
# Solving a frame of this many taps takes up to 500 MB. Larger frames leave some cores idle.
_TAPS_PER_CORE = 2**19
_TAPS_WORTH_A_TRIM = 2**16


@dataclass(frozen=True)
class Engine:
    """Takes jobs; `window` of them at once keep it busy."""

    submit: Callable[[Job], Future[dict[str, Tally]]]
    window: int


@contextmanager
def thread_engine(counter: Counter, workers: int | None, frame_taps: int) -> Iterator[Engine]:
    """One batch on each core, which scales far better than splitting each small operation."""
    keep_freed_memory()
    if frame_taps > _TAPS_WORTH_A_TRIM:  # Other threads cannot use what the warm-up has freed.
        return_freed_memory()
    threads = torch.get_num_threads()
    workers = workers or max(1, threads * _TAPS_PER_CORE // max(frame_taps, _TAPS_PER_CORE))
    pool = ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(1,))
    try:
        yield Engine(lambda job: pool.submit(counter, job), workers + (workers > 1))
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


@contextmanager
def ray_engine(counter: Counter, workers: int | None, address: str | None) -> Iterator[Engine]:
    """Ray tasks, which it runs again if their worker dies. A Ray that is up already is used."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        import ray._private.node
    except ImportError:
        raise InputError("needs Ray: run pip install ray", "engine") from None

    owned = not ray.is_initialized()
    if owned:
        try:
            if address is None:
                start_local_ray(ray, workers or torch.get_num_threads())
            else:
                ray.init(address, logging_level="error")
        except InputError:
            raise
        except (ConnectionError, ValueError) as error:
            raise InputError(f"cannot reach Ray at {address}: {error}", "ray_address") from None
    try:
        shared, task = ray.put(counter), ray.remote(max_retries=_RETRIES)(_run_on_worker)
        cores = workers or int(ray.cluster_resources().get("CPU", 1))
        yield Engine(lambda job: task.remote(shared, job).future(), 2 * cores)
    except ray.exceptions.RayTaskError as error:
        raise error.cause if isinstance(error.cause, InputError) else error from None
    finally:
        if owned:
            ray.shutdown()


def start_local_ray(ray: Any, cores: int) -> None:
    """Start Ray on the loopback interface and without its API server, or not at all."""
    private = ray._private
    with ExitStack() as stack:
        try:
            # Ray reads the variable once, on import: it is for the processes that start now.
            stack.enter_context(mock.patch.dict(os.environ, RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0"))
            stack.enter_context(
                mock.patch.object(private.ray_constants, "ENABLE_RAY_CLUSTER", False)
            )
            # Even with the dashboard and usage reporting off, that server would ask the cloud
            # providers' metadata addresses where it runs. Tasks do not need it.
            stack.enter_context(mock.patch.object(private.node.Node, "start_api_server"))
            is_local = ipaddress.ip_address(private.services.get_node_ip_address()).is_loopback
        except (AttributeError, ValueError):
            is_local = False
        if not is_local:
            raise InputError(
                f"cannot keep Ray {ray.__version__} on the loopback interface; start Ray yourself "
                "and give ray_address, or use engine=threads",
                "engine",
            )
        ray.init("local", num_cpus=cores, include_dashboard=False, logging_level="error")


def _run_on_worker(counter: Any, job: Job) -> Any:
    keep_freed_memory()
    torch.set_num_threads(1)
    return counter(job)
