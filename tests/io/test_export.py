import numpy as np
import pytest
import scipy.io
import torch

import afdm_torch as at
from afdm_torch import Knows
from afdm_torch.core.tensors import map_tensors
from afdm_torch.io.frames.export import export_frames
from afdm_torch.io.frames.file import FrameFile
from afdm_torch.link.source import Simulation

pytestmark = pytest.mark.filterwarnings("ignore:AFDM loses full diversity")

FILTERS = at.Mixer(1, 3, i_filter=[1, 0.15, -0.03], q_filter=[1, -0.12, 0.05])
LINKS = {
    "paper": at.Link,
    "chirped prefix": lambda: at.Link(at.AFDM(33, 0.113), "16qam", radios=at.Radios.random()),
    "filters": lambda: at.Link(at.AFDM(32, 0.113), radios=at.Radios(FILTERS, FILTERS)),
    "pilots": lambda: at.Link(at.AFDM(512), pilots=at.Pilots()),
    "double otfs": lambda: at.Link(at.OTFS(32, 4), "bpsk").double(),
    "ocdm with 8psk": lambda: at.Link(at.OCDM(16), "8psk"),
    "own points": lambda: at.Link(at.AFDM(32), at.Constellation("kite", [3, 1j, -1, -2j])),
    "flat ofdm": lambda: at.Link(at.OFDM(16), channel=at.AWGNChannel()),
}


def tensors_of(frames, count):
    found = []
    map_tensors(lambda tensor: found.append(tensor[:count]) or tensor, frames)
    return found


def counts(source, frames):
    kinds = (at.Ideal, at.MMSE, at.Cascade, at.WidelyLinearMMSE, at.VAMP)
    receivers = {kind.__name__: kind(source.frame_format) for kind in kinds}
    results = at.evaluate(
        source, receivers, [2.5, 9], stop=at.StopRule(max_frames=frames), seed=3, progress=False
    )
    return [(p.receiver, p.snr_db, p.bits, p.bit_errors, p.frame_errors) for p in results.points]


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("name", LINKS)
def test_a_file_returns_the_simulations_frames_bit_for_bit(tmp_path, name, suffix):
    link = LINKS[name]()
    simulated = Simulation(link).test_batch(3, 0.333333, 0, Knows.IDEAL_RADIOS)
    path = export_frames(link, tmp_path / f"a.{suffix}", 3, [1 / 3, 20], seed=3)
    file = FrameFile(path, dtype=simulated.observation.samples.dtype)
    assert file.snr_points() == [0.333333, 20]
    assert (file.provides, file._unused, file._assumed) == (link.provides, [], [])
    assert file.describe()["waveform"] == link.describe()["waveform"]
    read = tensors_of(file.test_batch(0, 0.333333, 0, Knows.IDEAL_RADIOS), None)
    torch.testing.assert_close(read, tensors_of(simulated, 3), rtol=0, atol=0)


def test_counts_are_the_simulations_beyond_one_batch(tmp_path):
    link = at.Link(at.AFDM(2048))
    frames = Simulation(link).batch_frames() + 1
    file = FrameFile(export_frames(link, tmp_path / "a.npz", frames, [2.5, 9], seed=3))
    assert counts(file, 10**6) == counts(link, frames)


def test_counts_are_the_simulations_with_pilots(tmp_path):
    link = at.Link(pilots=at.Pilots(12))
    file = FrameFile(export_frames(link, tmp_path / "a.mat", 6, [2.5, 9], seed=3))
    assert counts(file, 10**6) == counts(link, 6)


def test_counts_are_the_simulations_with_a_code(tmp_path):
    pytest.importorskip("sionna")
    link = at.Link(code=at.LDPC(0.75, 3))
    path = export_frames(link, tmp_path / "a.npz", 4, [2.5, 9], seed=3)
    assert counts(FrameFile(path), 10**6) == counts(link, 4)
    with np.load(path) as stored:
        np.savez(tmp_path / "b.npz", **{**stored, "message": ~stored["message"]})
    with pytest.raises(at.InputError, match="not the interleaved 5G LDPC codeword"):
        FrameFile(tmp_path / "b.npz")


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_the_genie_is_told_the_same_hardware_by_a_file(tmp_path, suffix):
    parts = [at.RappAmplifier(3), at.AMPM(), at.CarrierOffset((-0.1, 0.1)), at.PhaseNoise(0.01)]
    link = at.Link(at.AFDM(32), "16qam", impairments=[*parts, at.DCOffset(-20), at.ADC(5)])
    file = FrameFile(export_frames(link, tmp_path / f"a.{suffix}", 5, 20, seed=3))
    told, read = (
        source.test_batch(3, 20, 0, Knows.HARDWARE).observation
        for source in (Simulation(link), file)
    )
    told = told.restricted_to(Knows.EVERYTHING | Knows.HARDWARE)
    assert all(tensor.any() for tensor in tensors_of(read.hardware, None))
    torch.testing.assert_close(tensors_of(read, None), tensors_of(told, 5), rtol=0, atol=0)
    genie = at.FrontEndGenie(file.frame_format)
    torch.testing.assert_close(genie(read), genie(map_tensors(lambda one: one[:5], told)))


class Gain(at.Device):
    stage, unknowns = at.Stage.AFTER_TX_MIXER, 1

    def forward(self, samples, drawn, size):
        return samples * (1 + 0.2 * drawn)


def test_a_file_tells_no_hardware_rather_than_hardware_without_a_users_device(tmp_path):
    link = at.Link(at.AFDM(32), impairments=[Gain(), at.DCOffset(-20)])
    file = FrameFile(export_frames(link, tmp_path / "a.npz", 3, 20, seed=3))
    told = Simulation(link).test_batch(3, 20, 0, Knows.HARDWARE).observation
    read = file.test_batch(3, 20, 0, Knows.HARDWARE).observation
    assert told.hardware.devices
    assert read.hardware is None
    assert torch.equal(read.samples, told.samples[:3])
    with pytest.raises(at.InputError, match="hardware"):
        at.evaluate(file, {"genie": at.FrontEndGenie(file.frame_format)}, progress=False)


def test_only_points_of_its_own_need_version_2(tmp_path):
    learned = at.Constellation("qpsk", trainable=True)
    with torch.no_grad():
        learned.coordinates[0] *= 2
    for version, constellation in ((1, at.Constellation("8psk")), (2, learned)):
        link = at.Link(at.AFDM(32), constellation)
        path = export_frames(link, tmp_path / f"{version}.npz", 2, 10)
        with np.load(path) as stored:
            assert stored["format_version"] == version
        assert FrameFile(path).frame_format.difference(link.frame_format) is None


def test_matlab_gets_doubles_to_compute_with(tmp_path):
    path = export_frames(at.Link(), tmp_path / "a.mat", 2, 10)
    classes = {name: kind for name, _, kind in scipy.io.whosmat(path)}
    assert [classes[name] for name in ("frame_size", "bits")] == ["double", "logical"]


@pytest.mark.parametrize(
    ("name", "frames", "message"),
    [("a.csv", 1, r"\.npz or \.mat"), ("a.npz", 0, "frames"), ("a.npz", 10**6, "a file holds")],
)
def test_a_bad_request_writes_nothing(tmp_path, name, frames, message):
    with pytest.raises(at.InputError, match=message):
        export_frames(at.Link(), tmp_path / name, frames, 10)
    assert not list(tmp_path.iterdir())
