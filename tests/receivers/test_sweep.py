"""A seeded sample of scripts/receiver_sweep.py."""

import itertools

import pytest
import torch

from afdm_torch import VAMP, Receiver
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


QUICK = ["cascade", "wl_mmse", "vamp", "vamp_turbo", "blind_em", "front_end_genie"]


def test_the_links_cover_every_pair_of_options():
    options = {key: values[:2] for key, values in sweep.OPTIONS.items()}
    cases = list(sweep.covering_cases(options))
    assert len(cases) < 16
    for first, second in itertools.combinations(options, 2):
        assert len({(case[first], case[second]) for case in cases}) == 4


@pytest.mark.parametrize("seed", range(6))
def test_a_sample_of_the_links_holds_the_rules(seed):
    case = next(
        sweep.covering_cases(sweep.OPTIONS | {"waveform": [[*sweep.WAVEFORMS][seed % 4]]}, seed)
    )
    supported, found = sweep.swept(case | {"fusion": "off"}, QUICK, [10, 40], 12)
    assert (supported >= 5, found) == (True, [])


def test_llrs_that_are_too_sure_are_found(monkeypatch):
    monkeypatch.setattr(
        sweep, "receiver_of", lambda name, link: VAMP(link.frame_format, restarts=0)
    )
    case = {"waveform": "afdm", "modulation": "qpsk", "channel": "paper", "iqi": "paper"}
    case |= {"csi": "perfect", "antennas": "2x2", "correlation": "high"}
    assert "where its LLRs predict" in next(sweep.findings(case, "bare", [20], 12))
