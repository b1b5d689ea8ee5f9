"""`BlindEM` must come close to `VAMP`, which is told the imbalance, with or without fading."""

import pytest
import torch
from scipy.stats import norm

from afdm_torch import (
    MMSE,
    VAMP,
    AWGNChannel,
    BlindEM,
    Constellation,
    DoublySelectiveChannel,
    Link,
    Pilots,
    Radios,
    TDLChannel,
)
from tests.oracles import ber, frames_of

AWGN = AWGNChannel()
STAR = Constellation(points=[1, 1j, -1j, -1, 2 + 2j, -2 + 2j, 2 - 2j, -2 - 2j])


def test_without_fading_or_imbalance_it_meets_the_closed_form():
    link = Link(channel=AWGN, radios=Radios())
    found = ber(BlindEM(link.frame_format), frames_of(link, 1000, 7))
    assert found == pytest.approx(norm.sf(10**0.35), rel=0.1)


@pytest.mark.parametrize(
    ("link", "snr_db", "most"),
    [
        (Link(), 12, 1.25),
        (Link(channel=AWGN), 8, 1.25),
        (Link(channel=AWGN, radios=Radios.random()), 6, 1.35),
        (Link(channel=DoublySelectiveChannel(1, 0, 0)), 10, 1.15),
        (Link(channel=TDLChannel(model="D")), 9, 1.15),
        (Link(None, "16qam", AWGN), 16, 1.35),
    ],
    ids=["paper", "awgn", "random", "flat", "line of sight", "16qam"],
)
def test_it_errs_little_more_than_vamp(link, snr_db, most):
    frames = frames_of(link, 600, snr_db)
    assert ber(BlindEM(link.frame_format), frames) < most * ber(VAMP(link.frame_format), frames)


@pytest.mark.parametrize("modulation", ["16qam", STAR], ids=["16qam", "star"])
def test_with_pilots_and_no_fading_two_iterations_remove_most_errors(modulation):
    link = Link(None, modulation, AWGN, pilots=Pilots())
    frames = frames_of(link, 15, 25)
    assert ber(BlindEM(link.frame_format, 2), frames) < 0.2 * ber(MMSE(link.frame_format), frames)
    assert ber(BlindEM(link.frame_format), frames) == 0


def test_without_fading_it_finds_the_joint_effect_of_both_mixers():
    link = Link(channel=AWGN, radios=Radios.random())
    truth = frames_of(link, 100, 40).observation
    found, axes = BlindEM(link.frame_format).detect(truth), torch.tensor([[1, 1j]] * 100)
    error = found.rx(found.tx(axes)) - truth.rx(truth.tx(axes))
    assert error.abs().median() < 0.005
