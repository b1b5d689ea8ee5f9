"""Whole frames of every iterative receiver, read off whichever version is imported.

`python -m tests.pinned tests/fixtures/llrs_COMMIT.npz` records a release, once.
"""

import sys
import warnings
from functools import cache, partial

import numpy as np
import torch

import afdm_torch as a
from afdm_torch.core.tensors import slice_frames
from afdm_torch.kernels.fusion.decorator import plain_torch

FRAMES, SNR_DB = 4, 13
CHEAP = (a.RappAmplifier([5, 9], 2), a.CarrierOffset([-0.05, 0.05]), a.DCOffset(-25))
FILTERED = a.Mixer(1, 3, i_filter=[1, 0.1], q_filter=[1, -0.08])
LINKS = {
    "paper": {},
    "cheap": {"impairments": (*CHEAP, a.PhaseNoise(0.005)), "modulation": "16qam"},
    "ofdm": {"waveform": a.OFDM(32)},
    "filters": {"waveform": a.AFDM(48, c1=0.07), "radios": a.Radios(FILTERED, FILTERED)},
    "pilots": {"waveform": a.AFDM(96), "pilots": a.Pilots(), "impairments": CHEAP},
    "superimposed": {"waveform": a.AFDM(128), "pilots": a.SuperimposedPilots()},
    "coded": {"code": a.LDPC(0.75)},
    "1x2": {"antennas": a.Antennas(1, 2), "impairments": CHEAP},
    "1x2_pilots_coded": {
        "waveform": a.AFDM(96),
        "antennas": a.Antennas(1, 2),
        "pilots": a.Pilots(),
        "code": a.LDPC(0.75),
    },
    "2x3": {"antennas": a.Antennas(2, 3)},
    "2x2_pilots": {"waveform": a.AFDM(96), "antennas": a.Antennas(2, 2), "pilots": a.Pilots()},
}
WITH_IMPULSES = ("paper", "pilots", "1x2", "1x2_pilots_coded")


def _moved(kind, link, **arguments):
    """Weights that are not the neutral ones, and the same in every release."""
    receiver = kind(link.frame_format, **arguments).eval()
    for name, weights in receiver.named_parameters():
        generator = a.seeded_generator(sum(name.encode()))
        weights.data = 0.05 * torch.randn(weights.shape, generator=generator)
    return receiver


def _built(kind, link, **arguments):
    return kind(link.frame_format, **arguments)


RECEIVERS = {
    "vamp": partial(_built, a.VAMP),
    "vamp_unaware": partial(_built, a.VAMP, told=False),
    "learned_vamp": partial(_moved, a.LearnedVAMP),
    "ep": partial(_built, a.EP),
    "blind_em": partial(_built, a.BlindEM),
    "learned_unfolded": partial(a.load_receiver, "learned_unfolded"),
    "learned_unfolded_told": partial(_moved, a.LearnedUnfolded, told=True, layers=4),
    "learned_blind": partial(a.load_receiver, "learned_blind"),
    "front_end_em": partial(_built, a.FrontEndEM),
    "front_end_genie": partial(_built, a.FrontEndGenie),
    "learned_front_end": partial(a.load_receiver, "learned_front_end"),
    "robust_em": partial(_built, a.RobustEM),
    "robust_genie": partial(_built, a.RobustGenie),
    "learned_robust": partial(a.load_receiver, "learned_robust"),
}
VARIANTS = {
    "plain": dict,
    "turbo": lambda: {"turbo": 10},
    "suppressor": lambda: {"suppressor": a.SparseSuppressor()},
}


@cache
def link_and_frames(name, has_impulses):
    settings = {"radios": a.Radios.random()} | LINKS[name]
    impulses = [a.ImpulsiveNoise(0.02, 5)] * has_impulses
    link = a.Link(**settings | {"impairments": [*settings.get("impairments", ()), *impulses]})
    snr_db = SNR_DB + 8 * ("modulation" in settings) - 5 * (name == "coded")
    return link, link.sample(FRAMES, snr_db, a.seeded_generator(83), hardware=True)


@torch.no_grad()
def llrs_of(case, **arguments):
    link_name, receiver, variant = case.split("/")
    with warnings.catch_warnings(action="ignore"):
        link, frames = link_and_frames(link_name, variant == "suppressor")
        built = RECEIVERS[receiver](link, **VARIANTS[variant](), **arguments)
    if variant != "turbo":
        return built(frames.observation)
    # One by one, since VAMP's words used to wait for the slowest of their batch.
    return torch.cat([built(slice_frames(frames.observation, at, 1)) for at in range(FRAMES)])


def cases():
    for link, settings in LINKS.items():
        variants = ["plain", *["turbo"] * ("code" in settings)]
        variants += ["suppressor"] * (link in WITH_IMPULSES)
        for receiver in RECEIVERS:
            for variant in variants:
                if variant != "suppressor" or receiver != "learned_robust":
                    yield f"{link}/{receiver}/{variant}"


if __name__ == "__main__":
    record = {}
    for case in cases():
        try:
            with plain_torch():
                record[case] = llrs_of(case).numpy()
        except (a.InputError, TypeError, IndexError) as error:
            print(f"{case} does not run: {error}")
    np.savez_compressed(sys.argv[1], **record)
