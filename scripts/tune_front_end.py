"""Tune the constants of front_end_em and front_end_genie by gradient descent, and store them.

It goes on from the stored constants, on frames that no evaluation draws, for some minutes each.
"""

import argparse
import json

import torch

import afdm_torch as afdm
from afdm_torch.core.storage import write_text
from afdm_torch.core.tensors import keep_freed_memory
from afdm_torch.receivers.front_end.controls import NAMES
from afdm_torch.receivers.front_end.schedules import SCHEDULES
from afdm_torch.training import BitwiseCrossEntropy, warm_cosine

RECEIVERS = {"blind": afdm.FrontEndEM, "genie": afdm.FrontEndGenie}
TABLES = [f"{kind}{csi}" for kind in RECEIVERS for csi in ("", "_pilots")]
SAMPLES_PER_STEP = 48 * 256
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


def tune(table: str, steps: int) -> torch.Tensor:
    kind, _, with_pilots = table.partition("_")
    cases = links(afdm.Pilots() if with_pilots else None)
    receivers = [RECEIVERS[kind](link.frame_format, 12).train() for link in cases]
    schedule = receivers[0].schedule.requires_grad_()
    optimizer = torch.optim.Adam([schedule], 0.03, betas=(0.85, 0.97))
    scheduler, loss = warm_cosine(optimizer, steps), BitwiseCrossEntropy(knee=0.003)
    for step in range(steps):
        link, receiver = cases[step % len(cases)], receivers[step % len(cases)]
        receiver.schedule = schedule
        count = SAMPLES_PER_STEP // link.frame_format.size
        snrs = torch.linspace(*SNR_DB[link.frame_format.constellation.name], count)
        generator = afdm.seeded_generator(0, "tuning", None, step)
        frames = link.sample(count, snrs, generator, hardware=True)
        optimizer.zero_grad()
        loss(receiver.detect(frames.observation), frames).backward()
        torch.nn.utils.clip_grad_norm_([schedule], 0.003, error_if_nonfinite=True)
        optimizer.step()
        scheduler.step()
    return schedule.detach()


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
