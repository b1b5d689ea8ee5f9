"""Where a task's time goes, by sampling the call stack on one core (not on Windows)."""

import signal
import time
from collections import Counter
from collections.abc import Callable
from types import FrameType

import torch
from benchmark_tasks import FRONT_END, UNFOLDED, cheap_link, paper_link, receiver_for, training

import afdm_torch as afdm

# A sample counts for the innermost of these functions that it falls in.
STAGES = {
    "drawing frames": ("Link.sample",),
    "transforms": ("AFDM.modulate", "AFDM.demodulate"),
    "banded solve": ("mmse_solve",),
    "soft decisions and LLRs": ("FrameFormat.denoise", "FrameFormat.llrs"),
    "linearising the transmitter": ("Chain.radiate", "Radiated.taps"),
    "sensitivities": ("Chain.sensitivities",),
    "Gauss–Newton step and features": ("BlindFrontEnd._fit", "LearnedUnfolded.update"),
    "networks": ("LearnedFrontEnd.steer", "Sequential.forward"),
    "rest of the forward pass": ("Receiver.detect", "loss_of"),
    "backward: banded solve": ("KernelSolve.backward",),
    "backward: fused kernels": ("_Differentiable.backward",),
    "backward: torch": ("Tensor.backward",),
    "clipping and Adam": ("clip_grad_norm_", "Adam.step"),
}
_STAGE_OF = {function: stage for stage, functions in STAGES.items() for function in functions}
_SECONDS, _INTERVAL = 6.0, 0.002


def percentages(run: Callable[[], object]) -> dict[str, float]:
    """The share of each stage. A signal waits for a kernel to end, so samples are weighted."""
    run()
    seconds: Counter[str] = Counter()
    start = last = time.perf_counter()

    def sample(number: int, frame: FrameType | None) -> None:
        nonlocal last
        while frame and frame.f_code.co_qualname not in _STAGE_OF:
            frame = frame.f_back
        before, last = last, time.perf_counter()
        seconds[_STAGE_OF[frame.f_code.co_qualname] if frame else "other"] += last - before

    signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, _INTERVAL, _INTERVAL)
    try:
        while time.perf_counter() - start < _SECONDS:
            run()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return {stage: 100 * spent / seconds.total() for stage, spent in seconds.items()}


def detection(name: str, link: afdm.Link, frames: int, snr_db: float) -> Callable[[], object]:
    receiver, generator = receiver_for(name, link), afdm.seeded_generator(0, "benchmark")
    return torch.no_grad()(
        lambda: receiver.detect(link.sample(frames, snr_db, generator).observation)
    )


def profiles() -> dict[str, dict[str, float]]:
    """By stage, the percentage of each task."""
    runs = {
        f"`{UNFOLDED}`": detection(UNFOLDED, paper_link(), 2048, 15),
        "its training step": training(UNFOLDED, paper_link, 256, 15)[0],
        f"`{FRONT_END}`": detection(FRONT_END, cheap_link(), 512, 24),
        "its training step ": training(FRONT_END, cheap_link, 80, 24)[0],
    }
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    found = {name: percentages(run) for name, run in runs.items()}
    torch.set_num_threads(threads)
    return {
        stage: {name: round(shares[stage]) for name, shares in found.items() if stage in shares}
        for stage in (*STAGES, "other")
    }
