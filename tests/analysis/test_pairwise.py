"""Pairwise error probabilities against direct Monte Carlo, quadrature and closed forms."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import gamma, norm

from afdm_torch import InputError, seeded_generator
from afdm_torch.analysis import codeword_matrices, conditional_pep, exact_pep, paper_pep
from tests.analysis.paper_matrices import fixed_link, imbalance

pytestmark = pytest.mark.filterwarnings("ignore:AFDM loses full diversity")


def gaussian(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=seeded_generator(seed))


def test_peps_match_the_links_decisions_between_two_frames():
    link, trials, snr_db = fixed_link(4, [(0, 0), (1, 0.7)], (2, 5), (2.5, 5)).double(), 100_000, 5
    drawn = link.draw(trials, seeded_generator(0))
    seen, frame_format = link(drawn, snr_db).observation, link.frame_format
    rival_bits = drawn.bits ^ torch.tensor([1, 0, 0, 1, 0, 0, 0, 0], dtype=torch.uint8)
    sent, rival = (frame_format.symbols(b, torch.complex128) for b in (drawn.bits, rival_bits))
    misfits = [
        (seen.undo_rx(seen.rx) - seen.channel(seen.tx(frame_format.waveform(x)))).norm(dim=-1)
        for x in (sent, rival)
    ]
    measured = (misfits[1] < misfits[0]).double().mean().item()
    error = 3 * math.sqrt(measured / trials)

    difference, _ = codeword_matrices(
        frame_format.waveform, sent - rival, drawn.paths, drawn.tx, imbalance(0, 0)
    )
    variance = 10 ** (-snr_db / 10)
    assert error < 0.07 * measured
    assert exact_pep(difference[:5000], variance).mean() == pytest.approx(measured, abs=error)
    given_gains = conditional_pep(difference, drawn.paths.gains, variance)
    assert given_gains.mean() == pytest.approx(measured, abs=error)


def test_eq_22_is_the_mean_of_eq_20_over_the_gains():
    difference, gains = gaussian(5, 3), gaussian(3, 100_000, seed=1) / math.sqrt(3)
    distance = (difference @ gains).abs().square().sum(0) / 0.8
    eq_20 = (-distance / 4).exp() / 12 + (-distance / 3).exp() / 4
    assert paper_pep(difference, 0.8) == pytest.approx(eq_20.mean().item(), rel=0.01)


def test_eq_22_is_below_the_pep_at_low_snr_and_above_it_at_high_snr():
    variances = torch.tensor([100, 0.01])
    low, high = paper_pep(torch.eye(2), variances) / exact_pep(torch.eye(2), variances)
    assert low < 0.75
    assert 1.1 < high < 1.2


@pytest.mark.parametrize("paths", [1, 2, 4])
@pytest.mark.parametrize("snr", [1e-5, 1e-2, 1, 1e3, 1e10])
def test_craig_quadrature_matches_equal_branches(paths, snr):
    # Integrates Q(x) against the density of ‖h‖², in x.
    def integrand(x):
        return norm.pdf(x) * gamma.cdf(2 * x**2 / snr, paths, scale=1 / paths)

    bend = min(3 * math.sqrt(snr), 1)
    expected, _ = quad(integrand, 0, 12, points=[bend], epsabs=0, epsrel=1e-8)
    assert exact_pep(torch.eye(paths), 1 / snr).item() == pytest.approx(expected, rel=1e-6, abs=0)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(1, 4), st.integers(1, 4), st.integers(0, 999))
def test_the_slope_is_the_rank(size, paths, seed):
    difference = gaussian(size, paths, seed=seed).to(torch.complex64)
    for pep in (exact_pep, paper_pep):
        falling = pep(difference, 10 ** -torch.arange(-4.0, 11))
        assert falling[0] < 0.5
        assert (falling.diff() < 0).all()
        assert (falling[-2] / falling[-1]).log10() == pytest.approx(min(size, paths), abs=0.01)


@pytest.mark.parametrize("pep", [exact_pep, paper_pep])
@pytest.mark.parametrize("difference", [gaussian(3, 2), gaussian(1, 3), torch.eye(2).cdouble()])
def test_gradients_hold_with_zero_and_repeated_eigenvalues(pep, difference):
    variance = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(pep, (difference.clone().requires_grad_(), variance))


@pytest.mark.parametrize(
    ("call", "key"),
    [
        (lambda: exact_pep(torch.ones(3), 1), "difference"),
        (lambda: exact_pep(torch.full((2, 2), math.nan), 1), "difference"),
        (lambda: paper_pep(torch.ones(3, 2), 0), "noise_variance"),
        (lambda: conditional_pep(torch.ones(3, 2), torch.ones(3), 1), "gains"),
    ],
)
def test_bad_arguments_are_named(call, key):
    with pytest.raises(InputError, match=f"^{key}: "):
        call()
