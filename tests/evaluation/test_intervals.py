import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

from afdm_torch import VAMP, Cascade, Link
from afdm_torch.evaluation.tally import Tally
from tests.oracles import frames_of


def count_of(wrong):
    return Tally.count(wrong.sum(-1).numpy(), wrong.shape[-1])


@pytest.mark.parametrize(("receiver", "snr_db"), [(Cascade, 10), (Cascade, 22), (VAMP, 15)])
def test_coverage_on_real_clustered_errors(receiver, snr_db):
    link = Link()
    frames = frames_of(link, 12_000, snr_db)
    wrong = (receiver(link.frame_format)(frames.observation) > 0) != frames.bits
    truth, rng = wrong.float().mean().item(), np.random.default_rng(0)
    for count in (10, 100, 2000):
        tallies = [count_of(wrong[rng.integers(len(wrong), size=count)]) for _ in range(300)]
        intervals = np.array([tally.ber_interval() for tally in tallies])
        assert np.mean((intervals[:, 0] <= truth) & (truth <= intervals[:, 1])) >= 0.92
    # Not by being wide: at 2,000 frames it is near the true spread, where a binomial one fails.
    spread = np.std([tally.bit_errors / tally.bits for tally in tallies])
    assert np.mean(intervals[:, 1] - intervals[:, 0]) < 1.4 * 2 * 1.96 * spread
    assert (truth / tallies[0].bits) ** 0.5 < spread / 1.4


def test_no_errors_bound_the_rate_by_the_frames_not_the_bits():
    tally = count_of(torch.zeros(1000, 128, dtype=torch.bool))
    assert tally.ber_interval() == (0, pytest.approx(-np.log(0.025) / 1000 / 2))


@given(frames=st.integers(1, 30), bits=st.integers(1, 9), rate=st.floats(0, 1))
def test_intervals_hold_the_estimate_and_tallies_add_up(frames, bits, rate):
    wrong = torch.rand(frames + 1, bits) < rate
    tally = count_of(wrong)
    assert count_of(wrong[:1]) + count_of(wrong[1:]) == tally
    low, high = tally.ber_interval()
    assert 0 <= low <= wrong.sum().item() / wrong.numel() <= high <= 1
    exact = binomtest(tally.frame_errors, tally.frames).proportion_ci()
    assert tally.bler_interval() == pytest.approx(tuple(exact), abs=1e-9)
