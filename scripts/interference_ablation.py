"""What the learned suppressor owes to each of its networks, and to each flaw in its training."""

import argparse
import tempfile

import torch
from hydra import compose, initialize_config_module

import afdm_torch as afdm
from afdm_torch.cli.build import build_link
from afdm_torch.evaluation.reports.tables import markdown_table
from afdm_torch.learned.checkpoints import read_checkpoint
from afdm_torch.learned.models import shipped_checkpoints
from afdm_torch.training import Recipe, train

SNR_DB = 24
FLAWS = {
    "impulses": afdm.ImpulsiveNoise(),
    "noise_burst": afdm.NoiseBurst(),
    "carrier": afdm.NarrowbandInterference(),
    "compression": afdm.Compression(),
}
NETWORKS = {
    "learned_robust": [],
    "no network in frequency": ["lines", "short_lines"],
    "no network in time": ["samples"],
    "neither": ["lines", "short_lines", "samples"],
}


def mixture(*overrides: str) -> afdm.Link:
    with initialize_config_module("afdm_torch.conf", version_base="1.3"):
        return build_link(compose("eval", ["experiment=interference", *overrides]))


def ratios(link: afdm.Link, receivers: dict[str, afdm.Receiver], frames: int) -> list[str]:
    """The first receiver's BER, and each other's over that."""
    first, *others = afdm.evaluate(
        link,
        receivers,
        SNR_DB,
        stop=afdm.StopRule(max_frames=frames, precision=0),
        reference=next(iter(receivers)),
    ).points
    cells = (f"×{one.ratio:.2f} [{one.ratio_low:.2f}, {one.ratio_high:.2f}]" for one in others)
    return [f"{first.ber:.1e}".replace("e-0", "e-"), *cells]


def alone(flaw: str) -> afdm.Link:
    cheap = mixture(*(f"impairments.{name}=null" for name in FLAWS))
    parts = cheap.frame_format.waveform, cheap.frame_format.constellation, cheap.channel
    return afdm.Link(*parts, cheap.radios, impairments=[*cheap.impairments, FLAWS[flaw]])


def networks(frames: int) -> list[list[str]]:
    """A network whose last layer is zero leaves its part to the classical rule."""
    receivers = {name: afdm.load_receiver("learned_robust", mixture()) for name in NETWORKS}
    for name, parts in NETWORKS.items():
        for part in parts:
            for weights in receivers[name].suppressor.networks[part].last.parameters():
                torch.nn.init.zeros_(weights)
    rows = [[flaw, *ratios(alone(flaw), receivers, frames)] for flaw in FLAWS]
    return [["flaw", *receivers], *rows]


def trained(steps: int, *overrides: str) -> afdm.Receiver:
    link = mixture(*overrides)
    torch.manual_seed(0)
    receiver = afdm.LearnedRobust(link.frame_format)
    read_checkpoint(shipped_checkpoints()["learned_front_end_16qam"]).load_what_fits(receiver)
    if not steps:
        return receiver.eval()
    with initialize_config_module("afdm_torch.conf", version_base="1.3"):
        config = compose("train", ["experiment=learned_robust_16qam"])
    config.recipe.validation_frames = 16  # The last weights are taken, not the best.
    trainer = {"gradient_clip_val": config.trainer.gradient_clip_val, "logger": False}
    trainer |= {"max_steps": steps, "val_check_interval": steps}
    with tempfile.TemporaryDirectory() as folder:
        train(receiver, link, folder, recipe=Recipe(**config.recipe), trainer=trainer)
    return receiver.eval()


def left_out(frames: int, steps: int = 120) -> list[list[str]]:
    """Short trainings on `experiment=interference`, each tested on the flaw that it never saw."""
    full, untrained, rows = trained(steps), trained(0), []
    for flaw in FLAWS:
        without = trained(steps, f"impairments.{flaw}=null")
        receivers = {"all": full, "without": without, "untrained": untrained}
        rows.append([flaw, *ratios(alone(flaw), receivers, frames)])
    return [["flaw", "trained on all four", "on the other three", "untrained"], *rows]


if __name__ == "__main__":
    studies = {study.__name__: study for study in (networks, left_out)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--frames", type=int, default=1024)
    given = parser.parse_args()
    print(markdown_table(studies[given.study](given.frames)))
