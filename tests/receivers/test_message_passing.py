"""The messages of VAMP and EP, against the textbook's products of Gaussians."""

import torch

from afdm_torch.phy.constellation import Gaussian
from afdm_torch.receivers.iterative.ep import cavity, refresh_prior
from afdm_torch.receivers.iterative.vamp import LinearStep, damp, extrinsic
from tests.oracles import complex_noise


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
