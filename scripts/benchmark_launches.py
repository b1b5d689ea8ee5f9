"""Count what one call asks of an accelerator, on a stand-in that has CUDA's rules."""

import warnings

import standin_device as standin
import torch

import afdm_torch as afdm
from afdm_torch.evaluation.reports.tables import markdown_table


def counted(receiver: afdm.Receiver, link: afdm.Link, backward: bool = False) -> tuple[int, int]:
    """The kernels, and the reads and uploads, of a second call."""
    observation = link.sample(4, 20, afdm.seeded_generator(0), hardware=True).observation
    with torch.set_grad_enabled(backward):
        receiver(observation)
        standin.COUNTS.clear()
        llrs = receiver(observation)
        if backward:
            llrs.sum().backward()
    return standin.COUNTS["kernel"], standin.COUNTS["read"] + standin.COUNTS["upload"]


def main() -> None:
    warnings.filterwarnings("ignore", ".*outside its training range")
    paper = afdm.Link().to(standin.DEVICE)
    pilots = afdm.Link(afdm.AFDM(256), pilots=afdm.Pilots()).to(standin.DEVICE)
    cheap = afdm.Link(afdm.AFDM(256), "16qam").to(standin.DEVICE)
    unfolded = afdm.load_receiver("learned_unfolded", paper)
    calls = {
        "`cascade`": (afdm.Cascade(paper.frame_format), paper),
        "`vamp`": (afdm.VAMP(paper.frame_format), paper),
        "`learned_unfolded`": (unfolded, paper),
        "the same, forward and backward": (unfolded, paper, True),
        "the same, pilots, N = 256": (afdm.load_receiver("learned_unfolded", pilots), pilots),
        "`learned_front_end`, N = 256, 8 iterations": (
            afdm.load_receiver("learned_front_end", cheap, layers=8),
            cheap,
        ),
    }
    rows = [[name, *(f"{x:,}" for x in counted(*call))] for name, call in calls.items()]
    print(markdown_table([["one call", "kernels", "transfers"], *rows]))


if __name__ == "__main__":
    main()
