"""Choose the arguments of `KalmanTracker`, one at a time, on frames that no evaluation draws.

The score is the geometric mean of the cross-entropy over links with and without drift and jumps.
"""

import argparse
import inspect
import math

import torch

import afdm_torch as afdm

# The constellation, the SNR, and how the radios change.
LINKS = [
    ("64qam", 36, {}),
    ("64qam", 36, {"drift": 300}),
    ("64qam", 36, {"jump": 0.1}),
    ("16qam", 22, {}),
    ("16qam", 24, {"drift": 30, "jump": 0.05}),
]
CHOICES = {
    "steepness": (1, 2, 3),
    "tolerance": (0.1, 0.3, 1),
    "trust": (0.25, 0.5, 1),
    "switching": (0.001, 0.01, 0.1),
}


def cheap_link(modulation: str, changes: dict) -> afdm.Link:
    amplifier, offset = afdm.RappAmplifier((3, 7), 2), afdm.CarrierOffset((-0.1, 0.1))
    return afdm.Link(
        modulation=modulation,
        radios=afdm.Radios(afdm.Mixer(1, 5), afdm.Mixer(1, 5), per_frame=True),
        impairments=[amplifier, offset, afdm.PhaseNoise(0.01), afdm.DCOffset(-20)],
        sequence=afdm.Sequences(12, **changes),
    )


@torch.no_grad()
def score(arguments: dict, sequences: int) -> float:
    logarithms = []
    for index, (modulation, snr_db, changes) in enumerate(LINKS):
        link = cheap_link(modulation, changes)
        frames = link.sample(12 * sequences, snr_db, afdm.seeded_generator(index, "tuning"))
        receiver = afdm.FrontEndEM(link.frame_format, tracker=afdm.KalmanTracker(**arguments))
        against = afdm.detect_frames(receiver, frames).llrs * (1 - 2 * frames.bits.float())
        losses = torch.nn.functional.softplus(against)[frames.places.index >= 2]
        logarithms.append(math.log(losses.mean()))
    return math.exp(sum(logarithms) / len(logarithms))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequences", type=int, default=96, help="for each link")
    sequences, defaults = parser.parse_args().sequences, inspect.signature(afdm.KalmanTracker)
    best = {name: defaults.parameters[name].default for name in CHOICES}
    least = score(best, sequences)
    print(f"{best}: {least:.3e}", flush=True)
    for name, values in CHOICES.items():
        for tried in [best | {name: value} for value in values if value != best[name]]:
            print(f"{tried}: {(found := score(tried, sequences)):.3e}", flush=True)
            best, least = (tried, found) if found < least else (best, least)
    print(f"best: {best}")


if __name__ == "__main__":
    main()
