"""Interferers against their definitions."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import afdm_torch as a
from afdm_torch.link.source import Simulation
from tests.oracles import frames_of


def drawn(impairment, frames=400, length=256):
    return impairment.draw(frames, length, a.seeded_generator(0)).numpy().astype(complex)


def test_impulses_have_their_rate_and_level():
    signal = drawn(a.ImpulsiveNoise(0.05, 6))
    hits = signal[signal != 0]
    assert len(hits) / signal.size == pytest.approx(0.05, rel=0.05)
    assert np.mean(abs(hits) ** 2) == pytest.approx(10**0.6, rel=0.05)
    assert abs(np.mean(hits**2)) < 0.2


@given(st.integers(1, 40), st.integers(1, 30))
def test_a_burst_is_one_run_that_fits_anywhere(duration, length):
    is_hit = drawn(a.NoiseBurst(duration), 600, length) != 0
    assert (is_hit.sum(-1) == min(duration, length)).all()
    assert (abs(np.diff(is_hit.astype(int), prepend=0, append=0)).sum(-1) == 2).all()
    assert is_hit.any(0).all()


@given(st.floats(-0.5, 0.5), st.floats(-0.01, 0.01))
def test_a_carrier_turns_at_its_frequency_and_sweep(frequency, sweep):
    signal = drawn(a.NarrowbandInterference(-20, frequency, sweep=sweep), 2, 3000)
    turn = np.exp(2j * np.pi * (frequency + sweep * (np.arange(2999) + 0.5)))
    np.testing.assert_allclose(signal[:, 1:], signal[:, :-1] * turn, atol=1e-6)
    np.testing.assert_allclose(abs(signal), 0.1, rtol=1e-5)


def test_a_modulated_carrier_keeps_its_power_within_its_band():
    signal = drawn(a.NarrowbandInterference(0, 0.25, bandwidth=0.125))
    spectrum = (abs(np.fft.fft(signal * np.hanning(256))) ** 2).mean(0)
    assert np.mean(abs(signal) ** 2) == pytest.approx(1, rel=0.05)
    assert spectrum[46:83].sum() > 0.999 * spectrum.sum()
    assert spectrum[50:79].min() > 0.7 * spectrum.max()


def test_a_keyed_carrier_is_on_for_half_of_its_chips():
    is_on = drawn(a.NarrowbandInterference(keying=16)) != 0
    assert is_on.mean() == pytest.approx(0.5, abs=0.03)
    for frame in is_on:
        assert not (np.diff(np.flatnonzero(np.diff(frame))) % 16).any()


@pytest.mark.parametrize(
    ("kind", "curve"), [(a.Compression, np.tanh), (a.Clipping, lambda x: np.clip(x, -1, 1))]
)
def test_a_receivers_curve_acts_on_each_branch_behind_the_mixer(kind, curve):
    plain, bent = (
        frames_of(a.Link(impairments=parts), 4, 20).observation for parts in ([], [kind(0.8)])
    )
    x = plain.samples.numpy() / 0.8
    np.testing.assert_allclose(bent.samples, 0.8 * (curve(x.real) + 1j * curve(x.imag)), atol=1e-6)


def test_interference_passes_the_rx_mixer_and_only_a_genie_is_told_it():
    link = a.Link(impairments=[a.NarrowbandInterference(0)])
    realisation = link.draw(4, a.seeded_generator(0))
    observation = link(realisation, 20, hardware=True).observation
    expected = observation.rx(realisation.impairments[0][:, -64:])
    torch.testing.assert_close(observation.interference, expected)
    assert link(realisation, 20).observation.interference is None
    assert observation.restricted_to(a.FrontEndGenie.knows).interference is None


def test_the_genie_loses_nothing_also_with_a_kept_prefix():
    radios = a.Radios(rx=a.Mixer(1, 3, i_filter=[1, 0.15]))
    flaws = [a.Sometimes(a.ImpulsiveNoise(0.3), 0.5), a.Clipping(0.5)]
    clean, disturbed = (a.Link(radios=radios, impairments=parts) for parts in ([], flaws))
    torch.testing.assert_close(
        a.RobustGenie(clean.frame_format, 3)(frames_of(disturbed, 4, 15).observation),
        a.FrontEndGenie(clean.frame_format, 3)(frames_of(clean, 4, 15).observation),
        atol=0.01,
        rtol=0.01,
    )


def test_any_impairment_can_be_present_at_times_and_a_genie_knows_when():
    link = a.Link(impairments=[a.Sometimes(a.DCOffset(-6), 0.3)])
    observation, plain = (frames_of(one, 2000, 20).observation for one in (link, a.Link()))
    dc = observation.hardware.dc
    assert (dc != 0).float().mean().item() == pytest.approx(0.3, abs=0.03)
    torch.testing.assert_close(observation.samples - dc, plain.samples)
    assert link.describe()["impairments"] == [
        {"name": "DCOffset", "level_db": -6, "probability": 0.3}
    ]


def test_a_probability_is_a_key_of_every_impairment(command):
    line = "afdm-eval receivers=[mmse] snr_db=9 stop.max_frames=4 impairments=[rapp]"
    assert "in 35% of the frames" in command(f"{line} impairments.rapp.probability=0.35")
    assert "impairments.rapp.probability: must be a number from 0 to 1" in command(
        f"{line} impairments.rapp.probability=35", fails=True
    )


def test_training_and_tests_play_separate_parts_of_a_recording(tmp_path):
    time = np.arange(2000)
    tones = 7 * np.exp(2j * np.pi * time * np.where(time < 500, 0.25, -0.125)) + 3
    tones.astype(np.complex64).tofile(tmp_path / "band.cf32")
    recorded = a.RecordedInterference(tmp_path / "band.cf32", -20, training_share=0.25)
    source = Simulation(a.Link(radios=a.Radios(), impairments=[a.Sometimes(recorded, 1)]))

    def turn(frames):
        added = frames.observation.interference
        torch.testing.assert_close(
            added.abs(), torch.full((len(added), 64), 0.1), atol=1e-3, rtol=0
        )
        return set(
            (added[:, 1:] / added[:, :-1]).angle().div(2 * np.pi).mul(8).round().flatten().tolist()
        )

    assert turn(source.training_batch(0, 0, 0, 200, (20, 20))) == {2}
    assert turn(source.validation_set(0, 200, [20])[20]) == {2}
    assert turn(source.test_batch(0, 20, 0, a.Knows.INTERFERENCE)) == {-1}
    other = a.RecordedInterference(torch.tensor(tones).flip(0), -20, 0.25)
    assert other.describe() != recorded.describe()


@pytest.mark.parametrize(
    ("recording", "message"),
    [
        (torch.ones(500, dtype=torch.complex64), "nothing but DC"),
        (torch.randn(500), "one vector of complex samples"),
        (torch.randn(100, dtype=torch.complex64), "leaves 50 samples for tests"),
        ("missing.cf32", "missing.cf32"),
    ],
)
def test_a_recording_that_cannot_serve_is_refused(recording, message):
    with pytest.raises(a.InputError, match=message):
        frames_of(a.Link(impairments=[a.RecordedInterference(recording)]), 1, 10)
