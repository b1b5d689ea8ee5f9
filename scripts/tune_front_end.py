"""Tune the constants of front_end_em, robust_em and the genie by gradient descent, and store them.

It goes on from the stored constants, on frames that no evaluation draws, for some minutes each, and
keeps those that do best with all iterations on fixed frames.
"""

import argparse
import json
import math

import torch
from hydra import compose, initialize_config_module

import afdm_torch as afdm
from afdm_torch.cli.build import build_link
from afdm_torch.cli.train import other_links_of
from afdm_torch.core.storage import write_text
from afdm_torch.core.tensors import keep_freed_memory
from afdm_torch.receivers.front_end.knobs import NAMES
from afdm_torch.receivers.front_end.schedules import SCHEDULES
from afdm_torch.receivers.suppression.sparse import CONSTANTS
from afdm_torch.training import BitwiseCrossEntropy, warm_cosine

RECEIVERS = {"blind": afdm.FrontEndEM, "genie": afdm.FrontEndGenie, "robust": afdm.RobustEM}
TABLES = [f"{kind}{csi}" for kind in RECEIVERS for csi in ("", "_pilots")]
SAMPLES_PER_STEP = {"blind": 48 * 256, "genie": 48 * 256, "robust": 24 * 256}
SNR_DB = {"16qam": (18, 38), "qpsk": (10, 24)}


def links(pilots: afdm.Pilots | None) -> list[afdm.Link]:
    """Mostly the link of `cheap_radio`; also with filters, with AM/PM, short, and the paper's."""

    def link(size: int = 256, modulation: str = "16qam", spread: tuple = (), more: tuple = ()):
        mixer = afdm.Mixer(1, 5, filter_spread=spread)
        radios = afdm.Radios(mixer, mixer, per_frame=True)
        hardware = [
            afdm.RappAmplifier([3, 7], 2),
            afdm.CarrierOffset([-0.1, 0.1]),
            afdm.PhaseNoise(0.01),
            afdm.DCOffset(-20),
            *more,
        ]
        waveform = afdm.AFDM(size)
        return afdm.Link(waveform, modulation, radios=radios, pilots=pilots, impairments=hardware)

    others = [
        link(spread=(0, 0.2, 0.06)),
        link(more=(afdm.AMPM([-12, 12]),)),
        link(128 if pilots else 64, "qpsk"),
        link(160 if pilots else 64),
        afdm.Link(afdm.AFDM(128 if pilots else 64), pilots=pilots),
    ]
    return [link(), *others[:2], link(), *others[2:4], link(), others[4]]


def disturbed_links(with_pilots: bool) -> list[afdm.Link]:
    """Those that learned_robust trains on, and in turn with each the link that it is judged on."""
    csi = ["csi=pilot"] * with_pilots
    with initialize_config_module("afdm_torch.conf", version_base="1.3"):
        wide, judged = (
            compose("train", [f"experiment={name}", *csi])
            for name in ("learned_robust_16qam", "interference")
        )
    ours = [build_link(wide), build_link(judged), build_link(wide)]
    return [link for other in other_links_of(wide) for link in (*ours, other)]


def tune(table: str, steps: int) -> torch.Tensor:
    kind, _, with_pilots = table.partition("_")
    pilots = afdm.Pilots() if with_pilots else None
    cases = disturbed_links(bool(pilots)) if kind == "robust" else links(pilots)
    receivers = [RECEIVERS[kind](link.frame_format) for link in cases]
    schedule = receivers[0].schedule.requires_grad_()
    optimizer = torch.optim.Adam([schedule], 0.01 if kind == "robust" else 0.03, betas=(0.85, 0.97))
    tuned = [schedule]
    if table == "robust":  # The suppressor's constants serve pilots too.
        tuned.append(receivers[0].suppressor.constants.requires_grad_())
        optimizer.add_param_group({"params": tuned[1:], "lr": 0.03})
        for receiver in receivers:
            receiver.suppressor = receivers[0].suppressor
    scheduler, loss = warm_cosine(optimizer, steps), BitwiseCrossEntropy(knee=0.003)

    def loss_at(step: int, is_training: bool) -> torch.Tensor:
        link, receiver = cases[step % len(cases)], receivers[step % len(cases)].train(is_training)
        receiver.schedule, receiver.iterations = schedule, 12 if is_training else 32
        count = SAMPLES_PER_STEP[kind] // link.frame_format.size
        snrs = torch.linspace(*SNR_DB[link.frame_format.constellation.name], count)
        generator = afdm.seeded_generator(0, "tuning" if is_training else "choice", None, step)
        frames = link.sample(count, snrs, generator, hardware=True)
        return loss(receiver.detect(frames.observation), frames)

    best = math.inf, tuned
    for step in range(steps + 1):
        if step % 50 == 0 or step == steps:
            with torch.no_grad():
                score = sum(loss_at(index, False).item() for index in range(20)) / 20
            print(f"{table}, step {step}: {score:.5f}", flush=True)
            if score < best[0]:
                best = score, [one.detach().clone() for one in tuned]
        if step == steps:
            break
        optimizer.zero_grad()
        loss_at(step, True).backward()
        torch.nn.utils.clip_grad_norm_(tuned, 0.003, error_if_nonfinite=True)
        optimizer.step()
        scheduler.step()
    schedule, *others = best[1]
    for constants in others:
        rows = constants.double().round(decimals=2).tolist()
        write_text(CONSTANTS, "[\n" + ",\n".join(f" {row}" for row in rows) + "\n]\n")
    return schedule


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"by default all: {' '.join(TABLES)}")
    parser.add_argument("--steps", type=int, default=600)
    arguments = parser.parse_args()
    keep_freed_memory()
    for table in arguments.tables or TABLES:
        rows = tune(table, arguments.steps).mT.double().round(decimals=2).tolist()
        stored = json.loads(SCHEDULES.read_text())
        stored[table] = {name: row for name, row in zip(NAMES, rows, strict=True) if any(row)}
        parts = (
            f' "{key}": {{\n' + ",\n".join(f'  "{k}": {v}' for k, v in knobs.items()) + "\n }"
            for key, knobs in sorted(stored.items())
        )
        write_text(SCHEDULES, "{\n" + ",\n".join(parts) + "\n}\n")
        print(f"{table}: written to {SCHEDULES}", flush=True)


if __name__ == "__main__":
    main()
