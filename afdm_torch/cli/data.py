"""From the key `data` to a file of frames, and what that means for the other keys."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf, open_dict

from afdm_torch.cli.build import (
    build_link,
    build_section,
    constellation_of,
    precision_of,
    section,
    target_of,
)
from afdm_torch.cli.keys import typed_keys
from afdm_torch.cli.receivers import listed
from afdm_torch.core.errors import InputError, under_key
from afdm_torch.evaluation.snr import snr_points
from afdm_torch.io.frames.fields import Fields
from afdm_torch.io.frames.file import FrameFile
from afdm_torch.io.frames.levels import states_noise
from afdm_torch.learned.checkpoints import read_checkpoint
from afdm_torch.link.link import Link
from afdm_torch.link.source import FrameSource, Simulation
from afdm_torch.phy.waveforms import WAVEFORMS

_SIMULATION_KEYS = ("channel", "iqi", "csi", "code", "impairments", "antennas", "sequence")
# The config key of each argument of `FrameFile`.
_KEYS = {
    "frame_size": "waveform.size",
    "c1": "waveform.c1",
    "c2": "waveform.c2",
    "delay_bins": "waveform.delay_bins",
    "frames_in": "data_frames_in",
    "held_out": "data_held_out",
}


def build_source(config: DictConfig, device: torch.device | None = None) -> FrameSource:
    """The frames that a command works on: the file `data`, or else the link."""
    if config.data is None:
        return Simulation(build_link(config).to(device))
    return _open_data(config, device)


def _open_data(config: DictConfig, device: torch.device | None) -> FrameFile:
    """Open `config.data` for afdm-eval or afdm-train. FIR lengths in `config` follow the file."""
    typed, training = typed_keys(), "recipe" in config
    _check_no_simulation(config, typed)
    snr_key = "recipe.snr_db" if training else "snr_db"
    path, arguments = Path(str(config.data)).expanduser(), _chosen_settings(config, typed)
    snrs = OmegaConf.select(config, snr_key)
    if training:
        arguments["held_out"] = config.data_held_out
    with _config_keys(snr_key):
        if not states_noise(Fields(path)):
            points = snr_points(snrs)
            arguments["snr_db"] = points[0] if len(points) == 1 else None
        elif training and snr_key in typed:
            raise InputError(f"has no effect: training takes the SNRs of {path}", snr_key)
        if "recipe.validation_snr_db" in typed:
            raise InputError(
                f"has no effect: validation takes the SNRs of {path}", "recipe.validation_snr_db"
            )
        file = FrameFile(
            path,
            frames_in=config.data_frames_in,
            dtype=precision_of(config).to_complex(),
            device=device,
            **arguments,
        )
        if training and file.has_bits:
            file.check_split()
        file = _without_seen_frames(file, config, training)
    _follow_filter_memory(config, file.filter_memory())
    return file


def _check_no_simulation(config: DictConfig, typed: list[str]) -> None:
    for key in typed:
        if key.split(".")[0] in _SIMULATION_KEYS:
            raise InputError(f"only sets up the simulation, which {config.data} replaces", key)
    # A config file's settings cannot be taken back on the command line, so they only warn.
    default = Link()
    changed = [
        key
        for key, part in (("channel", default.channel), ("iqi", default.radios))
        if build_section(config, key).describe() != part.describe()
    ]
    if changed := changed + [key for key in ("csi", "code", "impairments") if section(config, key)]:
        warnings.warn(f"{config.data} replaces the config's {', '.join(changed)}", stacklevel=2)


def _chosen_settings(config: DictConfig, typed: list[str]) -> dict[str, Any]:
    """The settings that were typed, or that a config file changed. Defaults yield to the file."""
    waveform, default = section(config, "waveform"), Link().frame_format
    with under_key("waveform"):
        names = [name for name, kind in WAVEFORMS.items() if kind is target_of(waveform)]
        if not names:
            raise InputError(f"a file's frames are one of {', '.join(WAVEFORMS)}")
        for key in waveform.keys() - {"_target_", "size", "c1", "c2", "delay_bins"}:
            raise InputError("no such key", key)
    settings = {name: waveform.get(name) for name in ("c1", "c2", "delay_bins")}
    for name, value, usual in (
        ("waveform", names[0], default.waveform.name),
        ("frame_size", waveform.get("size"), default.size),
        ("modulation", config.modulation, default.constellation.name),
    ):
        if value != usual or _KEYS.get(name, name) in typed:
            settings[name] = value
    if "modulation" in settings:
        settings["modulation"] = constellation_of(config)
    return settings


def _without_seen_frames(file: FrameFile, config: DictConfig, training: bool) -> FrameFile:
    """Keep the frames that a listed checkpoint was trained on from passing as unseen."""
    here, shares = file.describe()["data"], {}
    for entry, trained in _training_data(config, training):
        if trained.get("samples_digest") == here["samples_digest"]:
            shares[entry] = trained.get("held_out", 0)
        elif here["simulation_seed"] and trained.get("simulation_seed") == here["simulation_seed"]:
            warnings.warn(
                f"{entry} was trained on frames exported with the same seed as {file.path}, "
                "so it may have seen these; export with another seed",
                stacklevel=2,
            )
    if not shares:
        return file
    entry, share = min(shares.items(), key=lambda item: item[1])
    if training:
        if here["held_out"] > share:
            raise InputError(f"{entry} was trained on all but {share:g} of this file", "held_out")
        return file
    warnings.warn(
        f"{entry} was trained on {file.path}, so every receiver gets only the held-out frames",
        stacklevel=2,
    )
    file.hold_out(share)
    return file.held_out_frames()


def _training_data(config: DictConfig, training: bool) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each checkpoint file that the config names, with the file of frames that it learned from."""
    entries = [config.init] if training else [name for name, _ in listed(config)]
    entries += [n.get("base") for n in section(config, "receiver").values() if isinstance(n, dict)]
    for entry in map(str, filter(None, entries)):
        try:
            trained = read_checkpoint(Path(entry).expanduser()).link.get("data")
        except InputError:
            continue  # A name, or a file whose fault is reported when it is loaded.
        if isinstance(trained, dict):
            yield entry, trained


def _follow_filter_memory(config: DictConfig, memory: int) -> None:
    """The FIR receivers take their length from `iqi`, for which the file's mixers stand in."""
    with open_dict(config):
        if "model" in config:
            if "memory" in section(config, "model") and OmegaConf.is_interpolation(
                config.model, "memory"
            ):
                config.model.memory = memory
        elif isinstance(settings := section(config, "receiver").get("fir_cascade", {}), dict):
            config.receiver.fir_cascade = {"memory": memory} | settings


@contextmanager
def _config_keys(snr_key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        key = error.key or "data"
        raise InputError(error.reason, (_KEYS | {"snr_db": snr_key}).get(key, key)) from None
