"""The sums over error events against eq. 23 written out, and against simulated ML."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import fixed_quad

from afdm_torch import (
    AFDM,
    ML,
    OFDM,
    AWGNChannel,
    Constellation,
    DoublySelectiveChannel,
    InputError,
    IQImbalance,
    Link,
    Mixer,
    Paths,
    Radios,
    StopRule,
    evaluate,
    seeded_generator,
)
from afdm_torch.analysis import abep, awgn_ber, matched_filter_bound, rayleigh_ber, union_bound
from tests.analysis.paper_matrices import codewords, fixed_link, imbalance

pytestmark = pytest.mark.filterwarnings("ignore:AFDM loses full diversity")
TWO_PATHS = [(0, 0), (1, 1)]


def all_pairs(link, geometry, tx, rx):
    """For every ordered pair of frames: the eigenvalues η/P, and the bits that differ."""
    frame_format = link.frame_format
    bits = np.array(list(itertools.product([0, 1], repeat=frame_format.bits_per_frame)))
    frames = frame_format.symbols(torch.tensor(bits), torch.complex128).numpy()
    psi = sum(codewords(frames, frame_format.waveform.c1, 1e-4, geometry, tx, rx))
    delta = psi[:, None] - psi
    eigenvalues = np.linalg.eigvalsh(delta.conj().swapaxes(-1, -2) @ delta) / len(geometry)
    return eigenvalues, (bits[:, None] != bits).sum(-1), bits.size


def simulated_ml(link, snrs, frames):
    stop = StopRule(max_frames=frames, precision=0.08)
    return evaluate(link, {"ml": ML(link.frame_format)}, snrs, stop=stop, progress=False).points


@pytest.mark.parametrize(("size", "modulation"), [(4, "qpsk"), (5, "bpsk"), (2, "16qam")])
def test_abep_is_eq_23_summed_over_all_pairs(size, modulation):
    tx, rx = (2.5, 5), (1, 3)
    link = fixed_link(size, TWO_PATHS, tx, rx, modulation)
    eigenvalues, wrong, count = all_pairs(link, TWO_PATHS, tx, rx)
    snrs = eigenvalues / (10**-1.8 * (1 + (10**0.1 - 1) ** 2))  # |μ|² + |υ|² is 1 + α²
    peps = 1 / (1 + snrs / 4).prod(-1) / 12 + 1 / (1 + snrs / 3).prod(-1) / 4
    assert abep(link, 18).item() == pytest.approx((peps * wrong).sum() / count, rel=1e-9)


@pytest.mark.parametrize("max_weight", [None, 1, 2])
def test_union_bound_is_craigs_formula_summed_over_the_pairs(max_weight):
    geometry = [(0, 0.25), (1, -0.5), (1, 1)]
    link = fixed_link(3, geometry, (1.5, -8), (2, 4))
    eigenvalues, wrong, count = all_pairs(link, geometry, (1.5, -8), (0, 0))

    def integrand(angle):
        return 1 / (1 + eigenvalues[..., None] / (0.4 * np.sin(angle) ** 2)).prod(-2)

    peps = fixed_quad(integrand, 0, np.pi / 2, n=40)[0] / np.pi
    expected = (peps * wrong * (wrong <= (max_weight or 6))).sum() / count
    assert union_bound(link, 10, max_weight=max_weight).item() == pytest.approx(expected, rel=1e-7)


def test_true_ml_meets_the_union_bound_in_awgn():
    link = Link(AFDM(2), channel=AWGNChannel(), radios=Radios(Mixer(1, 20), Mixer(2, 5)))
    points = simulated_ml(link, [-3, 4, 11], 120_000)
    bounds = union_bound(link, [-3, 4, 11]).tolist()
    assert all(point.ber_low < bound for point, bound in zip(points, bounds, strict=True))
    low, middle, high = (bound / point.ber for point, bound in zip(points, bounds, strict=True))
    assert low > 2 > middle > high
    assert high == pytest.approx(1, abs=0.1)


def test_true_ml_lies_between_the_bounds_in_fading_and_nears_the_upper_one():
    link, snrs = fixed_link(2, TWO_PATHS), [0, 10, 20]
    points = simulated_ml(link, snrs, 100_000)
    upper, lower = union_bound(link, snrs), matched_filter_bound(link, snrs)
    for point, above, below in zip(points, upper, lower, strict=True):
        assert below < point.ber_high < above
    assert upper[-1] / points[-1].ber < 0.8 * upper[0] / points[0].ber


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk", "16qam", "256qam"])
def test_matched_filter_bound_is_the_closed_form_on_one_path(modulation):
    snrs, flat = [-10, 5, 20], DoublySelectiveChannel(1, 0, 0)
    for channel, closed_form in ((AWGNChannel(), awgn_ber), (flat, rayleigh_ber)):
        bound = matched_filter_bound(Link(AFDM(8), modulation, channel, Radios()), snrs)
        torch.testing.assert_close(bound, closed_form(modulation, snrs), rtol=1e-7, atol=0)


def test_matched_filter_bound_is_a_genies_ber_on_drawn_channels_and_radios():
    link, frames = (
        Link(AFDM(8), channel=DoublySelectiveChannel(3, 1, 1), radios=Radios.random()),
        30_000,
    )
    sent = link.sample(frames, 6, seeded_generator(0))
    seen, frame_format = sent.observation, link.frame_format

    def misfit(bits):
        samples = seen.channel(seen.tx(frame_format.waveform(frame_format.symbols(bits))))
        return (seen.undo_rx(seen.rx) - samples).norm(dim=-1)

    true = misfit(sent.bits)
    wrong = torch.stack([misfit(sent.bits ^ flip) < true for flip in torch.eye(16).byte()])
    assert matched_filter_bound(link, 6).item() == pytest.approx(wrong.numpy().mean(), rel=0.025)


def test_listed_cases_are_averaged_exactly():
    link, mixers = fixed_link(5, TWO_PATHS), [imbalance(0.5, 3), imbalance(2, -9)]
    both = IQImbalance(
        torch.stack([m.direct for m in mixers]), torch.stack([m.image for m in mixers])
    )
    separate = torch.stack([abep(link, 12, rx=mixer) for mixer in mixers])
    torch.testing.assert_close(abep(link, 12, rx=both), separate.mean())


def test_sampled_delays_give_the_mean_over_all_delays():
    channel = DoublySelectiveChannel(2, 1, 1, doppler_shifts=[0, 0.3])
    link, delays = Link(AFDM(4), "bpsk", channel), torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]])
    listed = Paths(torch.ones(2), delays, torch.tensor([0, 0.3]))
    expected = union_bound(link, 15, paths=listed).item()
    assert union_bound(link, 15).item() == pytest.approx(expected, rel=0.02)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.floats(-2, 2), st.floats(-30, 30), st.floats(-1, 1), st.floats(-20, 60))
def test_the_sums_are_ordered_and_fall_with_snr(amplitude, phase, doppler, snr):
    link, snrs = fixed_link(3, [(0, 0), (1, doppler)], (amplitude, phase)), [snr, snr + 1]
    sums = torch.stack([union_bound(link, snrs, max_weight=weight) for weight in (1, 2, None)])
    torch.testing.assert_close(sums[0], matched_filter_bound(link, snrs), rtol=1e-9, atol=0)
    assert (sums.diff(dim=0) > 0).all()
    assert (sums.diff(dim=1) < 0).all()


@pytest.mark.parametrize("formula", [abep, union_bound, matched_filter_bound])
def test_gradients_reach_snr_mixers_chirps_and_doppler(formula):
    def ber(snr, alpha, theta, c1, c2, doppler):
        link = Link(
            AFDM(2, c1, c2),
            channel=DoublySelectiveChannel(2, 1, 1, delays=[0, 1], doppler_shifts=[0, 1]),
        )
        mixer = IQImbalance.from_mismatch(alpha, theta)
        ends = {"tx": mixer, "rx": mixer} if formula is abep else {"tx": mixer}
        return formula(link, snr, paths=Paths(torch.ones(2), torch.tensor([0, 1]), doppler), **ends)

    values = (5.0, [0.2], [0.1], 0.21, 0.03, [0.3, -0.6])
    inputs = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]
    assert torch.autograd.gradcheck(ber, inputs, atol=1e-8)


def test_the_result_has_the_shape_of_the_snrs():
    link, snrs = fixed_link(2, TWO_PATHS), torch.tensor([[0, 5, 10], [15, 20, 25]])
    assert union_bound(link, 5).shape == ()
    torch.testing.assert_close(union_bound(link, snrs)[1, 0], union_bound(link, 15))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: union_bound(Link(), 10), "too large for N = 64.*max_weight"),
        (lambda: abep(Link(OFDM(65_536)), 10, max_weight=1), "too large.*lower the size"),
        (lambda: matched_filter_bound(Link(OFDM(65_536)), 10), "too large"),
        (lambda: abep(Link(), 10, max_weight=0), "max_weight: "),
        (lambda: abep(Link(), float("nan"), max_weight=1), "snr_db: "),
        (lambda: abep(Link(), "ten", max_weight=1), "snr_db: "),
        (lambda: abep(Link(), [], max_weight=1), "snr_db: "),
        (lambda: abep(Constellation(), 10), "link: must be a Link"),
        (lambda: abep(Link(), 10, tx=Radios().draw(3, torch.Generator())[0]), "number of cases"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_importing_loads_neither_hydra_nor_lightning():
    code = "import sys, afdm_torch.analysis; print({'hydra', 'lightning'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
