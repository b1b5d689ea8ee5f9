"""afdm-receive: finding a burst in a recording."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from afdm_torch.cli.build import section
from afdm_torch.cli.receivers import build_receivers
from afdm_torch.core.errors import InputError, under_key
from afdm_torch.core.storage import atomic_path, exclusive_folder, write_text
from afdm_torch.io.formats.archive import check_new_archive
from afdm_torch.io.formats.files import check_absent
from afdm_torch.receivers.base import Receiver
from afdm_torch.sdr.bursts.burst import Burst
from afdm_torch.sdr.bursts.decoding import BurstSource
from afdm_torch.sdr.bursts.figure import save_reception_plot
from afdm_torch.sdr.bursts.reception import Reception, receive_burst
from afdm_torch.sdr.bursts.report import as_dict, as_text, payload_names

_DEFAULT_RECEIVER = "front_end_em"


def run(config: DictConfig, folder: Path) -> None:
    """Write the recording's frames, any payload and a report into `folder`."""
    for key, example in (("burst", "tx"), ("recording", "capture.cu8")):
        if config[key] in (None, ""):
            raise InputError(f"is missing; give it as in {key}={example}", key)
    check_new_archive(path := folder / "frames.npz")
    # An earlier run's would pass for this one's.
    for earlier in (folder / "payload.bin", *folder.glob("payload.*.bin")):
        check_absent(earlier)
    with under_key("burst"):
        burst = Burst.load(str(config.burst))
    name, receiver = _chosen_receiver(config, burst)
    reading = ("format", "variable", "columns", "recording_name")
    with exclusive_folder(folder):
        reception = receive_burst(
            burst,
            str(config.recording),
            receiver=receiver,
            **{key: config[key] for key in ("sample_rate", "max_offset", "swap_iq", "max_frames")},
            **{key: _text(config[key]) for key in reading},
        )
        has_payload = any(copy.has_payload for copy in reception.copies)
        name = name or (_DEFAULT_RECEIVER if has_payload else None)
        files = [folder / file for file in payload_names(reception)]
        for file, payload in zip(files, reception.payloads, strict=True):
            with atomic_path(file) as scratch:
                scratch.write_bytes(payload.partial)
        reception.save_frames(path)
        write_text(folder / "report.json", json.dumps(as_dict(reception, name), indent=2) + "\n")
        save_reception_plot(reception, folder / "report.png")
    unlabelled = "" if all(copy.sent for copy in reception.copies) else ", without bits"
    print(
        as_text(reception, name),
        *(f"Payload: {file}" for file in files),
        f"Frames: {path}{unlabelled}",
        f"Report: {folder / 'report.png'}",
        sep="\n",
        flush=True,
    )
    if has_payload:
        _check_delivered(reception)


def _chosen_receiver(config: DictConfig, burst: Burst) -> tuple[str | None, Receiver | None]:
    """Build it as afdm-eval builds an entry of `receivers`."""
    is_named = isinstance(config.receiver, str)  # as a YAML file may have it
    settings = {"name": config.receiver} if is_named else section(config, "receiver")
    if (name := settings.pop("name", None)) is None and not settings:
        return None, None
    name = str(name or _DEFAULT_RECEIVER)
    link = {"seed": 0, "iqi": {"tx": {}, "rx": {}}}  # what receivers' configs refer to
    entry = OmegaConf.create({"receivers": name, "receiver": {name: settings}, **link})
    try:
        return name, build_receivers(entry, BurstSource(burst))[name]
    except InputError as error:
        raise InputError(error.reason, "receiver") from None


def _check_delivered(reception: Reception) -> None:
    """Fail without a payload.bin, so that a script does not go on."""
    if not any(not payload.missing for payload in reception.payloads):
        cause = "bytes are missing" if reception.payloads else "no frame passes its checksum"
        raise InputError(
            f"no payload.bin, because {cause}. Record for longer, try another receiver, or send "
            "with code=ldpc or a lower modulation"
            + ("" if reception.payloads else "; and check that both ends have the same settings")
        )


def _text(value: Any) -> Any:
    if OmegaConf.is_list(value):
        return ",".join(map(str, value))
    return value if value is None else str(value)
