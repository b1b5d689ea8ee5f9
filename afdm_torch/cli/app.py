"""Running a job as a Hydra application, whose errors name the key."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from afdm_torch.cli.arguments import normalise
from afdm_torch.cli.config_files import install_text_source, user_folders
from afdm_torch.cli.keys import check_keys, no_such_key
from afdm_torch.cli.process import clean_failure, import_work, plain_warnings
from afdm_torch.core.errors import InputError
from afdm_torch.core.signals import handlers_kept, raise_on_sigterm


def run_app(config_name: str, module: str) -> None:
    """Compose the config and run the job, once or for each job of a sweep."""
    task = partial(_run_job, config_name, module)
    task.__module__ = module  # Hydra names the job after it
    with _hydra_errors(config_name), _process_settings(normalise(sys.argv[1:], config_name)):
        install_text_source()
        hydra.main("pkg://afdm_torch.conf", config_name, version_base="1.3")(task)()


def _run_job(config_name: str, module: str, config: DictConfig) -> float | None:
    """Runs in whichever process a launcher chooses, and loads torch only for a sound config.

    It returns any objective, which a sweeper minimises.
    """
    runtime = HydraConfig.get()
    in_sweep = runtime.mode == RunMode.MULTIRUN
    # In a sweep, Hydra says which job failed, and the launcher carries the error back.
    with (
        nullcontext() if in_sweep else clean_failure(),
        _hydra_errors(config_name),
        plain_warnings(),
    ):
        check_keys(config, config_name)
        folder = _folder(config)
        job = import_work(module)
        # Users' own receivers are imported from beside their configs, or from the current folder.
        importable = [*map(str, user_folders()), str(Path.cwd())]
        sys.path.extend(place for place in importable if place not in sys.path)
        return job.run(config, folder)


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
