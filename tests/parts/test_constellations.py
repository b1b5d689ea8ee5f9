"""What every constellation promises."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import afdm_torch as a
from afdm_torch import analysis
from afdm_torch.phy.demappers import binary_labels
from tests.oracles import ber, complex_noise, frames_of
from tests.parts.families import CONSTELLATIONS, receivers_for

each = pytest.mark.parametrize("build", CONSTELLATIONS.values(), ids=list(CONSTELLATIONS))


def check_against_bayes(constellation):
    points = constellation.points(torch.complex128)
    labels = binary_labels(constellation.bits_per_symbol).double()
    estimate = a.Gaussian(complex_noise(2, 5), 0.1 + torch.rand(2, 5).double())
    distances = (estimate.mean[..., None] - points).abs().square()
    weights = (-distances / estimate.variance[..., None]).softmax(-1)
    llrs = (weights @ labels).log() - (weights @ (1 - labels)).log()
    mean = weights.to(points) @ points
    posterior = constellation.denoise(estimate)
    assert points.abs().square().mean().item() == pytest.approx(1)
    torch.testing.assert_close(constellation.llrs(estimate), llrs.flatten(-2))
    torch.testing.assert_close(posterior.mean, mean)
    torch.testing.assert_close(
        posterior.variance, weights @ points.abs().square() - mean.abs().square()
    )
    independent = (llrs @ labels.mT).softmax(-1).to(points) @ points
    torch.testing.assert_close(constellation.soft_symbols(llrs.flatten(-2)).mean, independent)


@each
def test_soft_decisions_follow_bayes_rule(build):
    check_against_bayes(build().double())


@given(st.integers(1, 5), st.integers(0, 2**16))
def test_any_points_are_labelled_by_index_and_scaled_together(bits, seed):
    points = 3 * torch.randn(2**bits, dtype=torch.complex128, generator=a.seeded_generator(seed))
    constellation = a.Constellation(points=points)
    check_against_bayes(constellation)
    scaled = points / points.abs().square().mean().sqrt()
    torch.testing.assert_close(constellation.points(torch.complex128), scaled)


@each
@pytest.mark.parametrize("pilots", [None, a.Pilots()], ids=["told", "pilots"])
def test_every_receiver_serves_it(build, pilots):
    link = a.Link(a.AFDM(128), build(), radios=a.Radios(), pilots=pilots)
    frames = frames_of(link, 2, 35)
    rates = {name: ber(receiver, frames) for name, receiver in receivers_for(link).items()}
    assert max(rates.values()) < 0.04, rates


def test_qam_given_as_points_has_the_llrs_of_the_fast_path():
    named = a.Constellation("16qam")
    links = [a.Link(modulation=one) for one in (named, a.Constellation(points=named.points()))]
    for kind in (a.VAMP, a.EP):
        fast, general = (kind(one.frame_format)(frames_of(one, 4, 18).observation) for one in links)
        torch.testing.assert_close(general, fast, atol=2e-3, rtol=2e-3)


def test_the_gradient_reaches_trainable_points():
    bits, estimate = torch.randint(2, (12,)), a.Gaussian(complex_noise(6), torch.ones(1).double())

    def outputs(points):
        constellation = a.Constellation(points=points)
        return constellation.map(bits, points.dtype), constellation.llrs(estimate)

    assert torch.autograd.gradcheck(outputs, complex_noise(4).requires_grad_())


def test_a_cast_keeps_the_imaginary_part_of_a_parameter():
    points = torch.nn.Parameter(torch.tensor([1j, -1j]))
    link = a.Link(modulation=a.Constellation(points=points)).to(torch.float64)
    assert link.frame_format.constellation.points().tolist() == [1j, -1j]


@pytest.mark.parametrize(
    "points", [[1, 2, 3], [1], [1, 1], [0, float("nan")], ["a", "b"], [[1, 2, 3]] * 4, 4, []]
)
def test_bad_points_are_refused(points):
    with pytest.raises(a.InputError, match="points: must be"):
        a.Constellation(points=points)


def test_formulas_and_weights_for_other_points_are_refused():
    link = a.Link(None, a.Constellation(points=[1, -1, 2j, -2j]), a.AWGNChannel())
    with pytest.raises(a.InputError, match="cannot serve custom"):
        a.load_receiver("learned_unfolded", link)
    with pytest.raises(a.InputError, match="differ in the constellation"):
        a.evaluate(link, {"other": a.MMSE(a.Link(channel=link.channel).frame_format)}, 10)
    for formula in (
        analysis.matched_filter_bound,
        analysis.uncompensated_ber,
        analysis.union_bound,
    ):
        with pytest.raises(a.InputError, match="square QAM"):
            formula(link, 10)
