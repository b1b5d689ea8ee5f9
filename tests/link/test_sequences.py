"""Radios that last, drift and jump."""

import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import afdm_torch as a

HARDWARE = [
    a.RappAmplifier([3, 7]),
    a.CarrierOffset([-0.1, 0.1]),
    a.PhaseNoise(0.01),
    a.DCOffset(-20),
]


def drawn(count=64, impairments=HARDWARE, antennas=None, **sequence):
    link = a.Link(
        a.AFDM(32),
        radios=a.Radios.random(),
        impairments=impairments,
        antennas=antennas,
        sequence=a.Sequences(**sequence),
    )
    return link.draw(count, a.seeded_generator(0))


def repeats(values):
    return (values[1:] == values[:-1]).flatten(1).all(1)


@pytest.mark.parametrize("antennas", [None, a.Antennas(2, 3)])
def test_a_sequence_shares_its_radios_and_nothing_else(antennas):
    found, within = drawn(10, antennas=antennas, frames=4), torch.arange(1, 10) % 4 > 0
    amplifier, offset, phase_noise, dc = found.impairments
    for lasting in (found.tx.image, found.rx.image, amplifier, offset, dc):
        assert torch.equal(repeats(lasting), within)
    for new in (found.bits, found.paths.gains, found.noise, phase_noise):
        assert not repeats(new).any()


def test_sequences_leave_the_bits_the_channel_and_the_noise_as_they_were():
    ours = drawn(frames=4)
    theirs = a.Link(a.AFDM(32)).draw(64, a.seeded_generator(0))
    assert torch.equal(ours.bits, theirs.bits)
    assert torch.equal(ours.paths.gains, theirs.paths.gains)
    assert torch.equal(ours.noise, theirs.noise)


def test_a_drift_has_its_correlation_time_and_keeps_the_distribution():
    found = drawn(16 * 2000, frames=16, drift=5)
    alpha, offset = found.rx.mismatch()[1], found.impairments[1]
    for values, width in ((alpha, math.radians(5)), (offset, 0.1)):
        shares = (values.view(-1, 16).double() / width + 1) / 2
        assert shares.min() >= -1e-6
        assert shares.max() <= 1 + 1e-6
        assert shares[:, -1].var().item() == pytest.approx(1 / 12, rel=0.1)
        gaussian = torch.special.ndtri(shares.clamp(1e-4, 1 - 1e-4))
        assert (gaussian[:, 5:] * gaussian[:, :-5]).mean().item() == pytest.approx(
            1 / math.e, abs=0.04
        )


def test_all_of_a_radio_jumps_at_once_and_as_often_as_stated():
    found = drawn(8000, frames=8, jump=0.2)
    stays = repeats(found.tx.image)
    assert torch.equal(stays, repeats(found.impairments[0]))
    assert (~stays)[torch.arange(1, 8000) % 8 > 0].float().mean() == pytest.approx(0.2, abs=0.02)


def test_a_spur_keeps_its_frequency_but_not_its_phase_and_a_carrier_neither():
    spur, carrier = drawn(4, [a.Spur(0), a.NarrowbandInterference(0)], frames=4).impairments
    turns = [(one[:, 1] / one[:, 0]).angle() for one in (spur, carrier)]
    assert turns[0].std() < 1e-5 < 0.1 < turns[1].std()
    assert spur[:, 0].angle().std() > 0.1


def test_wrappers_last_as_what_they_hold_does():
    parts = [a.Sometimes(a.DCOffset(-20), 0.5), a.Sometimes(a.ImpulsiveNoise(), 0.5)]
    (impulses, _), (dc, _) = drawn(64, parts, frames=8).impairments
    assert (dc.view(8, 8) == dc.view(8, 8)[:, :1]).all()
    assert not (impulses.view(8, 8) == impulses.view(8, 8)[:, :1]).all()
    each = a.PerAntenna([a.DCOffset(-20), a.DCOffset([-40, -30])])
    assert repeats(drawn(4, [each], a.Antennas(1, 2), frames=4).impairments[0][2]).all()


@pytest.mark.parametrize("lasts", [False, True])
def test_an_own_impairment_says_in_one_line_whether_it_lasts(lasts):
    class Gain(a.Impairment):
        stage = a.Stage.AFTER_TX_MIXER

        def draw(self, frames, length, generator):
            return torch.randn(frames, 1, generator=generator)

    Gain.lasts = lasts
    assert repeats(drawn(4, [Gain()], frames=4).impairments[0]).all() == lasts


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 2), min_size=1, max_size=12))
def test_a_place_counts_from_the_last_change_of_the_number(numbers):
    expected = [0]
    for last, number in itertools.pairwise(numbers):
        expected.append((expected[-1] + 1) * (number == last))
    assert a.Places.of(torch.tensor(numbers)).index.tolist() == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frames": 0}, "frames"),
        ({"drift": 0}, "drift"),
        ({"jump": 2}, "jump"),
        ({"frames": 4, "warm_up": 4}, "warm_up: leaves none"),
        ({"frames": 4, "preamble": 1}, "sequence.preamble: must be a multiple of code.frames"),
    ],
)
def test_bad_settings_are_refused_by_name(arguments, message):
    with pytest.raises(a.InputError, match=message):
        a.Link(code=a.Interleaved(a.LDPC(), 2), sequence=a.Sequences(**arguments))
