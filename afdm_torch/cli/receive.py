"""afdm-receive: finding a burst in a recording."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from afdm_torch.core.errors import InputError, under_key
from afdm_torch.core.storage import exclusive_folder, write_text
from afdm_torch.io.formats.archive import check_new_archive
from afdm_torch.sdr.bursts.burst import Burst
from afdm_torch.sdr.bursts.reception import receive_burst
from afdm_torch.sdr.bursts.report import as_dict, as_text, save_reception_plot


def run(config: DictConfig, folder: Path) -> None:
    """Write the recording's frames and a report into `folder`."""
    for key, example in (("burst", "tx"), ("recording", "capture.cu8")):
        if config[key] in (None, ""):
            raise InputError(f"is missing; give it as in {key}={example}", key)
    check_new_archive(path := folder / "frames.npz")
    with under_key("burst"):
        burst = Burst.load(str(config.burst))
    reading = ("format", "variable", "columns", "recording_name")
    with exclusive_folder(folder):
        reception = receive_burst(
            burst,
            str(config.recording),
            **{key: config[key] for key in ("sample_rate", "max_offset", "swap_iq", "max_frames")},
            **{key: _text(config[key]) for key in reading},
        )
        reception.save_frames(path)
        write_text(folder / "report.json", json.dumps(as_dict(reception), indent=2) + "\n")
        save_reception_plot(reception, folder / "report.png")
    print(f"{as_text(reception)}\nFrames: {path}\nReport: {folder / 'report.png'}")


def _text(value: Any) -> Any:
    if OmegaConf.is_list(value):
        return ",".join(map(str, value))
    return value if value is None else str(value)
