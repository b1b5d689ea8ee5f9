"""The classical way to set the knobs: three tuned constants for each."""

from __future__ import annotations

import json
import math
from pathlib import Path

import torch
from torch import Tensor

from afdm_torch.core.accelerators import resident
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.front_end.knobs import NAMES
from afdm_torch.receivers.front_end.records import FrontEndIteration

SCHEDULES = Path(__file__).with_name("schedules.json")
"""Written by `scripts/tune_front_end.py`."""
_DECAY = 0.7


def schedule_name(kind: str, frame_format: FrameFormat) -> str:
    """`blind` or `genie`, with the channel told or from pilots."""
    return kind if frame_format.pilots is None else f"{kind}_pilots"


def tuned_schedule(kind: str, frame_format: FrameFormat) -> Tensor:
    """The constants, `[3, len(NAMES)]`."""
    constants = json.loads(SCHEDULES.read_text()).get(schedule_name(kind, frame_format), {})
    rows = [constants.get(name, (0.0, 0.0, 0.0)) for name in NAMES]
    return torch.tensor(rows, dtype=torch.float32).mT.contiguous()


def scheduled(
    schedule: Tensor, iteration: int, detected: FrontEndIteration | None, like: Tensor
) -> Tensor:
    """The settings after an iteration, for frames `like`, `[frames, 1]`.

    Each has a steady value, a part that fades with the iterations, and a part that grows with the
    Onsager coefficient.
    """
    steady, fading, unsure = resident(schedule, like.device, like.dtype)
    onsager = torch.ones_like(like) if detected is None else detected.absorbed
    return steady + fading * _DECAY ** (iteration + 1) + unsure * onsager


def lowest_tuned_snr_db(frame_format: FrameFormat) -> float:
    """Where QAM's squared distance is 20 times the noise: 10 dB for QPSK, and 17 for 16-QAM."""
    return 10 * math.log10(20 * (2**frame_format.constellation.bits_per_symbol - 1) / 6)
