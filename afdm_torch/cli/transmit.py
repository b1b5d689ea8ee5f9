"""afdm-transmit: writing a burst for a radio to play."""

from __future__ import annotations

import warnings
from pathlib import Path

from omegaconf import DictConfig

from afdm_torch.cli.build import antennas_of, build_section, code_of, constellation_of, section
from afdm_torch.cli.keys import typed_keys
from afdm_torch.core.errors import InputError, under_key
from afdm_torch.core.seeding import seeded_weights
from afdm_torch.core.storage import exclusive_folder
from afdm_torch.io.formats.files import check_readable, read_start
from afdm_torch.phy.pilots import Pilots
from afdm_torch.sdr.bursts.burst import DESCRIPTION, Burst
from afdm_torch.sdr.bursts.framing import MAX_BYTES

_NO_EFFECT = ("sequence", "iqi", "impairments", "dtype", "data", "data_frames_in")


def run(config: DictConfig, folder: Path) -> None:
    """Write the burst into `folder`."""
    for key in typed_keys():
        if key.split(".")[0] in _NO_EFFECT:
            raise InputError("has no effect on a burst, which real radios impair", key)
    if section(config, "impairments"):
        warnings.warn("a burst leaves out the config's impairments", stacklevel=1)
    if antennas_of(config).rx > 1:
        raise InputError("must be 1 at each end: a burst is one radio's signal", "antennas")
    if not isinstance(pilots := build_section(config, "csi", optional=True), Pilots):
        raise InputError("must be pilot: nobody knows the channel of real radios", "csi")
    with seeded_weights(config.seed):
        burst = Burst.draw(
            build_section(config, "waveform"),
            constellation_of(config),
            build_section(config, "channel"),
            frames=config.frames,
            sample_rate=config.sample_rate,
            oversampling=config.oversampling,
            pilots=pilots,
            code=code_of(config),
            seed=config.seed,
            payload=None if config.payload is None else _read_payload(str(config.payload)),
        )
    with exclusive_folder(folder):
        path = burst.save(folder, config.format, config.full_scale)
    print(f"{burst.summary()}\nPlay: {path}\nKeep for afdm-receive: {folder / DESCRIPTION}")
    if burst.payload is not None:
        print("On another machine, this command without payload= makes one that serves as well.")


def _read_payload(name: str) -> bytes:
    path = Path(name).expanduser()
    with under_key("payload"):
        if not name:
            raise InputError("must be a file's path, as in payload=photo.jpg")
        if not path.is_file() or path.stat().st_size:  # an empty file is a payload too
            check_readable(path)
    # Enough for a burst to refuse a longer file, which may not fit in memory.
    return read_start(path, MAX_BYTES + 1)
