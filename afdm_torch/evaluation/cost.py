"""What a receiver costs: its weights, its operations and its time."""

from __future__ import annotations

import statistics
import warnings

import torch

from afdm_torch.core.tensors import slice_frames
from afdm_torch.evaluation.counting import clock
from afdm_torch.evaluation.flops import count_flops
from afdm_torch.link.observation import Frames
from afdm_torch.receivers.base import Receiver, observation_for, uncompiled
from afdm_torch.receivers.matching import is_of_frame_format
from afdm_torch.receivers.sequences import detect_frames

COST_COLUMNS = ("parameters", "flops", "latency_ms", "frames_per_second")
_COUNTED_FRAMES, _TIMED_FRAMES = 8, 5


@torch.no_grad()
def measure_cost(name: str, receiver: Receiver, frames: Frames) -> dict[str, float]:
    """On the first frames, each alone: a batch would share work, or wait for its slowest frame.

    Frames that share a word, or a receiver's memory, go together and share their cost.
    """
    code = receiver.frame_format.code
    span = min(code.frames_per_word if code else 1, len(frames.bits))
    if receiver.remembers and frames.places is not None:
        span = int((frames.places.sequence == 0).sum())
    count = max(min(_COUNTED_FRAMES, len(frames.bits)) // span, 1) * span
    alone = [slice_frames(frames, at, span) for at in range(0, count, span)]

    def run(module: Receiver, part: Frames) -> object:
        return (
            detect_frames(module, part)
            if module.remembers
            else module(observation_for(module, part))
        )

    plain, seconds = uncompiled(receiver), []
    run(receiver, alone[0])  # Constants are built once, and do not count.
    flops, unknown = count_flops(lambda: [run(plain, one) for one in alone])
    if unknown:
        warnings.warn(f"the flops of {name} leave out {', '.join(sorted(unknown))}", stacklevel=2)
    for one in alone[:_TIMED_FRAMES]:
        start = clock(frames.bits.device)
        run(receiver, one)
        seconds.append(clock(frames.bits.device) - start)
    weights = [one for key, one in plain.named_parameters() if not is_of_frame_format(key)]
    return {
        "parameters": sum(one.numel() * (1 + one.is_complex()) for one in weights),
        "flops": round(flops / count),
        "latency_ms": 1e3 * statistics.median(seconds) / span,
    }
