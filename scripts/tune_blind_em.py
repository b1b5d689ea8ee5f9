"""Tune the constants of blind_em with Nelder–Mead and print them. It takes some minutes.

The frames are those of a purpose of their own, which no evaluation draws.
"""

import math
from dataclasses import astuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch.nn.functional import binary_cross_entropy_with_logits

from afdm_torch import BlindEM, DoublySelectiveChannel, Link, Radios, seeded_generator
from afdm_torch.receivers.iterative.blind_em import Tuning

# Modulation, radios, paths, SNR in dB, frames. One path makes the two ends hard to tell apart.
CASES = [
    ("qpsk", Radios.random(), 4, 6, 300),
    ("qpsk", Radios.paper(), 4, 10, 700),
    ("qpsk", Radios.random(), 4, 15, 2000),
    ("qpsk", Radios.paper(), 4, 15, 2000),
    ("qpsk", Radios.paper(), 1, 10, 500),
    ("16qam", Radios.random(), 4, 21, 1000),
    ("64qam", Radios.random(), 4, 35, 500),
]


@torch.no_grad()
def main() -> None:
    """Minimise the mean logarithm of the cross-entropy, a smooth stand-in for the BER."""
    cases = []
    for index, (modulation, radios, paths, snr_db, count) in enumerate(CASES):
        link = Link(None, modulation, DoublySelectiveChannel(paths), radios)
        frames = link.sample(count, snr_db, seeded_generator(0, "tuning", None, index))
        cases.append((BlindEM(link.frame_format), frames))

    def cost(logarithms: np.ndarray) -> float:
        total = 0.0
        for receiver, frames in cases:
            receiver.tuning = Tuning(*np.exp(logarithms).tolist())
            llrs = receiver(frames.observation)
            total += math.log(binary_cross_entropy_with_logits(llrs, frames.bits.float()))
        return total / len(cases)

    start = np.log(astuple(Tuning()))
    simplex = np.vstack([start, start + 0.4 * np.eye(len(start))])
    found = minimize(
        cost, start, method="Nelder-Mead", options={"initial_simplex": simplex, "maxfev": 220}
    )
    print(f"cost {cost(start):.4f} → {found.fun:.4f}")
    print(Tuning(*(float(f"{value:.2g}") for value in np.exp(found.x))))


if __name__ == "__main__":
    main()
