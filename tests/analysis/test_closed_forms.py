"""The closed forms and the error floor against textbook formulas and simulation."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm

from afdm_torch import (
    AFDM,
    MMSE,
    AWGNChannel,
    Constellation,
    DoublySelectiveChannel,
    IQImbalance,
    Link,
    Mixer,
    Radios,
    seeded_generator,
)
from afdm_torch.analysis import awgn_ber, rayleigh_ber, uncompensated_ber


def simulated_ber(link, snr_db, frames):
    sent = link.sample(frames, snr_db, seeded_generator(0))
    return ((MMSE(link.frame_format)(sent.observation) > 0) != sent.bits).double().mean().item()


def test_awgn_matches_the_textbook():
    snr_db = np.array([-20.0, 0, 10, 25])
    snr = 10 ** (snr_db / 10)
    np.testing.assert_allclose(awgn_ber("bpsk", snr_db), norm.sf(np.sqrt(2 * snr)))
    np.testing.assert_allclose(awgn_ber("qpsk", snr_db), norm.sf(np.sqrt(snr)))
    tails = [norm.sf(odd * np.sqrt(snr / 5)) for odd in (1, 3, 5)]
    np.testing.assert_allclose(awgn_ber("16qam", snr_db), np.dot([3, 2, -1], tails) / 4)


@pytest.mark.parametrize("modulation", ["64qam", "256qam"])
def test_awgn_matches_nearest_point_decisions(modulation):
    constellation, generator = Constellation(modulation), seeded_generator(0)
    points, labels = constellation.points(), torch.arange(25_600) % 2**constellation.bits_per_symbol
    seen = points[labels] + 0.1**0.5 * torch.randn(25_600, dtype=points.dtype, generator=generator)
    decided = torch.cdist(torch.view_as_real(seen), torch.view_as_real(points)).argmin(-1)
    measured = np.bitwise_count((decided ^ labels).numpy()).mean() / constellation.bits_per_symbol
    assert awgn_ber(modulation, 10).item() == pytest.approx(measured, rel=0.015)


def test_rayleigh_is_awgn_averaged_over_the_gain():
    def integrand(amplitude):
        ber = awgn_ber("16qam", max(12 + 20 * np.log10(amplitude), -50)).item()
        return ber * 2 * amplitude * np.exp(-(amplitude**2))

    assert rayleigh_ber("16qam", 12).item() == pytest.approx(quad(integrand, 0, 6)[0], rel=1e-5)
    assert rayleigh_ber("bpsk", 120).item() == pytest.approx(0.25e-12, rel=1e-9, abs=0)


def test_rayleigh_matches_the_flat_link():
    link = Link(AFDM(4), "qpsk", DoublySelectiveChannel(1, 0, 0), Radios())
    assert rayleigh_ber("qpsk", 8).item() == pytest.approx(simulated_ber(link, 8, 50_000), rel=0.03)


@pytest.mark.parametrize(
    ("modulation", "radios", "snr_db"),
    [
        ("qpsk", Radios.paper(), 8),
        ("qpsk", Radios.paper(), 60),
        ("qpsk", Radios(Mixer(1.2, 25), Mixer(-0.5, 20)), 30),
        ("qpsk", Radios.random(), 30),
        ("bpsk", Radios(Mixer(1.5, 3.5), Mixer(1.5, 3.5)), 60),
        ("16qam", Radios(Mixer(0.6, 10), Mixer(0.2, -4)), 40),
    ],
)
def test_the_floor_is_predicted(modulation, radios, snr_db):
    link = Link(AFDM(128), modulation, AWGNChannel(), radios)
    measured = simulated_ber(link, snr_db, 8000 if radios.per_frame else 1000)
    assert uncompensated_ber(link, snr_db).item() == pytest.approx(measured, rel=0.06)


def test_ideal_radios_leave_no_floor():
    link, snrs = Link(modulation="64qam", channel=AWGNChannel(), radios=Radios()), [0, 20, 30]
    np.testing.assert_allclose(uncompensated_ber(link, snrs), awgn_ber("64qam", snrs))


def test_gradients():
    def bers(snr, alpha, theta):
        mixer, link = IQImbalance.from_mismatch(alpha, theta), Link(channel=AWGNChannel())
        floor = uncompensated_ber(link, snr, tx=mixer, rx=mixer)
        return torch.stack([floor, awgn_ber("16qam", snr), rayleigh_ber("16qam", snr)])

    inputs = [
        torch.tensor([value], dtype=torch.float64).requires_grad_() for value in (9, 0.2, 0.1)
    ]
    assert torch.autograd.gradcheck(bers, inputs)
