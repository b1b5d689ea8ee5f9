import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from afdm_torch import Constellation, Gaussian, InputError
from afdm_torch.phy.constellation import BITS_PER_SYMBOL
from afdm_torch.phy.demappers import binary_labels
from tests.oracles import complex_noise

ALL = [*map(Constellation, BITS_PER_SYMBOL)]
each = pytest.mark.parametrize("constellation", ALL, ids=repr)


@each
def test_unit_energy_and_neighbours_differ_in_one_bit(constellation):
    points, labels = (
        constellation.points(torch.complex128),
        binary_labels(constellation.bits_per_symbol),
    )
    assert points.abs().square().mean() == pytest.approx(1)
    distances = (points[:, None] - points).abs()
    neighbours = torch.isclose(distances, distances[distances > 0].min())
    assert ((labels[:, None] != labels).sum(-1)[neighbours] == 1).all()


def test_labels_follow_ts_38_211():
    s = 1 - 2 * binary_labels(6).double().T
    expected = torch.complex(s[0] * (4 - s[2] * (2 - s[4])), s[1] * (4 - s[3] * (2 - s[5])))
    torch.testing.assert_close(Constellation("64qam").points(torch.complex128), expected / 42**0.5)


@pytest.mark.parametrize("constellation", [one for one in ALL if one.is_square], ids=repr)
def test_points_equal_sionnas(constellation):
    mapping = pytest.importorskip("sionna.phy.mapping")
    theirs = (mapping.pam if constellation.name == "bpsk" else mapping.qam)(
        constellation.bits_per_symbol
    )
    torch.testing.assert_close(constellation.points(), torch.as_tensor(theirs).to(torch.complex64))


@each
@given(log_variance=st.floats(-4, 2))
def test_soft_outputs_equal_brute_force(constellation, log_variance):
    mean = complex_noise(2, 3, 5)
    variance = 10**log_variance * (0.5 + torch.rand(2, 3, 5, dtype=torch.float64))
    points, labels = (
        constellation.points(torch.complex128),
        binary_labels(constellation.bits_per_symbol),
    )
    logits = -(mean[..., None] - points).abs().square() / variance[..., None]
    llrs = [
        logits[..., bit == 1].logsumexp(-1) - logits[..., bit == 0].logsumexp(-1)
        for bit in labels.T
    ]
    weights = logits.softmax(-1)
    expected = (weights * points).sum(-1)

    estimate = Gaussian(mean, variance)
    torch.testing.assert_close(constellation.llrs(estimate), torch.stack(llrs, -1).flatten(-2))
    posterior = constellation.denoise(estimate)
    torch.testing.assert_close(posterior.mean, expected)
    spread = (weights * (points - expected[..., None]).abs().square()).sum(-1)
    torch.testing.assert_close(posterior.variance, spread)


@each
def test_soft_symbols_span_certainty_and_ignorance(constellation):
    bits = torch.randint(2, (4, 6 * constellation.bits_per_symbol))
    sure = constellation.soft_symbols(100.0 * (2 * bits - 1))
    torch.testing.assert_close(sure.mean, constellation.map(bits))
    blank = constellation.soft_symbols(torch.zeros(bits.shape))
    torch.testing.assert_close(blank.variance, torch.ones(4, 6))


def test_names_as_people_type_them():
    assert Constellation("16-QAM").name == "16qam"
    with pytest.raises(InputError, match=r"modulation.*9psk"):
        Constellation("9psk")
