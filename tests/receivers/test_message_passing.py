"""The messages of VAMP and EP, against the textbook's products of Gaussians."""

import pytest
import torch

from afdm_torch import AFDM, EP, AWGNChannel, Constellation, Link, Radios
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.receivers.iterative.ep import cavity, refresh_prior
from afdm_torch.receivers.iterative.vamp import LinearStep, damp, extrinsic, misfit
from tests.oracles import complex_noise, frames_of


def variances(*shape):
    return 0.2 + torch.rand(*shape, dtype=torch.float64) / 2


def product(first, second):
    variance = 1 / (1 / first.variance + 1 / second.variance)
    return Gaussian(
        variance * (first.mean / first.variance + second.mean / second.variance), variance
    )


def assert_same(ours, expected):
    torch.testing.assert_close((ours.mean, ours.variance), (expected.mean, expected.variance))


def test_extrinsic_is_the_factor_that_turns_the_estimate_into_the_posterior():
    estimate, factor = (Gaussian(complex_noise(3, 8), variances(3, 1)) for _ in range(2))
    step = LinearStep(estimate, estimate.variance, residual=None, correction=None)
    assert_same(extrinsic(step, product(estimate, factor)), factor)


def test_damping_keeps_its_share_of_the_old_belief():
    old, new = (Gaussian(complex_noise(3, 8), variances(3, 1)) for _ in range(2))
    expected = Gaussian(0.3 * old.mean + 0.7 * new.mean, 0.3 * old.variance + 0.7 * new.variance)
    assert_same(damp(old, new, 0.3, floor=0 * old.variance), expected)


def test_the_cavity_times_the_prior_is_the_marginal():
    channel, samples = complex_noise(6, 6), complex_noise(6)
    prior = Gaussian(complex_noise(6), variances(6))
    gram, matched = channel.mH @ channel, channel.mH @ samples
    covariance = torch.linalg.inv(gram + torch.diag(1 / prior.variance))
    mean = covariance @ (matched + prior.mean / prior.variance)
    marginal = Gaussian(mean, covariance.diagonal().real)
    assert_same(product(cavity(gram, matched, prior), prior), marginal)


def test_ep_divides_the_estimate_out_of_the_posterior_and_damps():
    old, estimate, new = (Gaussian(complex_noise(8), variances(8)) for _ in range(3))
    expected = Gaussian(0.3 * old.mean + 0.7 * new.mean, 0.3 * old.variance + 0.7 * new.variance)
    floor = 0 * old.variance
    assert_same(refresh_prior(old, estimate, product(estimate, new), 0.3, floor), expected)
    # A posterior wider than the estimate has no Gaussian factor.
    wider = Gaussian(new.mean, 2 * estimate.variance)
    assert_same(refresh_prior(old, estimate, wider, 0.3, floor), old)


@pytest.mark.parametrize("variances_per_frame", [1, 20_000])
def test_the_misfit_of_a_true_variance_is_one(variances_per_frame):
    qpsk = Constellation("qpsk")
    symbols = qpsk.map(torch.randint(2, (1, 40_000)), torch.complex128)
    variance = torch.full((1, variances_per_frame), 0.8, dtype=torch.float64)
    estimate = Gaussian(symbols + 0.8**0.5 * complex_noise(1, 20_000), variance)
    step = LinearStep(estimate, variance[:, :1], residual=None, correction=None)
    assert misfit(step, qpsk.denoise(estimate)).item() == pytest.approx(1, abs=0.03)


def test_without_fading_ep_gives_the_exact_llrs():
    link = Link(AFDM(8), "qpsk", AWGNChannel(), Radios()).double()
    observation = frames_of(link, 3, 5).observation
    received = link.frame_format.waveform.demodulate(observation.samples)
    exact = -(8**0.5) * 10**0.5 * torch.view_as_real(received).flatten(-2)
    torch.testing.assert_close(EP(link.frame_format)(observation), exact)
