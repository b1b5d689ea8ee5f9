"""A corner of scripts/receiver_sweep.py."""

import pytest
import torch

from afdm_torch import Receiver
from scripts import receiver_sweep as sweep

pytestmark = pytest.mark.filterwarnings("ignore:.*outside its training range")


@pytest.mark.parametrize("channel", ["awgn", "paper"])
def test_no_receiver_loses_to_mmse_behind_the_papers_radios(channel):
    link = sweep.link_of("afdm", "qpsk", channel, "paper", "perfect")
    assert list(sweep.losses(link, [*sweep.CONFIGS, *sweep.MODELS], [10, 40], 15)) == []


def test_a_receiver_that_guesses_is_listed(monkeypatch):
    class Guessing(Receiver):
        def forward(self, observation):
            return torch.randn(len(observation.samples), self.frame_format.bits_per_frame)

    monkeypatch.setattr(sweep, "receiver_of", lambda name, link: Guessing(link.frame_format))
    link = sweep.link_of("afdm", "qpsk", "awgn", "none", "perfect")
    (loss,) = sweep.losses(link, ["guessing"], [20], 15)
    assert loss.startswith("guessing at 20 dB")


def test_front_end_em_does_not_lose_to_mmse_below_its_tuned_range():
    link = sweep.link_of("afdm", "qpsk", "awgn", "none", "perfect")
    assert list(sweep.losses(link, ["front_end_em"], [3], 15)) == []
