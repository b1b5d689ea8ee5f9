"""afdm-export: writing a link's frames to a file, or receivers as programs."""

from __future__ import annotations

import re
from pathlib import Path

from omegaconf import DictConfig

from afdm_torch.cli.build import build_link
from afdm_torch.cli.keys import typed_keys
from afdm_torch.cli.receivers import build_receivers
from afdm_torch.cli.saved_config import save_config
from afdm_torch.core.errors import InputError, check_choice, under_key
from afdm_torch.core.seeding import seeded_weights
from afdm_torch.core.storage import exclusive_folder
from afdm_torch.io.frames.export import export_frames
from afdm_torch.io.programs import SUFFIXES, export_receiver
from afdm_torch.link.source import Simulation


def run(config: DictConfig, folder: Path) -> None:
    """Write the frames or the programs into `folder`."""
    for key in ("data", "data_frames_in"):
        if config[key] is not None:
            raise InputError("afdm-export simulates its frames and reads none", key)
    suffix = check_choice("format", config.format, ("npz", "mat", "pt2", "onnx"))
    is_program = f".{suffix}" in SUFFIXES
    unused = ("frames", "snr_db", "calibration") if is_program else ("receivers", "receiver")
    for key in (key for key in typed_keys() if key.split(".")[0] in unused):
        raise InputError(
            f"is only used with format={'npz or mat' if is_program else 'pt2 or onnx'}", key
        )
    with seeded_weights(config.seed):
        link, path = build_link(config), folder / f"frames.{suffix}"
    if is_program:
        _write_programs(config, Simulation(link), folder, suffix)
        return
    with exclusive_folder(folder):
        export_frames(
            link,
            path,
            config.frames,
            config.snr_db,
            seed=config.seed,
            calibration=config.calibration,
        )
        save_config(config, folder / f"frames_{suffix}_config.yaml", link.describe())
    print(f"{link.summary()}\nFrames: {path}")


def _write_programs(config: DictConfig, source: Simulation, folder: Path, suffix: str) -> None:
    if config.receivers is None:
        raise InputError("must name what to export, as in receivers=learned_unfolded", "receivers")
    receivers = build_receivers(config, source)
    with exclusive_folder(folder):
        for name, receiver in receivers.items():
            stem = re.sub(r"\W+", "_", name.removesuffix(".ckpt")).strip("_")
            with under_key("receivers", name):
                print(f"Program: {export_receiver(receiver, source, folder / f'{stem}.{suffix}')}")
