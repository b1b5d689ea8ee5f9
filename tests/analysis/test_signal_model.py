"""Eqs. 9 to 17 against the paper's matrices and against the simulated link."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from afdm_torch import (
    AFDM,
    OFDM,
    OTFS,
    AWGNChannel,
    InputError,
    IQImbalance,
    Link,
    Mixer,
    Paths,
    Radios,
    seeded_generator,
)
from afdm_torch.analysis import codeword_matrices, noise_covariances, signal_terms
from afdm_torch.analysis.spectra import term_spectra
from tests.analysis.paper_matrices import codewords, daft, imbalance, mu_upsilon, path_matrix

MIXERS = st.tuples(st.floats(-2.5, 2.5), st.floats(-20, 20))
GEOMETRIES = st.lists(st.tuples(st.integers(0, 2), st.floats(-2, 2)), min_size=1, max_size=3)
ONE_PATH = Paths(torch.ones(1) + 0j, torch.tensor([0]), torch.zeros(1))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(3, 9), st.integers(0, 7), st.floats(0, 0.1), GEOMETRIES, MIXERS, MIXERS)
def test_codewords_and_terms_are_the_papers(size, bins, c2, geometry, tx, rx):
    c1, rng = bins / (2 * size), np.random.default_rng(size)
    x, gains = (rng.normal(size=(count, 2)) @ [1, 1j] for count in (size, len(geometry)))
    delays, shifts = zip(*geometry, strict=True)
    paths = Paths(torch.tensor(gains), torch.tensor(delays), torch.tensor(np.array(shifts)))
    arguments = (AFDM(size, c1, c2), torch.tensor(x), paths, imbalance(*tx), imbalance(*rx))
    expected = np.concatenate(codewords(x[None], c1, c2, geometry, tx, rx))
    np.testing.assert_allclose(torch.stack(codeword_matrices(*arguments)), expected, atol=1e-10)

    a, (mu_t, up_t), (mu_r, up_r) = daft(size, c1, c2), mu_upsilon(*tx), mu_upsilon(*rx)
    h = np.tensordot(gains, [path_matrix(size, c1, *path) for path in geometry], 1)
    eq_9 = [
        mu_r * mu_t * a @ h @ a.conj().T @ x,
        mu_r * up_t * a @ h @ a.T @ x.conj(),
        up_r * mu_t.conj() * a @ h.conj() @ a.T @ x.conj(),
        up_r * up_t.conj() * a @ h.conj() @ a.conj().T @ x,
    ]
    np.testing.assert_allclose(torch.stack(signal_terms(*arguments)), eq_9, atol=1e-10)


@pytest.mark.parametrize("waveform", [AFDM(32), AFDM(32, c1=0.1234), OFDM(32), OTFS(32)])
def test_eqs_9_and_10_give_the_links_output(waveform):
    link = Link(waveform, "16qam", radios=Radios.random()).double()
    drawn = link.draw(5, seeded_generator(0))
    received = link(replace(drawn, noise=0 * drawn.noise), 10).observation.samples
    waveform, gains = link.frame_format.waveform, drawn.paths.gains[..., None]
    symbols = link.frame_format.symbols(drawn.bits, torch.complex128)
    arguments = (waveform, symbols, drawn.paths, drawn.tx, drawn.rx)
    first, second = codeword_matrices(*arguments)
    expected = waveform.demodulate(received)
    torch.testing.assert_close((first @ gains + second @ gains.conj())[..., 0], expected)
    torch.testing.assert_close(sum(signal_terms(*arguments)), expected)


@pytest.fixture(scope="module")
def noise_and_prediction():
    link = Link(AFDM(8, c2=0.03), channel=AWGNChannel(), radios=Radios(rx=Mixer(2, 15))).double()
    drawn = link.draw(40_000, seeded_generator(1))
    seen = link(replace(drawn, paths=replace(drawn.paths, gains=0 * drawn.paths.gains)), 3)
    waveform = link.frame_format.waveform
    noise = waveform.demodulate(seen.observation.samples)
    return noise, noise_covariances(waveform, imbalance(2, 15), 10**-0.3)


def test_eq_16_is_the_measured_covariance(noise_and_prediction):
    noise, (covariance, _) = noise_and_prediction
    torch.testing.assert_close(noise.mT @ noise.conj() / len(noise), covariance, atol=0.015, rtol=0)


def test_eq_17_is_the_measured_pseudo_covariance(noise_and_prediction):
    noise, (_, pseudo) = noise_and_prediction
    assert pseudo.abs().max() > 0.25
    torch.testing.assert_close(noise.mT @ noise / len(noise), pseudo, atol=0.015, rtol=0)


def test_eqs_28_and_30_hold_only_when_corrected():
    a, (mu, upsilon) = daft(16, 7 / 32, 1e-4), mu_upsilon(1, 3)
    x = np.random.default_rng(0).normal(size=(16, 2)) @ [1, 1j]
    terms = signal_terms(AFDM(16), torch.tensor(x), ONE_PATH, imbalance(1, 3), imbalance(0, 0))
    distorted = sum(terms).numpy()
    assert np.allclose(distorted, mu * x + upsilon * a @ a.T @ x.conj())
    assert not np.allclose(distorted, mu * x + upsilon * a.T @ a @ x.conj(), atol=0.1)

    def eq_30(second):
        samples = mu.conj() * a.conj().T @ distorted - upsilon * a.T @ second
        return a @ samples / (abs(mu) ** 2 - abs(upsilon) ** 2)

    assert np.allclose(eq_30(distorted.conj()), x)
    assert not np.allclose(eq_30(distorted), x, atol=0.1)


@pytest.mark.parametrize(("waveform", "spread"), [(AFDM(64), 32), (OFDM(64), 1), (OTFS(64), 1)])
def test_the_image_of_one_symbol_spreads_only_in_afdm(waveform, spread):
    spectra = term_spectra(Link(waveform, channel=AWGNChannel()), range(9, 10))
    image = spectra["behind the Tx mixer"]["tx_image"]
    share = abs(mu_upsilon(1, 3)[1]) ** 2 / spread
    np.testing.assert_allclose(image[image > 1e-12], [share] * spread)


@pytest.mark.parametrize("function", [codeword_matrices, signal_terms])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"symbols": torch.ones(5)}, r"symbols: must be \[..., 4\]"),
        ({"paths": replace(ONE_PATH, delays=torch.tensor([0.5]))}, "paths: delays must be int"),
        ({"paths": replace(ONE_PATH, delays=torch.tensor([4]))}, "from 0 to 3"),
        ({"paths": replace(ONE_PATH, doppler=torch.zeros(2))}, "one Doppler shift for each"),
        ({"tx": IQImbalance(torch.ones(2), torch.ones(2))}, "tx: .* frequency-selective"),
        ({"rx": Mixer()}, "rx: must be an IQImbalance"),
    ],
)
def test_bad_arguments_are_named(function, change, message):
    ideal = imbalance(0, 0)
    arguments = {"symbols": torch.ones(4), "paths": ONE_PATH, "tx": ideal, "rx": ideal}
    with pytest.raises(InputError, match=message):
        function(OFDM(4), **arguments | change)
