"""The counts of a run so far, on disk, so that it can resume and be extended."""

from __future__ import annotations

import hashlib
import json
import math
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from afdm_torch.core.describing import by_settings, differences, plain
from afdm_torch.core.dotted_keys import flatten
from afdm_torch.core.errors import InputError
from afdm_torch.core.rebuilding import settable_arguments
from afdm_torch.core.seeding import seeded_weights
from afdm_torch.core.storage import check_format_version, write_text
from afdm_torch.core.tensors import slice_frames
from afdm_torch.evaluation.counting import Counter, checked_detection
from afdm_torch.evaluation.fingerprints import (
    UNSEEN_CHANGE,
    Fingerprint,
    differ,
    link_fingerprint,
    receiver_fingerprint,
)
from afdm_torch.evaluation.progress import Progress
from afdm_torch.evaluation.tally import Tally
from afdm_torch.link.source import PROBE_FRAMES, FrameSource
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.base import Receiver, uncompiled
from afdm_torch.receivers.front_end.schedules import lowest_tuned_snr_db

FORMAT_VERSION = 4
FILE_NAME = "state.json"
_OPTIONAL_SETTINGS = ("antennas.tx", "antennas.rx", "code.frames", "sequence.frames")


class RunState:
    """What identifies a run, and the progress of each (receiver, SNR)."""

    def __init__(self, folder: Path | None, source: FrameSource, counter: Counter) -> None:
        self.path = None if folder is None else folder / FILE_NAME
        run = {"seed": counter.seed, "batch": source.batch_frames()}
        self.identity = plain(source.describe() | run)
        self.receivers = {name: _describe(one) for name, one in counter.receivers.items()}
        self.link_fingerprint: Fingerprint = None
        self.fingerprints: dict[str, Fingerprint] = {}
        self.metric_prints: dict[str, dict[str, list[float]]] = {}
        """By receiver and column: what the metric gives on some fixed frames."""
        self.labels: dict[str, str] = {}
        self.notes: dict[str, dict[str, Any]] = {}
        """By receiver: its `group` of seeds, its training range, and its `cost` by SNR."""
        if folder is not None:
            self.link_fingerprint = link_fingerprint(source)
            for name, receiver in counter.receivers.items():
                self.fingerprints[name] = receiver_fingerprint(
                    name, receiver, counter.sources[name]
                )
                if counter.metrics:
                    self.metric_prints[name] = _metric_prints(name, counter)
        self.points: dict[tuple[str, float], Progress] = {}
        if self.path is not None and self.path.exists():
            self._resume(self.path, source.frame_format)

    def save(self) -> None:
        """Replace the file, whole or not at all."""
        if self.path is None:
            return
        content = {
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "receivers": self.receivers,
            "labels": self.labels,
            "notes": self.notes,
            "fingerprints": {
                "link": self.link_fingerprint,
                "receivers": self.fingerprints,
                "metrics": self.metric_prints,
            },
            "points": [
                {"receiver": name, "snr_db": snr} | asdict(progress)
                for (name, snr), progress in self.points.items()
            ],
        }
        write_text(self.path, json.dumps(content, indent=1))

    def _resume(self, path: Path, frame_format: FrameFormat) -> None:
        try:
            stored = json.loads(path.read_bytes())
            check_format_version(path, stored["format_version"], FORMAT_VERSION)
            # A link that has these settings describes them, and any other leaves them out.
            unstated = {key: None for key in _OPTIONAL_SETTINGS if key in flatten(self.identity)}
            changes = differences(unstated | flatten(stored["identity"]), self.identity)
            for name, description in stored["receivers"].items():
                if stored["format_version"] < 3:
                    description = _from_version_2(description)
                current = self.receivers.setdefault(name, description)
                changes = changes or differences({name: description}, {name: current})
            # Version 1 has no fingerprints, and takes today's.
            known = stored.get("fingerprints", {"link": None, "receivers": {}})
            if stored["format_version"] < 3:
                _allow_for_corrections(stored, known["receivers"], frame_format)
            if stored["format_version"] < 4:
                _allow_for_stopping(stored, known["receivers"])
            if differ(known["link"], self.link_fingerprint):
                changes = changes or f"the link gives other samples; {UNSEEN_CHANGE}"
            for name, fingerprint in known["receivers"].items():
                if differ(fingerprint, self.fingerprints.setdefault(name, fingerprint)):
                    changes = changes or f"{name} gives other LLRs; {UNSEEN_CHANGE}"
            for point in stored["points"]:
                self.points[point["receiver"], point["snr_db"]] = Progress(
                    Tally.from_plain(point["whole"]),
                    Tally.from_plain(point["tail"]),
                    point["status"],
                )
            self.labels = dict(stored.get("labels", {}))
            self.notes = {name: dict(notes) for name, notes in stored.get("notes", {}).items()}
            if not changes:
                self._drop_changed_metrics(known.get("metrics", {}))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path} is damaged or no run state", "output_dir") from None
        if changes:
            raise InputError(
                f"{path.parent} holds a different run ({changes}); choose another folder",
                "output_dir",
            )

    def _drop_changed_metrics(self, stored: dict[str, dict[str, list[float]]]) -> None:
        """Sums of another function under the same name must not be added to."""
        changed = {
            column
            for name, prints in self.metric_prints.items()
            for column, new in prints.items()
            for old in [stored.get(name, {}).get(column, new)]
            if len(old) != len(new) or not np.allclose(old, new, rtol=1e-3, atol=0)
        }
        for column in sorted(changed):
            warnings.warn(f"the metric {column} has changed, and is counted anew", stacklevel=6)
            self.points = {key: one.without(column) for key, one in self.points.items()}
        for name, prints in stored.items():
            kept = {column: one for column, one in prints.items() if column not in changed}
            self.metric_prints[name] = kept | self.metric_prints.get(name, {})


@torch.no_grad()
def _metric_prints(name: str, counter: Counter) -> dict[str, list[float]]:
    with seeded_weights(0):
        frames = slice_frames(counter.sources[name].probe(), 0, PROBE_FRAMES)
        detection = checked_detection(name, counter.receivers[name], frames, estimates=True)
        values = counter.measure(name, detection, frames)
    return {column: [] if one is None else one.sum(-1).tolist() for column, one in values.items()}


def _allow_for_corrections(
    stored: dict[str, Any], fingerprints: dict[str, Fingerprint], frame_format: FrameFormat
) -> None:
    """Two receivers have been corrected since version 2. Counts that this left alone go on."""
    fades = stored["identity"].get("channel", {}).get("name") == "DoublySelectiveChannel"
    for name, description in stored["receivers"].items():
        snrs = [point["snr_db"] for point in stored["points"] if point["receiver"] == name]
        is_untouched = min(snrs, default=math.inf) > lowest_tuned_snr_db(frame_format) - 0.01
        if description["class"] == "FrontEndEM" and is_untouched and fades:
            fingerprints.pop(name, None)
        elif description["class"] == "BlindEM":
            fingerprints[name] = [1e9]  # which matches none


def _allow_for_stopping(stored: dict[str, Any], fingerprints: dict[str, Fingerprint]) -> None:
    """Since version 3, a valid word leaves the loop. That changes its LLRs, and no count."""
    for name, description in stored["receivers"].items():
        if description["class"] == "LearnedUnfolded" and description["arguments"].get("turbo"):
            fingerprints.pop(name, None)


def _from_version_2(description: dict[str, Any]) -> dict[str, Any]:
    """It gave most objects by their type's name alone, so fingerprints judge all but numbers."""
    arguments = flatten(description["arguments"]).items()
    return description | {"arguments": {k: v for k, v in arguments if isinstance(v, int | float)}}


def _describe(receiver: Receiver) -> dict[str, Any]:
    receiver, digest = uncompiled(receiver), hashlib.sha256()
    transmitter = receiver.trained_on.transmitter
    weights = receiver.state_dict() | (transmitter.state_dict() if transmitter else {})
    for name, tensor in weights.items():
        digest.update(name.encode())
        digest.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes())
    return {
        "class": type(receiver).__name__,
        "knows": receiver.knowledge(),
        "arguments": plain(settable_arguments(receiver), by_settings),
        "weights": digest.hexdigest()[:16],
    }
