"""Eb/N0, the metrics and the PAPR against their definitions."""

import cmath
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import afdm_torch as a
from afdm_torch.evaluation.metrics import SHIPPED
from afdm_torch.evaluation.pairing import pair_sums
from afdm_torch.evaluation.points import make_point
from afdm_torch.evaluation.tally import Tally
from afdm_torch.link.source import Simulation
from tests.oracles import frames_of, mixer


@pytest.mark.parametrize("waveform", [a.AFDM(128), a.OFDM(128)])
def test_eb_is_all_the_energy_that_a_frame_spends_on_a_data_bit(waveform):
    link = a.Link(waveform, radios=a.Radios(), pilots=a.Pilots())
    frames = frames_of(link, 1, 10)
    energy_per_bit = frames.symbols.abs().square().sum().item() / frames.bits.numel()
    assert energy_per_bit > 0.55  # QPSK's data symbols alone give 0.5
    point = make_point("", "", 10, Tally(), "skipped", Simulation(link))
    assert point.ebn0_db == pytest.approx(10 * math.log10(energy_per_bit / 0.1), abs=1e-4)


@pytest.mark.parametrize("end", ["tx", "rx"])
def test_the_imbalances_nmse_is_that_of_the_image_over_the_conjugate_of_the_direct_gain(end):
    def nmse(*mixers):
        estimate, true = (a.IQImbalance(*torch.tensor(one)[:, None, None]) for one in mixers)
        frames = frames_of(a.Link(), 1, 10)
        frames = replace(frames, observation=replace(frames.observation, **{end: true}))
        error, energy = SHIPPED[f"{end}_nmse"](a.Detection(None, **{end: estimate}), frames, None)
        return (error / energy).item()

    # A gain g ahead of a mixer makes it μg·z + υg*·z*, which is the same imbalance.
    (direct, image), gain = mixer(1, 20), cmath.rect(2, 0.7)
    assert nmse((direct * gain, image * gain.conjugate()), (direct, image)) < 1e-10
    assert nmse((1j, 0.1j), (1, 0.1 + 0j)) == pytest.approx(4)


def test_the_evm_leaves_out_pilots_and_guards():
    link = a.Link(pilots=a.Pilots())
    frames = frames_of(link, 2, 10)
    # QPSK has unit energy. Guards are 0 and the pilot is stronger, and both are estimated badly.
    is_data = (frames.symbols.abs() - 1).abs() < 1e-3
    detection = a.Detection(None, symbols=frames.symbols + torch.where(is_data, 0.1, 5))
    error, energy = SHIPPED["evm"](detection, frames, link.frame_format)
    assert (error / energy).tolist() == pytest.approx([0.01, 0.01], rel=1e-4)


def test_the_papr_leaves_out_the_prefix():
    link = a.Link(a.OFDM(8), channel=a.DoublySelectiveChannel(max_delay=3), radios=a.Radios())
    drawn = link.draw(Simulation(link).batch_frames(), a.seeded_generator(0, "papr", None, 0))
    symbols = link(drawn, 10).symbols[:20].numpy()
    power = np.abs(np.fft.ifft(symbols)) ** 2
    expected = 10 * np.log10(power.max(-1) / power.mean(-1))
    np.testing.assert_allclose(a.papr_db(link, 20), expected, atol=1e-4)


def test_a_pairs_sums_do_not_depend_on_the_batches():
    own, other = np.random.default_rng(0).poisson(3, (2, 40))
    halves = (pair_sums(own[part], other[part], 16) for part in (slice(15), slice(15, None)))
    assert next(halves) + next(halves) == pair_sums(own, other, 16)
