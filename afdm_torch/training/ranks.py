"""Who starts the ranks of a data-parallel run: torchrun, Slurm or we."""

from __future__ import annotations

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy, Strategy
from torch.distributed import TCPStore

from afdm_torch.core.errors import InputError

_PLAIN_DDP = tuple(
    f"{start}{unused}"
    for start in ("ddp", "ddp_spawn")
    for unused in ("", "_find_unused_parameters_true", "_find_unused_parameters_false")
)


class _SpawnedRanks(DDPStrategy):
    """Ranks on this machine that this process starts."""


def is_leader() -> bool:
    """Whether this process holds the folder's lock: the first rank, or what starts the ranks."""
    if _slurm_tasks() > 1 and not TorchElasticEnvironment.detect():
        return not int(os.environ.get("SLURM_PROCID", 0))
    return not any(int(os.environ.get(name, 0)) for name in ("RANK", "LOCAL_RANK", "NODE_RANK"))


def arrange_ranks(settings: dict[str, Any]) -> list[Any]:
    """Set the Trainer's `devices`, `num_nodes` and `strategy`, and return the plugins to add."""
    environment: Any = LightningEnvironment()  # or Lightning would wait for Slurm to start ranks
    if TorchElasticEnvironment.detect():
        environment, local = TorchElasticEnvironment(), int(os.environ["LOCAL_WORLD_SIZE"])
        _follow("torchrun", settings, local, int(os.environ["WORLD_SIZE"]) // local)
    elif (tasks := _slurm_tasks()) > 1:
        environment = _slurm(settings, tasks)
    launched = not isinstance(environment, LightningEnvironment)
    one_node = settings.get("num_nodes", 1) == 1
    several = settings["devices"] not in (1, "1") or not one_node
    strategy = settings.get("strategy", "auto")
    if strategy in _PLAIN_DDP or (strategy == "auto" and several):
        # Lightning's default runs the whole command again in each rank, a Hydra sweep included.
        unused = not strategy.endswith("_false")
        settings["strategy"] = (
            _SpawnedRanks(start_method="spawn", find_unused_parameters=unused)
            if one_node and not launched
            else DDPStrategy(find_unused_parameters=unused)
        )
    return [environment]


@contextmanager
def loopback_store(strategy: Strategy) -> Iterator[None]:
    """Ranks that we start meet at a store that listens on the loopback interface only."""
    if not isinstance(strategy, _SpawnedRanks):
        yield
        return
    with serve_on_loopback() as environment, mock.patch.dict(os.environ, environment):
        yield


@contextmanager
def serve_on_loopback() -> Iterator[dict[str, str]]:
    """Hold torch's store, as torchrun's agent does, and yield the variables that lead to it."""
    listener = socket.create_server(("127.0.0.1", 0))
    host, port = listener.getsockname()
    has_libuv = sys.platform != "win32"
    store = TCPStore(
        host, port, is_master=True, master_listen_fd=listener.detach(), use_libuv=has_libuv
    )
    yield {
        "MASTER_ADDR": host,
        "MASTER_PORT": str(store.port),
        "TORCHELASTIC_USE_AGENT_STORE": "True",
    }


def _slurm_tasks() -> int:
    return int(os.environ.get("SLURM_NTASKS", 1))


def _slurm(settings: dict[str, Any], tasks: int) -> SLURMEnvironment:
    per_node = os.environ.get("SLURM_NTASKS_PER_NODE", "")
    if not per_node.isdigit() or "SLURM_STEP_ID" not in os.environ:
        raise InputError(
            f"Slurm gives this job {tasks} tasks. For one rank in each, start it with "
            f"`srun --ntasks-per-node=N`; for one process, which may start its own ranks, ask for "
            f"--ntasks=1 --cpus-per-task={tasks}"
        )
    _follow("srun", settings, int(per_node), tasks // int(per_node))
    # The same command resumes, so Lightning need keep no checkpoint of its own.
    return SLURMEnvironment(auto_requeue=False)


def _follow(launcher: str, settings: dict[str, Any], devices: int, nodes: int) -> None:
    for key, count in {"devices": devices, "num_nodes": nodes}.items():
        given = settings.get(key, 1)
        if (len(given) if isinstance(given, list) else given) not in (1, -1, "auto", count):
            raise InputError(f"is {given}, but {launcher} gives {count}; leave it out", key)
        if not isinstance(given, list):
            settings[key] = count
