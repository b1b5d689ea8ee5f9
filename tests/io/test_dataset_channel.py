import numpy as np
import pytest
import scipy.io
import torch

import afdm_torch as a
from afdm_torch.link.source import Simulation
from tests.oracles import ber, frames_of

pytestmark = pytest.mark.filterwarnings("ignore:.*full diversity")
N = 32


def gaussian(*shape):
    return np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]


@pytest.fixture
def link_of(tmp_path):
    def build(suffix="npz", antennas=None, pilots=None, options=None, **arrays):
        path = tmp_path / f"a.{suffix}"
        np.savez(path, **arrays) if suffix == "npz" else scipy.io.savemat(path, arrays)
        channel = a.DatasetChannel(path, **{"training_share": 0} | (options or {}))
        return a.Link(a.OFDM(N), channel=channel, antennas=antennas, pilots=pilots)

    return build


def drawn(link, count=20):
    return frames_of(link, count, 20).observation.channel.direct.numpy()


def assert_each_is_one_of(found, candidates, tolerance=1e-4):
    gaps = np.abs(found[:, None] - candidates).reshape(len(found), len(candidates), -1).max(-1)
    assert gaps.min(1).max() < tolerance
    assert len(set(gaps.argmin(1))) > 1


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("frames_in", ["rows", "columns"])
def test_paths_follow_the_formula(link_of, suffix, frames_in):
    gains, delays, doppler = gaussian(5, 2), [0, 3], np.linspace(-1, 1, 10).reshape(5, 2)
    expected = np.zeros((5, 4, N), complex)
    expected[:, delays] = gains[..., None] * np.exp(
        -2j * np.pi * doppler[..., None] * np.arange(N) / N
    )
    expected /= np.sqrt(np.sum(np.abs(gains) ** 2) / 5)
    gains, doppler = (gains.T, doppler.T) if frames_in == "columns" else (gains, doppler)
    fields = {"path_gains": 1e-6 * gains, "path_delays": delays, "path_doppler": doppler}
    link = link_of(suffix, frames_in=frames_in, **fields)
    assert link.channel.max_doppler == 1
    assert_each_is_one_of(drawn(link), expected)


def test_taps_over_time_are_played_as_they_are_from_any_start(link_of):
    taps = gaussian(3, 2, N + 2)
    scaled = taps / np.sqrt(np.mean(np.sum(np.abs(taps) ** 2, 1)))
    windows = np.concatenate([scaled[..., start : start + N] for start in range(3)])
    assert_each_is_one_of(drawn(link_of(channel=taps)), windows)
    sionna = taps.swapaxes(1, 2)[:, None, None, None, None]
    assert_each_is_one_of(drawn(link_of("mat", h_time=sionna)), windows)


def test_snapshots_are_interpolated_and_their_doppler_is_found(link_of):
    def turning(times):
        return np.exp(2j * np.pi * 0.25 / N * np.array([[[1]], [[-1]]]) * times)

    link = link_of(channel=turning(4 * np.arange(9)), snapshot_spacing=4)
    assert link.channel.max_doppler == pytest.approx(0.25 * 2**0.5, rel=0.01)
    windows = np.concatenate([turning(start + np.arange(N)) for start in (0, 1)])
    assert_each_is_one_of(drawn(link), windows, 2e-4)


def test_sionnas_paths_with_their_own_antennas(link_of):
    gains = gaussian(4, 1, 3, 1, 2, 3, 1)
    tau = np.broadcast_to([5e-6, 7e-6, -1], (4, 1, 1, 3))
    hertz = np.broadcast_to([1e3, 0, 0], tau.shape)
    link = link_of(antennas=a.Antennas(2, 3), a=gains, tau=tau, doppler=hertz, sample_rate=1e6)
    heard = gains[:, 0, :, 0, :, :2]
    expected = np.zeros((4, 3, 2, 3, N), complex)
    expected[..., 0, :] = heard[..., 0, :] * np.exp(2j * np.pi * 1e-3 * np.arange(N))
    expected[..., 2, :] = heard[..., 1, :]
    expected /= np.sqrt(2 * np.mean(np.sum(np.abs(heard) ** 2, 3)))
    assert_each_is_one_of(drawn(link), expected)
    with pytest.raises(a.InputError, match="has only 2×3 antennas"):
        drawn(link_of(antennas=a.Antennas(3, 3), a=gains, tau=tau, sample_rate=1e6))


def test_sionnas_own_channel_comes_out_as_it_makes_it(link_of):
    pytest.importorskip("sionna")
    from sionna.phy.channel import cir_to_ofdm_channel

    gains, tau = gaussian(2, 1, 1, 1, 1, 3, 1), np.tile([0, 1.3e-6, 2.6e-6], (2, 1, 1, 1))
    taps = drawn(link_of(a=gains, tau=tau, sample_rate=1e6))[..., 0]
    band = np.linspace(-0.25, 0.25, 9)
    ours = taps @ np.exp(-2j * np.pi * np.outer(np.arange(taps.shape[1]) - 3, band))
    given = (
        torch.tensor(1e6 * band).float(),
        torch.tensor(gains).cfloat(),
        torch.tensor(tau).float(),
    )
    theirs = cir_to_ofdm_channel(*given).reshape(2, -1).numpy()
    assert_each_is_one_of(ours, theirs / np.sqrt(np.sum(np.abs(gains) ** 2) / 2), 0.12)


def test_training_and_tests_draw_from_separate_parts(link_of):
    link = link_of(channel=np.eye(4) * [1, 2, 30, 30], options={"training_share": 0.5})
    source = Simulation(link)

    def used(frames):
        return frames.observation.channel.direct.abs().sum((0, 2)).bool().tolist()

    test = source.test_batch(0, 10, 0)
    assert used(test) == [False, False, True, True]
    assert test.observation.channel.power().mean() == pytest.approx(1)
    validation = source.validation_set(0, 50, [10])[10]
    for frames in (
        source.training_batch(0, 0, 0, 50, (9, 9)),
        validation,
        source.calibration_batch(0),
    ):
        assert used(frames) == [True, True, False, False]


@pytest.mark.parametrize("antennas", [(1, 1), (2, 2)])
def test_pilots_and_antennas_serve_a_file_of_one_pair(link_of, antennas):
    taps = gaussian(50, 2, 1) * np.exp(0.002j * np.arange(40))
    link = link_of(channel=taps, antennas=a.Antennas(*antennas), pilots=a.SuperimposedPilots(25))
    assert ber(a.VAMP(link.frame_format), frames_of(link, 12, 35)) < 0.1


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"h": [[1]]}, "must hold one of path_gains, channel, a, h_time; it holds h"),
        ({"channel": [[np.nan]]}, "channel is not finite"),
        ({"channel": np.zeros((2, 2))}, "nothing but zeros"),
        ({"channel": np.ones((2, 600))}, "needs 600 taps"),
        ({"channel": np.ones((2, 2, 5))}, "5 time steps span 5 samples"),
        ({"channel": np.ones(4)}, "must be responses×taps"),
        ({"path_gains": [[1, 1]]}, "path_delays is missing"),
        ({"path_gains": [[1, 1]], "path_delays": [0, 1e-6]}, "must be in samples"),
        ({"path_gains": [[1, 1]], "path_delays": [0, 1, 2]}, "must fit 1 responses of 2 paths"),
        ({"a": np.ones((1,) * 7), "tau": [0]}, "sample_rate: is needed"),
        ({"a": np.ones((1,) * 7), "tau": [0, 1], "sample_rate": 1}, "tau must be"),
        ({"channel": [[1]], "options": {"training_share": 1}}, "none of 1 responses for tests"),
    ],
)
def test_a_bad_file_is_explained(link_of, arrays, message):
    with pytest.raises(a.InputError, match=message):
        drawn(link_of(**arrays))


def test_another_file_is_another_run(command):
    line = (
        "afdm-eval channel=dataset channel.file=a.npz snr_db=9 stop.max_frames=4 receivers=[mmse]"
    )
    np.savez("a.npz", channel=gaussian(4, 2))
    command(line, "output_dir=a")
    np.savez("a.npz", channel=gaussian(5, 2))
    assert "channel.digest" in command(line, "output_dir=a", fails=True)
