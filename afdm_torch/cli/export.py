"""afdm-export: writing a link's frames to a file."""

from __future__ import annotations

from pathlib import Path

from omegaconf import DictConfig

from afdm_torch.cli.build import build_link
from afdm_torch.cli.saved_config import save_config
from afdm_torch.core.errors import InputError, check_choice
from afdm_torch.core.seeding import seeded_weights
from afdm_torch.core.storage import exclusive_folder
from afdm_torch.io.frames.export import export_frames


def run(config: DictConfig, folder: Path) -> None:
    """Write the frames into `folder`."""
    for key in ("data", "data_frames_in"):
        if config[key] is not None:
            raise InputError("afdm-export simulates its frames and reads none", key)
    suffix = check_choice("format", config.format, ("npz", "mat"))
    with seeded_weights(config.seed):
        link, path = build_link(config), folder / f"frames.{suffix}"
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
