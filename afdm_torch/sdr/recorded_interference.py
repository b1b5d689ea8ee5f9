"""Interference that a radio recorded."""

from __future__ import annotations

import hashlib
import math
from typing import Any

import torch
from torch import Tensor

from afdm_torch.core.errors import InputError, check_number
from afdm_torch.core.seeding import uniform
from afdm_torch.core.tensors import shallow_copy
from afdm_torch.hardware.impairment import Setting, check_setting
from afdm_torch.link.interference import Interference, check_level
from afdm_torch.phy.samples import energy, phasor
from afdm_torch.sdr.whole_recording import samples_of

_MOST_SAMPLES = 2**24


class RecordedInterference(Interference):
    """Adds a random stretch of a `recording` to each frame, sample for sample, at a random phase.

    Its mean, which is the recorder's DC, is taken out. In a loop of your own, train on
    `link.for_training()`.

    Args:
        recording: An array, or a file that `afdm-iq` reads.
        level_db: Of the whole recording, silences included, from the signal's unit power.
        training_share: The first part, which training, validation and calibration play. All else
            plays the rest.
        frequency: Shifts it, in cycles per sample.
        format: The file's format, if its extension does not say.
        variable: Which array of a `.mat` or `.npz` file to read.
        columns: Which columns of a table hold I and Q.

    >>> recording = torch.randn(1000, dtype=torch.complex64)
    >>> RecordedInterference(recording).draw(3, 64, torch.Generator()).shape
    torch.Size([3, 64])
    """

    def __init__(
        self,
        recording: Any,
        level_db: Setting = -15.0,
        training_share: float = 0.5,
        frequency: Setting = 0.0,
        *,
        format: str | None = None,
        variable: str | None = None,
        columns: str | None = None,
    ) -> None:
        super().__init__()
        self.level_db = check_level("level_db", level_db)
        self.training_share = check_number("training_share", training_share, 0, 1)
        self.frequency = check_setting("frequency", frequency, -0.5, 0.5)
        reading = {"file_format": format, "variable": variable, "columns": columns}
        samples = samples_of("recording", recording, _MOST_SAMPLES, **reading)
        self.digest = hashlib.sha256(samples.numpy().tobytes()).hexdigest()[:16]
        varying = samples - samples.mean()
        if not energy(varying).mean() > 1e-12 * energy(samples).mean():
            raise InputError("is constant, so it holds nothing but DC", "recording")
        self._samples = (varying * energy(varying).mean().rsqrt()).to(torch.complex64)
        self._is_for_training = False

    def for_training(self) -> RecordedInterference:
        twin = shallow_copy(self)
        twin._is_for_training = True
        return twin

    def signal(self, settings: Tensor, length: int, generator: torch.Generator) -> Tensor:
        split = round(self.training_share * len(self._samples))
        part = self._samples[:split] if self._is_for_training else self._samples[split:]
        if len(part) < length:
            use = "training" if self._is_for_training else "tests"
            raise InputError(
                f"leaves {len(part):,} samples for {use}, but a frame takes {length:,}",
                "training_share",
            )
        starts = torch.randint(len(part) - length + 1, (len(settings), 1), generator=generator)
        time = torch.arange(length)
        turns = self.setting("frequency", settings) * time.double() % 1
        phases = 2 * math.pi * (turns.float() + uniform(len(settings), 1, generator=generator))
        return part[starts + time] * phasor(phases)
