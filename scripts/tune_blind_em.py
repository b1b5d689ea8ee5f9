"""Tune the constants of blind_em with Adam and print them. It takes some minutes.

The frames are those of a purpose of their own, which no evaluation draws.
"""

import argparse
from dataclasses import astuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

import afdm_torch as afdm
from afdm_torch import OCDM, OFDM, OTFS, Link, Pilots, Radios
from afdm_torch.receivers.iterative.blind_em import Tuning

AWGN, ONE_PATH = afdm.AWGNChannel(), afdm.DoublySelectiveChannel(1)
TDL_D, RANDOM = afdm.TDLChannel(model="D", speed_kmh=500), Radios.random()
# The link, the SNR in dB, the iterations and the weight. Each unit of weight is 64 frames a step.
CASES = [
    (Link(), 14, 8, 8),
    (Link(), 14, 4, 1),
    (Link(radios=RANDOM), 6, 8, 2),
    (Link(radios=Radios()), 12, 8, 1),
    (Link(channel=AWGN), 10, 8, 1),
    (Link(channel=AWGN, radios=RANDOM), 4, 8, 1),
    (Link(channel=TDL_D), 10, 8, 1),
    (Link(channel=ONE_PATH, radios=RANDOM), 12, 8, 1),
    (Link(OFDM(), radios=RANDOM), 14, 8, 1),
    (Link(OCDM(), "bpsk", radios=RANDOM), 8, 8, 1),
    (Link(None, "16qam"), 21, 8, 4),
    (Link(None, "16qam", AWGN, Radios()), 14, 8, 1),
    (Link(OTFS(), "16qam", TDL_D, RANDOM), 20, 8, 1),
    (Link(None, "64qam", AWGN, RANDOM), 26, 8, 1),
    (Link(None, "64qam", radios=RANDOM), 32, 8, 3),
    (Link(None, "64qam"), 60, 8, 1),
    (Link(afdm.AFDM(128), radios=RANDOM, pilots=Pilots()), 13, 8, 1),
    (Link(None, "16qam", AWGN, pilots=Pilots()), 18, 4, 1),
]


def cross_entropy(constants: Tensor, case: int, step: int) -> Tensor:
    link, snr_db, iterations, weight = CASES[case]
    generator = afdm.seeded_generator(case, "tuning", None, step)
    frames = link.sample(64 * weight, snr_db, generator)
    receiver = afdm.BlindEM(link.frame_format, iterations)
    # Fused functions take a value for each frame.
    receiver.tuning = Tuning(*constants.repeat(len(frames.bits), 1).split(1, -1))
    llrs = receiver(frames.observation).clamp(-12, 12)
    return binary_cross_entropy_with_logits(llrs, frames.bits.float())


def main() -> None:
    """Minimise the weighted logarithms of the cross-entropy, a smooth stand-in for the BER."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=30)
    steps = parser.parse_args().steps
    logarithms = torch.tensor(astuple(Tuning())).log().requires_grad_()
    optimizer = torch.optim.Adam([logarithms], 0.1, betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.05, steps)
    typical: dict[int, float] = {}
    for step in range(steps):
        logarithms.grad = torch.zeros_like(logarithms)
        for case, (*_, weight) in enumerate(CASES):
            loss = cross_entropy(logarithms.exp(), case, step)
            typical[case] = 0.8 * typical.get(case, loss.item()) + 0.2 * loss.item()
            (gradient,) = torch.autograd.grad(loss / (typical[case] + 1e-3), logarithms)
            # A frame that the loop loses can have any gradient.
            gradient = gradient.nan_to_num(0, 0, 0)
            logarithms.grad += weight * gradient / gradient.norm().clamp_min(1)
        optimizer.step()
        schedule.step()
    print(Tuning(*(float(f"{value:.2g}") for value in logarithms.exp().tolist())))


if __name__ == "__main__":
    main()
