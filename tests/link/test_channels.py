import csv
import math
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import j0

from afdm_torch import (
    DoublySelectiveChannel,
    InputError,
    Link,
    Paths,
    ProfileChannel,
    Taps,
    TDLChannel,
    seeded_generator,
)
from afdm_torch.channels.models import tap_weights
from afdm_torch.channels.tdl_profiles import LINE_OF_SIGHT_DB, RAYLEIGH_TAPS
from tests.oracles import complex_noise

TDL_TABLE = Path(__file__).parents[3] / "shared/data/tdl.csv"


def responses(channel, frames, size=64):
    return channel.draw(frames, seeded_generator(1)).response(size, channel.max_delay)


def autocorrelation(response):
    return (response * response[..., :1].conj()).sum(1).mean(0)


@pytest.mark.parametrize(
    ("doppler", "theory"),
    [
        ("jakes", lambda angle: torch.as_tensor(j0(2 * angle.numpy()))),
        ("uniform", lambda angle: torch.sinc(2 * angle / math.pi)),
        ("integer", lambda angle: (1 + 2 * angle.cos() + 2 * (2 * angle).cos()) / 5),
    ],
)
def test_unit_power_and_the_doppler_spectrum(doppler, theory):
    response = responses(DoublySelectiveChannel(doppler=doppler), 20_000)
    expected = theory(2 * math.pi * torch.arange(64) / 64)
    assert (autocorrelation(response) - expected).abs().max() < 0.02
    assert response.abs().square().mean((0, 2)).tolist() == pytest.approx([1 / 3] * 3, rel=0.04)


@pytest.mark.parametrize("model", "ABCDE")
def test_tdl_follows_its_profile_and_jakes(model):
    # 2 subcarrier spacings of Doppler, and a delay spread of 2 samples.
    channel = TDLChannel(64, model, speed_kmh=1079.25, carrier_ghz=30, delay_spread_ns=2083.3)
    assert channel.max_doppler == pytest.approx(2, rel=1e-4)
    response = responses(channel, 3000)
    delays, powers = torch.tensor(RAYLEIGH_TAPS[model]).T
    powers, direct = 10 ** (powers / 10), 10 ** (LINE_OF_SIGHT_DB.get(model, -math.inf) / 10)
    total = powers.sum() + direct

    # Band-limited delays: each ray turns the phase across the band in proportion to its delay.
    band = torch.linspace(-0.2, 0.2, 9)
    taps = torch.arange(channel.max_delay + 1) - 3
    spectrum = torch.exp(-2j * math.pi * band[:, None] * taps) @ response[..., 0].T
    coherence = (spectrum * spectrum[4].conj()).mean(1) / spectrum[4].abs().square().mean()
    rays = torch.exp(-2j * math.pi * band[:, None] * 2 * delays)
    assert (coherence - ((rays * powers).sum(1) + direct) / total).abs().max() < 0.07

    angle = 2 * math.pi * 2 * torch.arange(64) / 64
    expected = (
        powers.sum() * torch.as_tensor(j0(angle.numpy())) + direct * torch.exp(0.7j * angle)
    ) / total
    assert (autocorrelation(response) - expected).abs().max() < 0.05
    measured = response.abs().square().mean((0, 2))
    torch.testing.assert_close(measured, channel.tap_powers(), rtol=0.08, atol=1e-4)


@pytest.mark.skipif(not TDL_TABLE.exists(), reason="the outside TDL table is not on this machine")
def test_tdl_tables_equal_the_outside_copy():
    rows = list(csv.DictReader(TDL_TABLE.read_text().splitlines()))
    ours = [(m, *tap) for m, taps in RAYLEIGH_TAPS.items() for tap in taps]
    ours += [(m, 0.0, power) for m, power in LINE_OF_SIGHT_DB.items()]
    assert sorted(ours) == sorted(
        (r["model"], float(r["normalised_delay"]), float(r["power_db"])) for r in rows
    )


@given(delay=st.floats(3, 4))
def test_a_fractional_delay_is_a_linear_phase_in_band(delay):
    weights = tap_weights(torch.tensor([delay]), 8)[:, 0]
    band = torch.linspace(-0.35, 0.35, 15)[:, None]
    ratio = (weights * torch.exp(-2j * math.pi * band * (torch.arange(9) - delay))).sum(1)
    assert ratio.angle().abs().max() < 0.02
    assert (ratio.abs() / ratio.abs().mean() - 1).abs().max() < 0.04
    assert weights.square().sum() == pytest.approx(1)


@given(size=st.integers(1, 12), count=st.integers(1, 14), widely=st.booleans())
def test_taps_match_their_adjoint_and_their_matrix(size, count, widely):
    taps = Taps(complex_noise(3, count, size), complex_noise(3, count, size) if widely else None)
    x, y = complex_noise(3, size), complex_noise(3, size)
    assert (taps(x) * y.conj()).sum().real == pytest.approx((x * taps.adjoint(y).conj()).sum().real)
    dense = taps.matrix() @ x[..., None]
    if widely:
        dense = dense + Taps(taps.image).matrix() @ x[..., None].conj()
    torch.testing.assert_close(taps(x), dense[..., 0])


def test_doppler_has_the_papers_sign():
    path = Paths(torch.tensor([1 + 0j]), torch.tensor([0]), torch.tensor([1.0]))
    torch.testing.assert_close(path.response(4, 0)[0], torch.tensor([1, -1j, -1, 1j]))


@pytest.mark.parametrize(
    ("build", "key"),
    [
        (lambda: DoublySelectiveChannel(delays=[0, 1]), "delays"),
        (lambda: DoublySelectiveChannel(delays=[0, 1, 2, 3]), "delays"),
        (lambda: DoublySelectiveChannel(max_doppler=math.nan), "max_doppler"),
        (lambda: Link(channel=DoublySelectiveChannel(max_delay=64)), "channel.max_delay"),
        (lambda: Link(channel=TDLChannel(delay_spread_ns=1e5)), "channel.delay_spread_ns"),
        (lambda: Link(channel=TDLChannel(128)), "channel.size"),
        (lambda: TDLChannel(model="F"), "model"),
    ],
)
def test_bad_channels_name_the_key(build, key):
    with pytest.raises(InputError) as refusal:
        build()
    assert refusal.value.key == key


def test_tap_powers_of_fixed_delays_are_those_drawn():
    channel = DoublySelectiveChannel(delays=[0, 2, 2, 2])
    assert channel.tap_powers().tolist() == [0.25, 0, 0.75]
    measured = responses(channel, 4000, size=4).abs().square().mean((0, 2))
    torch.testing.assert_close(measured, channel.tap_powers(), rtol=0.06, atol=0)


def test_a_line_of_sight_does_not_fade():
    channel = ProfileChannel([0], [0], line_of_sight_db=10)
    power = responses(channel, 4000, size=4)[:, 3, 0].abs().square()
    # A Rician power of mean 1 has the variance (1 + 2K)/(1 + K)².
    assert power.var().item() == pytest.approx(21 / 121, rel=0.1)
