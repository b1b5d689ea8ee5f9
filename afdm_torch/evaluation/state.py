"""The counts of a run so far, on disk, so that it can resume and be extended."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch

from afdm_torch.errors import InputError
from afdm_torch.evaluation.tally import Tally
from afdm_torch.provenance import differences, plain
from afdm_torch.receivers.base import Receiver
from afdm_torch.storage import check_format_version, write_text

FORMAT_VERSION = 1
FILE_NAME = "state.json"


@dataclass(frozen=True)
class Progress:
    """One point's counts. A batch that the cap cut short is kept apart, to be redone in full."""

    whole: Tally = field(default_factory=Tally)
    tail: Tally = field(default_factory=Tally)
    status: str = "skipped"

    @property
    def total(self) -> Tally:
        """All frames."""
        return self.whole + self.tail


class RunState:
    """What identifies a run, and the progress of each (receiver, SNR)."""

    def __init__(
        self, folder: Path | None, identity: Mapping[str, Any], receivers: Mapping[str, Receiver]
    ) -> None:
        self.path = None if folder is None else folder / FILE_NAME
        self.identity = plain(identity)
        self.receivers = {name: _describe(receiver) for name, receiver in receivers.items()}
        self.points: dict[tuple[str, float], Progress] = {}
        if self.path is not None and self.path.exists():
            self._resume(self.path)

    def save(self) -> None:
        """Replace the file, whole or not at all."""
        if self.path is None:
            return
        content = {
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "receivers": self.receivers,
            "points": [
                {"receiver": name, "snr_db": snr} | asdict(progress)
                for (name, snr), progress in self.points.items()
            ],
        }
        write_text(self.path, json.dumps(content, indent=1))

    def _resume(self, path: Path) -> None:
        try:
            stored = json.loads(path.read_bytes())
            check_format_version(path, stored["format_version"], FORMAT_VERSION)
            changes = differences(stored["identity"], self.identity)
            for name, description in stored["receivers"].items():
                current = self.receivers.setdefault(name, description)
                changes = changes or differences({name: description}, {name: current})
            for point in stored["points"]:
                self.points[point["receiver"], point["snr_db"]] = Progress(
                    Tally(**point["whole"]), Tally(**point["tail"]), point["status"]
                )
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path} is damaged or no run state", "output_dir") from None
        if changes:
            raise InputError(
                f"{path.parent} holds a different run ({changes}); choose another folder",
                "output_dir",
            )


def _describe(receiver: Receiver) -> dict[str, Any]:
    digest = hashlib.sha256()
    for name, tensor in receiver.state_dict().items():
        digest.update(name.encode())
        digest.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes())
    return {
        "class": type(receiver).__name__,
        "knows": receiver.knowledge(),
        "arguments": {name: _setting(value) for name, value in receiver._arguments.items()},
        "weights": digest.hexdigest()[:16],
    }


def _setting(value: Any) -> Any:
    """An argument as a plain value that is the same in every process."""
    if isinstance(value, torch.nn.Module):
        public = {k: v for k, v in vars(value).items() if not k.startswith("_") and k != "training"}
        return {"class": type(value).__name__} | {k: _setting(v) for k, v in public.items()}
    if isinstance(value, list | tuple):
        return [_setting(item) for item in value]
    return value if isinstance(value, int | float | str | None) else type(value).__name__
