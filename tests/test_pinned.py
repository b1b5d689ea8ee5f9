"""Whole frames of every iterative receiver are as release 83cd2da detected them."""

from pathlib import Path

import numpy as np
import pytest
import torch

from afdm_torch.kernels.fusion import decorator
from tests import pinned

RELEASE = np.load(Path(__file__).parent / "fixtures/llrs_83cd2da.npz")
# Each compiles for seconds. Together they hold every hardware model with every kind of link.
FUSED = [
    "paper/vamp/suppressor",
    "paper/blind_em/plain",
    "paper/learned_blind/plain",
    "pilots/learned_unfolded/plain",
    "pilots/learned_robust/plain",
    "2x2_pilots/vamp/plain",
    "2x3/learned_unfolded/plain",
    "1x2_pilots_coded/front_end_em/turbo",
    "coded/front_end_genie/turbo",
]
CORRECTED = {
    "filters/learned_unfolded_told/plain",  # It dropped the mixers' filters.
    "superimposed/ep/plain",  # Its channel estimate claimed too small an error.
}


def assert_as_released(case):
    _, receiver, variant = case.split("/")
    old, arguments = torch.from_numpy(RELEASE[case]), {}
    if variant == "turbo" and receiver.startswith(("blind_em", "learned_unfolded")):
        # They now stop at a valid word, which changes the size of its LLRs and no decision.
        assert torch.equal(pinned.llrs_of(case) > 0, old > 0)
        arguments = {"stop": False}
    new = pinned.llrs_of(case, **arguments)
    if case.startswith("ofdm/") and "front_end" in receiver.replace("robust", "front_end"):
        old, new = old[:, 2:], new[:, 2:]  # Corrected: an unknown DC offset hides this subcarrier.
    assert ((new - old).norm(dim=-1) / old.norm(dim=-1)).max() < 2e-3


@pytest.mark.parametrize("case", sorted({*RELEASE} - CORRECTED))
def test_in_plain_torch(case):
    with decorator.plain_torch():
        assert_as_released(case)


@pytest.mark.parametrize("case", FUSED)
def test_with_fused_kernels(case, monkeypatch):
    monkeypatch.setattr(decorator, "FEWEST_IN_A_RECEIVER", 1)
    assert_as_released(case)
