import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from afdm_torch import AFDM, OFDM, OTFS, DoublySelectiveChannel, InputError, Link, Pilots
from tests import oracles
from tests.oracles import complex_noise


@given(size=st.integers(1, 40), c1=st.floats(-1, 1), c2=st.floats(-1, 1))
def test_afdm_is_the_daft(size, c1, c2):
    afdm, symbols = AFDM(size, c1, c2), complex_noise(2, 3, size)
    matrix = oracles.daft(size, c1, c2)
    np.testing.assert_allclose(afdm.matrix(torch.complex128), matrix, atol=1e-10)
    np.testing.assert_allclose(afdm.modulate(symbols), symbols.numpy() @ matrix.conj(), atol=1e-10)


@given(size=st.integers(1, 20), c1=st.floats(0, 1), length=st.integers(0, 30))
def test_the_prefix_continues_the_chirps(size, c1, length):
    afdm, symbols = AFDM(size, c1, 0.01), complex_noise(size)
    n, m = np.arange(-length, size)[:, None], np.arange(size)
    expected = oracles.turns(c1 * n**2 + 0.01 * m**2 + n * m / size) @ symbols.numpy() / size**0.5
    np.testing.assert_allclose(afdm.add_prefix(afdm.modulate(symbols), length), expected, atol=1e-8)


@pytest.mark.parametrize("waveform", [OFDM(12), OTFS(12), OTFS(12, 2), AFDM(13)], ids=str)
def test_unitary_with_modulate_as_the_adjoint(waveform):
    matrix, identity = (
        waveform.matrix(torch.complex128),
        torch.eye(waveform.size, dtype=torch.complex128),
    )
    torch.testing.assert_close(matrix @ matrix.mH, identity)
    torch.testing.assert_close(waveform.modulate(identity).T, matrix.mH)


@pytest.mark.parametrize("waveform", [OFDM(12), OTFS(12)], ids=str)
def test_mirror_is_where_the_image_lands(waveform):
    matrix, powers = waveform.matrix(), torch.rand(12)
    torch.testing.assert_close(waveform.mirror(powers), (matrix @ matrix.T).abs().square() @ powers)


def test_long_frames_keep_their_phase_in_single_precision():
    afdm, symbols = AFDM(4096).float(), complex_noise(4096)
    single = afdm.modulate(symbols.to(torch.complex64))
    assert (single - afdm.modulate(symbols)).abs().max() < 1e-5


@pytest.mark.parametrize(("max_doppler", "bins"), [(2, 7), (0.3, 5), (0, 3)])
def test_c1_follows_the_channel(max_doppler, bins):
    link = Link(AFDM(128), channel=DoublySelectiveChannel(max_doppler=max_doppler))
    assert link.frame_format.waveform.c1 == bins / 256


def test_lost_diversity_is_warned_of():
    with warnings.catch_warnings(action="error"):
        Link(AFDM(19))
    for waveform in (AFDM(18), AFDM(64, c1=1 / 128)):
        with pytest.warns(UserWarning, match="full diversity"):
            Link(waveform)


@pytest.mark.parametrize("arguments", [(13,), (12, 5), (-4,), (2.5,), (10**6,)])
def test_impossible_grids_are_refused(arguments):
    with pytest.raises(InputError, match=r"size|delay_bins"):
        OTFS(*arguments)


def test_a_table_cached_in_inference_mode_still_trains():
    afdm = AFDM(11, 0.123)
    with torch.inference_mode():
        afdm.modulate(complex_noise(11))
    symbols = complex_noise(11).requires_grad_()
    afdm.modulate(symbols).abs().square().sum().backward()
    torch.testing.assert_close(symbols.grad, 2 * symbols.detach())


@pytest.mark.parametrize(("energy_db", "energy"), [(None, 39), (20, 100)])
def test_the_pilots_share_their_energy(energy_db, energy):
    # OFDM has a pilot for each of 3 taps, with 12 guards each.
    symbols = Link(OFDM(256), pilots=Pilots(energy_db)).frame_format.pilots.symbols
    assert symbols[symbols != 0].abs().square().tolist() == pytest.approx([energy / 3] * 3)
