"""What researchers wait for, as tasks that any checkout of the project can run.

`benchmark.py` starts this file once for each checkout. It reads a task's name from each line of
its input, runs the task, and answers with a line of JSON.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

import afdm_torch as afdm

try:
    keep_freed_memory = import_module("afdm_torch.core.tensors").keep_freed_memory
except ModuleNotFoundError:  # up to release 4541692
    keep_freed_memory = import_module("afdm_torch.tensors").keep_freed_memory

# A call that returns a BER or a loss, by which checkouts are compared, and its number of frames.
Task = tuple[Callable[[], float], int]
SHORTEST_TURN = 0.5  # seconds


def paper_link() -> afdm.Link:
    return afdm.Link()


def pilot_link() -> afdm.Link:
    return afdm.Link(afdm.AFDM(256), pilots=afdm.Pilots())


def tdl_link() -> afdm.Link:
    return afdm.Link(afdm.AFDM(256), channel=afdm.TDLChannel(256))


def cheap_link(*overrides: str) -> afdm.Link:
    """The link of `experiment=cheap_radio`."""
    from hydra import compose, initialize_config_module

    from afdm_torch.cli.build import build_link

    with initialize_config_module("afdm_torch.conf", version_base="1.3"):
        return build_link(compose("eval", ["experiment=cheap_radio", *overrides]))


def lasting_link() -> afdm.Link:
    return cheap_link("sequence.frames=16")


def receiver_for(name: str, link: afdm.Link) -> afdm.Receiver:
    if name in ("front_end_em", "tracking_em"):
        tracker = afdm.KalmanTracker() if name == "tracking_em" else None
        return afdm.FrontEndEM(link.frame_format, tracker=tracker)
    return afdm.Cascade(link.frame_format) if name == "cascade" else afdm.load_receiver(name, link)


def evaluation(name: str, build: Callable[[], afdm.Link], frames: int, snr_db: float = 15) -> Task:
    """From bits to the error count, as in afdm-eval."""
    link = build()
    receivers = {name: receiver_for(name, link)}
    stop = afdm.StopRule(max_frames=frames, precision=0)

    def run() -> float:
        return afdm.evaluate(link, receivers, snr_db, stop=stop, progress=False)[name, snr_db].ber

    return run, frames


def loss_of(receiver: afdm.Receiver, frames: afdm.Frames) -> Tensor:
    """The cross-entropy of all layers."""
    detection = receiver.detect(frames.observation)
    llrs = torch.stack([layer.llrs for layer in (*detection.earlier, detection)])
    return binary_cross_entropy_with_logits(llrs, frames.bits.float().expand_as(llrs))


def training(
    name: str, build: Callable[[], afdm.Link], batch: int, snr_db: float, whole_step: bool = True
) -> Task:
    """A forward and a backward pass; in a whole step also the draw, the clipping and Adam."""
    link = build()
    receiver = receiver_for(name, link).train().requires_grad_()
    # At a rate of 0 the work is the same, and so is the loss of every step.
    optimizer = torch.optim.Adam(receiver.parameters(), lr=0, foreach=True)

    def draw() -> afdm.Frames:
        return link.sample(batch, snr_db, afdm.seeded_generator(0, "benchmark"))

    fixed = draw()

    @torch.enable_grad()
    def run() -> float:
        torch.manual_seed(0)
        optimizer.zero_grad()
        loss = loss_of(receiver, draw() if whole_step else fixed)
        loss.backward()
        if whole_step:
            torch.nn.utils.clip_grad_norm_(receiver.parameters(), 0.02)
            optimizer.step()
        return loss.item()

    return run, batch


UNFOLDED, FRONT_END = "learned_unfolded", "learned_front_end"
TASKS: dict[str, Callable[[], Task]] = {
    "`cascade`, the paper's link": partial(evaluation, "cascade", paper_link, 2**17),
    "`cascade`, pilots, N = 256": partial(evaluation, "cascade", pilot_link, 2**12),
    "`cascade`, TDL-A, N = 256": partial(evaluation, "cascade", tdl_link, 2**13),
    "`learned_unfolded`, the paper's link": partial(evaluation, UNFOLDED, paper_link, 2**15),
    "`learned_unfolded`, pilots, N = 256": partial(evaluation, UNFOLDED, pilot_link, 2**12),
    "`learned_unfolded`, TDL-A, N = 256": partial(evaluation, UNFOLDED, tdl_link, 2**12),
    "`learned_unfolded`, forward and backward, batch 128": partial(
        training, UNFOLDED, paper_link, 128, 15, whole_step=False
    ),
    "`learned_unfolded`, training step, batch 256": partial(
        training, UNFOLDED, paper_link, 256, 15
    ),
    "`learned_front_end`, cheap radios": partial(evaluation, FRONT_END, cheap_link, 2**11, 24),
    "`learned_front_end`, training step, batch 80": partial(
        training, FRONT_END, cheap_link, 80, 24
    ),
    **{
        f"`{name}`, cheap radios in sequences": partial(evaluation, name, lasting_link, 2**12, 28)
        for name in ("front_end_em", "tracking_em")
    },
}


@cache
def prepared(name: str) -> Task | None:
    """The task after a first call, which compiles; None if this checkout lacks its receiver."""
    if FRONT_END in name and not hasattr(afdm, "LearnedFrontEnd"):
        return None
    if "sequences" in name and not hasattr(afdm, "Sequences"):
        return None
    run, frames = TASKS[name]()
    run()
    return run, frames


def take_turn(name: str) -> dict[str, float]:
    """The µs that a frame takes, and the task's result."""
    if (task := prepared(name)) is None:
        return {}
    (run, frames), start, calls = task, time.perf_counter(), 0
    while not calls or time.perf_counter() - start < SHORTEST_TURN:
        result = run()
        calls += 1
    return {"µs": (time.perf_counter() - start) / (calls * frames) * 1e6, "result": result}


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".* outside its training range")
    keep_freed_memory()
    print(json.dumps(afdm.__file__), flush=True)
    for line in sys.stdin:
        print(json.dumps(take_turn(line.strip())), flush=True)
