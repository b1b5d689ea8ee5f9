"""Each waveform's transform, its prefix and the channel, against dense float64 formulas."""

import numpy as np
import pytest
import torch

from afdm_torch import AFDM, OCDM, OFDM, OTFS, IQImbalance, Paths, Taps, mmse_solve
from afdm_torch.channels.taps import convolve
from tests import oracles
from tests.oracles import complex_noise, turns

SIZE, PREFIX, MAX_DELAY = 12, 5, 3
# With this c1 the prefix is not cyclic.
C1, C2 = 0.137, 0.011


def dft(size):
    return oracles.daft(size, 0, 0)


def fresnel(size):
    m, n = np.ogrid[:size, :size]
    return turns((m - n) ** 2 / (2 * size) - 1 / 8) / np.sqrt(size)


# The waveform, its A, and the chirp rate of its prefix.
EACH_WAVEFORM = pytest.mark.parametrize(
    ("waveform", "transform", "c1"),
    [
        (AFDM(SIZE, C1, C2), oracles.daft(SIZE, C1, C2), C1),
        (OFDM(SIZE), dft(SIZE), 0),
        (OTFS(SIZE, delay_bins=4), np.kron(dft(3), np.eye(4)), 0),
        (OCDM(SIZE), fresnel(SIZE), 0),
    ],
    ids=["afdm", "ofdm", "otfs", "ocdm"],
)
EACH_DOPPLER = pytest.mark.parametrize("doppler", [[0.0, 1, -2, 1], [0.3, -1.6, 1.2, 0.5]])


def paths_with(doppler):
    shifts = torch.tensor(doppler, dtype=torch.float64)
    return Paths(complex_noise(4), torch.tensor([0, 1, 3, 3]), shifts)


def assert_equal(ours, expected):
    np.testing.assert_allclose(ours, expected, atol=1e-10, rtol=0)


@EACH_WAVEFORM
def test_the_transform_and_the_prefix(waveform, transform, c1):
    values = complex_noise(SIZE)
    assert_equal(waveform.demodulate(values), transform @ values.numpy())
    assert_equal(waveform.modulate(values), transform.conj().T @ values.numpy())
    time = np.arange(-PREFIX, 0)
    prefix = values.numpy()[time] * turns(-c1 * (SIZE**2 + 2 * SIZE * time))
    assert_equal(waveform.add_prefix(values, PREFIX), np.concatenate([prefix, values.numpy()]))


@EACH_WAVEFORM
@EACH_DOPPLER
def test_the_channel_and_its_mmse_solution(waveform, transform, c1, doppler):
    paths, sent = paths_with(doppler), complex_noise(SIZE)
    channel = oracles.channel_matrix(SIZE, c1, paths.gains.numpy(), paths.delays.numpy(), doppler)
    taps = Taps.from_response(paths.response(SIZE, MAX_DELAY), waveform)
    assert_equal(taps.matrix(), channel)
    assert_equal(taps(sent), channel @ sent.numpy())
    assert_equal(taps.response(waveform), paths.response(SIZE, MAX_DELAY))

    effective, received = transform @ channel @ transform.conj().T, complex_noise(SIZE)
    inverse = np.linalg.inv(effective.conj().T @ effective + 0.1 * np.eye(SIZE))
    estimate, error = mmse_solve(taps, received, torch.tensor([0.1], dtype=torch.float64))
    expected = inverse @ effective.conj().T @ transform @ received.numpy()
    assert_equal(waveform.demodulate(estimate), expected)
    assert_equal(error, 0.1 * np.trace(inverse).real / SIZE)


@EACH_DOPPLER
def test_the_channel_acts_on_the_prefix_too(doppler):
    paths, stream = paths_with(doppler), complex_noise(MAX_DELAY + PREFIX + SIZE)
    time = np.arange(-PREFIX, SIZE)
    expected = sum(
        gain * turns(-shift * time / SIZE) * stream.numpy()[MAX_DELAY + PREFIX + time - delay]
        for gain, delay, shift in zip(
            paths.gains.numpy(), paths.delays.numpy(), doppler, strict=True
        )
    )
    assert_equal(convolve(paths.response(SIZE, MAX_DELAY, lead=PREFIX), stream), expected)


def test_the_image_of_the_prefix_turns_the_other_way():
    waveform, paths, sent = AFDM(SIZE, C1, C2), paths_with([0.3, -1, 1, 2]), complex_noise(SIZE)
    direct, image = oracles.mixer(1, 3)
    mixer = IQImbalance(torch.tensor([direct]), torch.tensor([image]))
    drawn = paths.gains.numpy(), paths.delays.numpy(), paths.doppler.numpy()
    expected = direct * oracles.channel_matrix(SIZE, C1, *drawn) @ sent.numpy()
    expected += image * oracles.channel_matrix(SIZE, -C1, *drawn) @ sent.numpy().conj()
    taps = Taps.from_response(paths.response(SIZE, MAX_DELAY), waveform)
    assert_equal(taps.after(mixer, waveform)(sent), expected)
