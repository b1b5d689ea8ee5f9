import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib import format as npy

from afdm_torch import MMSE, Cascade, Ideal, InputError, StopRule, evaluate
from afdm_torch.io.frames.file import FrameFile
from tests.io.test_matlab import save_v7, save_v73

N, PREFIX, C1, C2 = 16, 3, 0.113, 0.021
PATHS = ("path_gains", "path_delays", "path_doppler")
MISMATCHES = ("tx_alpha", "tx_theta_deg", "rx_alpha", "rx_theta_deg")


def mixer(alpha, theta_deg):
    half = np.deg2rad(theta_deg) / 2
    return np.cos(half) + 1j * alpha * np.sin(half), alpha * np.cos(half) - 1j * np.sin(half)


def dense_frames(count=20, seed=0, taps=False, prefix=False):
    """Fields from textbook formulas, and the bit errors of a dense cascade on them."""
    rng, n, variance = np.random.default_rng(seed), np.arange(N), 0.1
    time = np.arange(-PREFIX, N)[:, None]
    # The chirps, continued backwards, are the prefix.
    synthesis = np.exp(2j * np.pi * (C1 * time**2 + C2 * n**2 + time * n / N)) / np.sqrt(N)
    bits = rng.integers(2, size=(count, 2 * N))
    symbols = ((1 - 2 * bits[:, ::2]) + 1j * (1 - 2 * bits[:, 1::2])) / np.sqrt(2)
    gains = rng.normal(size=(count, 2, 2)) @ [0.5, 0.5j]
    delays, doppler = np.array([0, 2]), rng.uniform(-1, 1, (count, 2))
    response = np.zeros((count, 3, N), complex)
    response[:, delays] = gains[..., None] * np.exp(-2j * np.pi * doppler[..., None] * n / N)
    channel = np.zeros((count, N, PREFIX + N), complex)
    for delay in delays:
        channel[:, n, PREFIX + n - delay] = response[:, delay]
    rx_alpha = rng.uniform(-0.3, 0.3, count)
    (tx_mu, tx_upsilon), (rx_mu, rx_upsilon) = mixer(0, 0), mixer(rx_alpha, 4)
    effective = channel @ synthesis
    arrived = (effective @ symbols[..., None])[..., 0]
    arrived += rng.normal(size=(count, N, 2)) @ [1, 1j] * np.sqrt(variance / 2)
    samples = rx_mu[:, None] * arrived + rx_upsilon[:, None] * arrived.conj()

    adjoint = effective.conj().mT
    found = np.linalg.solve(
        adjoint @ effective + variance * np.eye(N), adjoint @ arrived[..., None]
    )
    decided = np.concatenate([found.real < 0, found.imag < 0], -1).reshape(count, -1)
    fields = {
        "samples": np.hstack([np.full((count, PREFIX * prefix), 9j), samples]),
        "bits": bits,
        "noise_variance": variance,
        "frame_size": N,
        "c1": C1,
        "c2": C2,
    }
    if taps:
        fields |= {"channel": response, "tx_mu": tx_mu, "tx_upsilon": tx_upsilon}
        fields |= {"rx_mu": rx_mu[:, None], "rx_upsilon": rx_upsilon[:, None]}
    else:
        fields |= dict(zip(PATHS, (gains, np.tile(delays, (count, 1)), doppler), strict=True))
        fields |= dict(zip(MISMATCHES, (0, 0, rx_alpha, 4), strict=True))
    return fields, int((decided != bits).sum())


def save(folder, fields, kind="npz"):
    fields = {name: value for name, value in fields.items() if value is not None}
    if kind == "npz":
        np.savez(folder / "a.npz", **fields)
        return folder / "a.npz"
    words = {name: value for name, value in fields.items() if isinstance(value, str)}
    arrays = {name: np.atleast_2d(value) for name, value in fields.items() if name not in words}
    # MATLAB drops trailing dimensions of 1.
    arrays = {name: a[..., 0] if a.shape[2:] == (1,) else a for name, a in arrays.items()}
    if kind == "v7":
        save_v7(folder / "a.mat", arrays | words)
    else:
        codes = {name: np.array([list(map(ord, word))], np.uint16) for name, word in words.items()}
        save_v73(folder / "a.mat", arrays | codes)
        with h5py.File(folder / "a.mat", "r+") as file:
            for name in words:
                file[name].attrs["MATLAB_class"] = np.bytes_("char")
    return folder / "a.mat"


def in_columns(fields):
    return {k: np.moveaxis(v, 0, -1) if np.ndim(v) > 1 else v for k, v in fields.items()}


def points(file, receiver=Cascade):
    receivers = {"it": receiver(file.frame_format)}
    return evaluate(file, receivers, stop=StopRule(precision=0), progress=False).points


def numbered(count, **others):
    """Frames whose first sample is their index."""
    samples = np.arange(count)[:, None] + np.full((count, N), 1j)
    bits = np.zeros((count, 2 * N))
    return {"samples": samples, "bits": bits, "frame_size": N, "snr_db": 10} | others


def numbers(frames):
    return set(frames.observation.samples[:, 0].real.long().tolist())


@pytest.mark.filterwarnings("error::UserWarning")
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    count=st.sampled_from([1, 2, 3, 5, N, N + PREFIX, 2 * N]),
    seed=st.integers(0, 1000),
    kind=st.sampled_from(["npz", "v7", "v7.3"]),
    bit_class=st.sampled_from([bool, float, np.uint8]),
    flags=st.tuples(*[st.booleans()] * 4),
)
def test_every_form_of_a_file_gives_the_errors_of_a_dense_receiver(
    tmp_path_factory, count, seed, kind, bit_class, flags
):
    taps, prefix, columns, single = flags
    fields, errors = dense_frames(count, seed, taps, prefix)
    fields |= {"bits": fields["bits"].astype(bit_class), "waveform": "AFDM", "modulation": "QPSK"}
    if single:
        fields["samples"] = fields["samples"].astype(np.complex64)
    path = save(tmp_path_factory.mktemp("forms"), in_columns(fields) if columns else fields, kind)
    (point,) = points(FrameFile(path))
    assert (point.snr_db, point.frames, point.bit_errors) == (10, count, errors)


def test_the_version_1_fixture_keeps_its_counts():
    file = FrameFile(Path(__file__).parents[1] / "fixtures" / "frames_v1.npz")
    found = {
        receiver: [(p.snr_db, p.bits, p.bit_errors) for p in points(file, receiver)]
        for receiver in (Ideal, MMSE, Cascade)
    }
    assert found == {
        Ideal: [(5.0, 256, 19), (10.0, 256, 2)],
        MMSE: [(5.0, 256, 24), (10.0, 256, 2)],
        Cascade: [(5.0, 256, 20), (10.0, 256, 2)],
    }
    data = file.describe()["data"]
    assert (data["digest"], data["samples_digest"]) == ("916a4835e73f5eaa", "fcaceda5c6009b10")
    held_out = file.held_out_frames()
    assert [indices.tolist() for indices in held_out._tested.values()] == [[0, 5], [13]]


@pytest.mark.filterwarnings("ignore:.*do not fit")
@pytest.mark.parametrize("columns", [False, True])
@pytest.mark.parametrize("shape", [(5, 3), (3,), (1, 3, N), (5, 3, 1)])
def test_taps_may_be_constant_in_time_or_shared(tmp_path, shape, columns):
    taps = np.random.default_rng(0).normal(size=shape)
    fields = numbered(5, channel=taps, waveform="ofdm")
    file = FrameFile(save(tmp_path, in_columns(fields) if columns else fields, "v7"))
    expected = np.broadcast_to(taps if taps.ndim == 3 else taps[..., None], (5, 3, N))
    found = file.test_batch(0, 10, 0).observation.channel.direct
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_square_arrays_need_the_layout(tmp_path):
    fields = numbered(N, bits=np.zeros((N, N)), modulation="bpsk")
    path = save(tmp_path, in_columns(fields))
    with pytest.raises(InputError, match="frames_in: must say rows or columns"):
        FrameFile(path)
    assert numbers(FrameFile(path, frames_in="columns").test_batch(0, 10, 0)) == {*range(N)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"samples": None}, "samples is missing; there is bits"),
        ({"samples": np.zeros((0, N))}, "samples is empty"),
        ({"samples": np.ones((20, N))}, "samples is real-valued"),
        ({"samples": np.full((20, N), np.nan * 1j)}, "samples holds NaN"),
        ({"samples": np.full((20, N), 1e200j)}, r"samples reaches 1e\+200"),
        ({"samples": np.ones((20, N, 2))}, "samples is 20×16×2"),
        ({"samples": np.ones((19, N), complex)}, "samples is 19×16 and bits is 20×32"),
        ({"bits": -np.ones((20, 2 * N))}, "bits must hold only 0 and 1, but holds -1"),
        ({"bits": "0101"}, "bits must hold numbers"),
        ({"modulation": "16qam"}, "64 bits .*16QAM"),
        ({"modulation": "9psk"}, r"a\.npz: modulation: unknown value"),
        ({"modulation": 4}, "modulation must be one word"),
        ({"frame_size": 2.5}, r"a\.npz: frame_size: must be a whole number"),
        ({"c1": [1, 2]}, "c1 is 2, but must be one number"),
        ({"delay_bins": 4}, "delay_bins is a setting of otfs"),
        ({"frames_in": "diagonals"}, "frames_in must be rows or columns"),
        ({"format_version": 5}, "format version 5.*upgrade"),
        ({"noise_variance": None}, "no field noise_variance"),
        ({"noise_variance": 0}, "noise_variance must lie from"),
        ({"noise_variance": 1j}, "noise_variance must be real"),
        ({"noise_variance": np.ones(7)}, "one for each of the 20 frames"),
        ({"snr_db": 500}, "snr_db must lie from -50 to 120"),
        ({"path_doppler": None}, "path_gains needs path_doppler"),
        ({"path_doppler": [0, 900]}, "subcarrier spacings"),
        ({"path_delays": [0, 1e-6]}, "whole samples"),
        ({"path_delays": [0, 1e9]}, "the limit is 15"),
        ({"path_delays": [0, 1, 2]}, "3 paths, but path_gains 2"),
        ({"path_gains": np.ones(20)}, "one value for each frame or 20 for all"),
        ({"channel": np.ones((20, 3, N))}, "keep one"),
        (dict.fromkeys(PATHS) | {"channel": np.ones((20, N, 3))}, "must be 20×taps×16"),
        (dict.fromkeys(PATHS) | {"channel": np.ones(N)}, "ambiguous"),
        ({"rx_alpha": 1}, "not in dB"),
        ({"rx_mu": 1, "rx_upsilon": 0}, "keep one"),
        (dict.fromkeys(MISMATCHES) | {"rx_mu": 0.1, "rx_upsilon": 1}, "must be larger"),
        (dict.fromkeys(MISMATCHES) | {"rx_mu": [1, 0], "rx_upsilon": 0}, "has 2 taps"),
        ({"ideal_samples": np.ones((3, N), complex)}, "ideal_samples is 3×16, but must be 20×16"),
        ({"calibration": 1}, "leaves none"),
        ({"pilot_symbols": np.ones(N)}, "needs data_mask and tap_powers and max_doppler"),
        ({"message": np.ones((20, N))}, "needs ldpc_rate"),
    ],
)
def test_a_bad_field_is_named(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        FrameFile(save(tmp_path, dense_frames()[0] | changes))


@pytest.mark.parametrize(
    "given",
    [{"c1": 0.2}, {"frame_size": 8}, {"waveform": "ofdm"}, {"delay_bins": 4}, {"snr_db": 3}],
)
def test_an_argument_cannot_contradict_the_file(tmp_path, given):
    with pytest.raises(InputError) as raised:
        FrameFile(save(tmp_path, dense_frames()[0] | {"waveform": "afdm"}), **given)
    assert raised.value.key in given


def test_arguments_stand_in_for_missing_fields(tmp_path):
    fields, errors = dense_frames()
    path = save(
        tmp_path, fields | {"c1": np.zeros((0, 0)), "frame_size": None, "noise_variance": None}
    )
    file = FrameFile(path, c1=C1, c2=C2, frame_size=N, snr_db=10)
    assert points(file)[0].bit_errors == errors
    assert "at the default: waveform, modulation\n" in file.summary() + "\n"


def test_a_longer_frame_does_not_pass_for_a_prefix(tmp_path):
    bpsk = {"samples": np.ones((5, 128), complex), "bits": np.ones((5, 128)), "snr_db": 10}
    with pytest.raises(InputError, match="check the size and the modulation"):
        FrameFile(save(tmp_path, bpsk))


@pytest.mark.parametrize(
    ("missing", "receiver", "field"),
    [(PATHS, MMSE, "channel"), (MISMATCHES[2:], Cascade, "rx"), ((), Ideal, "ideal_samples")],
)
def test_a_receiver_is_refused_with_the_field_that_it_needs(tmp_path, missing, receiver, field):
    file = FrameFile(save(tmp_path, dense_frames()[0] | dict.fromkeys(missing)))
    with pytest.raises(InputError, match=f"needs the field '{field}'"):
        points(file, receiver)


def test_a_misspelt_field_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="Modulation is not used; is it modulation"):
        file = FrameFile(save(tmp_path, numbered(3, Modulation="qpsk")))
    assert "not used: Modulation" in file.summary()


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_pickles_are_never_loaded(tmp_path):
    trap = np.array([Trap(tmp_path / "ran")])
    for name in ("samples", "noise_variance", "waveform"):
        with pytest.raises(InputError, match=f"{name} .*pickled"):
            FrameFile(save(tmp_path, dense_frames()[0] | {name: trap}))
    assert "not used: notes" in FrameFile(save(tmp_path, numbered(3, notes=trap))).summary()
    (tmp_path / "a.npz").write_bytes(pickle.dumps(trap))
    with pytest.raises(InputError, match="pickled"):
        FrameFile(tmp_path / "a.npz")
    assert not (tmp_path / "ran").exists()


def test_a_matlab_string_names_the_fix(tmp_path):
    def element(kind, data):
        return np.array([kind, len(data)], "<u4").tobytes() + data + bytes(-len(data) % 8)

    path = save(tmp_path, numbered(3), "v7")
    opaque = element(6, np.array([17, 0], "<u4").tobytes())
    names = b"".join(element(1, name) for name in (b"modulation", b"MCOS", b"string"))
    path.write_bytes(path.read_bytes() + element(14, opaque + names))
    with pytest.raises(InputError, match="single quotes"):
        FrameFile(path)


@pytest.mark.parametrize("kind", ["npz", "v7", "v7.3"])
def test_a_file_cut_anywhere_is_refused(tmp_path, kind):
    fields, _ = dense_frames(3)
    # Last, since a v5 file that ends between two variables is a valid one.
    fields["samples"] = fields.pop("samples")
    path = save(tmp_path, fields, kind)
    whole = path.read_bytes()
    for size in np.linspace(0, len(whole) - 9, 20, dtype=int):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=path.name):
            FrameFile(path)


def test_the_size_limit_is_checked_on_the_header(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as file, file.open("samples.npy", "w") as member:
        header = {"descr": "<c8", "fortran_order": False, "shape": (10**12, 64)}
        npy.write_array_header_1_0(member, header)
    with pytest.raises(InputError, match="the limit is 134,217,728"):
        FrameFile(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        ({"noise_variance": np.tile(np.float32([0.0316, 0.1, 1]), 4)}, {0: 4, 10: 4, 15: 4}),
        ({"snr_db": np.tile(np.float32([12.3, 2.5]), 6)}, {2.5: 6, 12.3: 6}),
        ({"noise_variance": 10 ** -np.linspace(0.96, 1.14, 12)}, {10: 6, 11: 6}),
        ({"noise_variance": np.linspace(1, 2, 12), "snr_db": 7.5}, {7.5: 12}),
    ],
)
def test_frames_are_grouped_by_snr_and_keep_their_own_variance(tmp_path, noise, expected):
    file = FrameFile(save(tmp_path, numbered(12, snr_db=None) | noise))
    assert {snr: file.available_frames(snr) for snr in file.snr_points()} == expected
    variances = (
        noise["noise_variance"] if "noise_variance" in noise else 10 ** (-noise["snr_db"] / 10)
    )
    for snr in expected:
        frames = file.test_batch(0, snr, 0)
        found = frames.observation.noise_variance[:, 0]
        np.testing.assert_allclose(found, variances[sorted(numbers(frames))], rtol=1e-6)


def test_only_the_same_content_resumes(tmp_path):
    def run(fields, kind):
        file = FrameFile(save(tmp_path, fields, kind))
        receivers = {"mmse": MMSE(file.frame_format)}
        return evaluate(file, receivers, output_dir=tmp_path / "run", progress=False)["mmse", 10]

    fields, _ = dense_frames()
    assert run(fields, "npz").seconds == run(in_columns(fields), "v7").seconds
    fields["path_gains"][-1, 0] *= 1.001
    with pytest.raises(InputError, match=r"different run \(data.digest"):
        run(fields, "npz")


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(count=st.integers(20, 60), share=st.floats(0.2, 0.8), seed=st.integers(0, 99))
def test_training_validation_and_calibration_share_no_frame(tmp_path_factory, count, share, seed):
    fields = numbered(count, calibration=np.arange(count) < 2, snr_db=np.arange(count) % 2 * 10)
    path = save(tmp_path_factory.mktemp("split"), fields)
    file = FrameFile(path, held_out=share)
    tested = set().union(*(numbers(file.test_batch(0, snr, 0)) for snr in (0, 10)))
    trained = numbers(file.training_batch(seed, 0, 0, 2000, (0, 0)))
    validated = set().union(*map(numbers, file.validation_set(seed, count, []).values()))
    assert numbers(file.calibration_batch(seed)) == {0, 1}
    assert tested == trained | validated == set(range(2, count))
    assert not trained & validated
    assert abs(len(validated) - share * count) <= 2.5
    smaller = FrameFile(path, held_out=share * 0.8).held_out_frames()
    for snr in smaller.snr_points():
        assert numbers(smaller.test_batch(0, snr, 0)) <= validated


def test_training_batches_depend_on_seed_step_and_rank_alone(tmp_path):
    file = FrameFile(save(tmp_path, numbered(100)))
    copy = pickle.loads(pickle.dumps(file))
    first, again, *others = (
        source.training_batch(*key, 16, (0, 0)).observation.samples
        for source, key in [(file, (0, 0, 0)), (copy, (0, 0, 0))]
        + [(file, key) for key in np.eye(3, dtype=int).tolist()]
    )
    assert torch.equal(first, again)
    assert not any(torch.equal(first, other) for other in others)


@pytest.mark.filterwarnings("error::UserWarning")
def test_evaluating_a_file_that_has_served_training_gets_a_warning(tmp_path):
    file = FrameFile(save(tmp_path, dense_frames()[0]))
    file.validation_set(0, 10, [])
    with pytest.warns(UserWarning, match="held_out_frames"):
        points(file)
    assert points(file.held_out_frames())[0].frames == 4
