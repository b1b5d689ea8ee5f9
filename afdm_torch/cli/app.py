"""Running a job as a Hydra application, whose errors name the key."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from importlib import import_module
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, open_dict
from omegaconf.errors import OmegaConfBaseException

from afdm_torch.cli.config_files import install_text_source, user_folders
from afdm_torch.cli.failure import clean_failure, plain_warnings
from afdm_torch.cli.keys import check_top_key, no_such_key, top_keys
from afdm_torch.cli.loading import lasting_imports
from afdm_torch.core.errors import InputError
from afdm_torch.core.signals import handlers_kept, raise_on_sigterm


def run_app(config_name: str, job_module: str, arguments: list[str]) -> None:
    """Compose the config and run the job, once or for each job of a sweep."""
    task = partial(_run_job, config_name, job_module)
    task.__module__ = job_module  # Hydra names the job after it
    with _hydra_errors(config_name), _process_settings(arguments):
        install_text_source()
        hydra.main("pkg://afdm_torch.conf", config_name, version_base="1.3")(task)()


def _run_job(config_name: str, job_module: str, config: DictConfig) -> None:
    """Runs in whichever process a launcher chooses, and loads torch only for a sound config."""
    runtime = HydraConfig.get()
    in_sweep = runtime.mode == RunMode.MULTIRUN
    # In a sweep, Hydra says which job failed, and the launcher carries the error back.
    with (
        nullcontext() if in_sweep else clean_failure(),
        _hydra_errors(config_name),
        plain_warnings(),
    ):
        _check_keys(config, config_name)
        folder = _folder(config)
        with lasting_imports():
            job = import_module(job_module)
        # Users' own receivers are imported from beside their configs, or from the current folder.
        importable = [*map(str, user_folders()), str(Path.cwd())]
        sys.path.extend(place for place in importable if place not in sys.path)
        job.run(config, folder)


def _folder(config: DictConfig) -> Path:
    hydra_config = HydraConfig.get()
    if hydra_config.mode == RunMode.MULTIRUN:
        return Path(hydra_config.runtime.output_dir)
    # Ours is ".", so that Hydra makes no folder for a command that turns out to be wrong.
    if hydra_config.run.dir == ".":
        return Path(str(config.output_dir)).expanduser()
    typed = any(item.startswith("output_dir=") for item in hydra_config.overrides.task)
    folder = Path(hydra_config.runtime.output_dir)
    if typed and Path(str(config.output_dir)).expanduser().resolve() != folder.resolve():
        raise InputError("and hydra.run.dir name different folders; give one", "output_dir")
    return folder


def _check_keys(config: DictConfig, config_name: str) -> None:
    known = top_keys(config_name)
    typed_keys = {
        re.split("[.=]", item.lstrip("+~"))[0] for item in HydraConfig.get().overrides.task
    }
    for key in [str(key) for key in config if key not in known]:
        check_top_key(config_name, key, key in typed_keys)
        # An overlay may serve several commands.
        with open_dict(config):
            del config[key]
    if not isinstance(config.output_dir, str | int) or config.output_dir == "":
        raise InputError(f"must be a folder's path, got {config.output_dir!r}", "output_dir")
    for typed in HydraConfig.get().overrides.task:
        if typed.startswith("data_") and config.data is None:
            raise InputError("is only used with data=FILE", typed.split("=")[0])


@contextmanager
def _process_settings(arguments: list[str]) -> Iterator[None]:
    """Hand Hydra the arguments, have it raise instead of print, and tidy up on SIGTERM."""
    typed, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR", "0")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = [typed[0], *arguments], "1"
    try:
        with handlers_kept():
            raise_on_sigterm()
            yield
    finally:
        sys.argv, os.environ["HYDRA_FULL_ERROR"] = typed, full_error


@contextmanager
def _hydra_errors(config_name: str) -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        text = str(error) or str(error.__cause__)
        if unknown := re.match(r"Could not override '([^']+)'\.\s+To append", text):
            raise no_such_key(config_name, unknown[1]) from None
        if override := getattr(error, "override", None):
            raise InputError(f"cannot read the argument {override!r}; expected key=value") from None
        cause = f": {str(error.__cause__).splitlines()[0]}" if str(error.__cause__ or "") else ""
        first = " ".join(text.split("Config search path")[0].split())
        raise InputError(first if cause[2:] in first else first + cause) from None
