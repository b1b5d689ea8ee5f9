"""Choose the front-end receivers' offsets by their error counts, and store them.

Gradients miss what these offsets do, since they act on frames at the edge of converging. So each
entry is moved up and down in turn, on frames that no evaluation draws. A move is kept only if it
saves errors by three standard errors, and so a table that cannot be bettered stays as it is.
"""

import argparse
import json
import warnings
from collections.abc import Callable

import torch
from hydra import compose, initialize_config_module
from torch import Tensor

import afdm_torch as afdm
from afdm_torch.cli.build import build_link
from afdm_torch.core.storage import write_text
from afdm_torch.receivers.front_end.offsets import OFFSETS

CHEAP = "experiment=cheap_radio"
# For each condition: whose table it is, a link on which it holds, and the SNR in dB.
CASES = {
    "decoder": ("classical", [CHEAP, "csi=pilot", "code=ldpc", "code.rate=0.75"], 18),
    "antennas": ("classical", [CHEAP, "antennas.rx=2"], 17),
    "alike_images": ("classical", [CHEAP, "channel=awgn"], 19),
    "low_snr": ("classical", [CHEAP], 8),
    "unsure": ("learned_robust", ["experiment=interference"], 27),
}
MOVE, BATCH = 0.3, 256
Table = dict[str, float]


def counter(condition: str, frames: int) -> Callable[[Table], Tensor]:
    """A function from a table to each frame's share of wrong bits, or to its lost word."""
    owner, overrides, snr_db = CASES[condition]
    with initialize_config_module("afdm_torch.conf", version_base="1.3"):
        link = build_link(compose("eval", overrides))
    generators = (afdm.seeded_generator(0, "tuning", None, at) for at in range(frames // BATCH))
    batches = [link.sample(BATCH, snr_db, generator) for generator in generators]

    @torch.no_grad()
    def errors(table: Table) -> Tensor:
        settings = {"offsets": {condition: table}, "turbo": link.code is not None}
        if owner == "classical":
            receiver = afdm.FrontEndEM(link.frame_format, **settings)
        else:
            receiver = afdm.load_receiver(owner, link, **settings)
        wrong = torch.cat([(receiver(one.observation) > 0) != one.bits for one in batches])
        return wrong.float().mean(-1) if link.code is None else wrong.any(-1).float()

    return errors


def tune(condition: str, table: Table, frames: int) -> Table:
    errors = counter(condition, frames)
    best = errors(table)
    for knob in table:
        for move in (-MOVE, MOVE):
            moved = table | {knob: round(table[knob] + move, 2)}
            saved = best - (found := errors(moved))
            if saved.mean() > 3 * saved.std() / len(saved) ** 0.5:
                table, best = moved, found
                break
    without = errors({})
    margin = 1.96 * (without - best).std() / len(best) ** 0.5
    saving = f"{(without - best).mean():.1e} ± {margin:.1e}"
    print(f"| {condition} | {without.mean():.2e} | {best.mean():.2e} | {saving} |", flush=True)
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("conditions", nargs="*", help=f"by default all: {' '.join(CASES)}")
    parser.add_argument("--frames", type=int, default=1024)
    parser.add_argument("--write", action="store_true", help="store the tables that it finds")
    given = parser.parse_args()
    warnings.filterwarnings("ignore", ".*outside its training range")
    stored = json.loads(OFFSETS.read_text())
    print("| condition | error rate without | with the table | saved |\n|---|---|---|---|")
    found = {
        condition: tune(condition, stored[CASES[condition][0]][condition], given.frames)
        for condition in given.conditions or CASES
    }
    for condition, table in found.items():
        tables = stored[CASES[condition][0]]
        print(f"{condition}: {'as stored' if table == tables[condition] else table}")
        tables[condition] = table
    if given.write:
        write_text(OFFSETS, json.dumps(stored, indent=1) + "\n")


if __name__ == "__main__":
    main()
