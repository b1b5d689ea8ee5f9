"""Files with what a script holds: symbols, matrices and structs."""

import numpy as np
import pytest
import scipy.io
import torch

import afdm_torch as at
from afdm_torch import FrameFile, InputError
from tests.io.test_file import N, dense_frames, in_columns, points, save
from tests.io.test_matlab import save_v7, save_v73

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIME = np.arange(N)
LEVELS = np.array([-3, -1, 3, 1])
QAMMOD_16 = (LEVELS[:, None] - 1j * LEVELS).ravel()


def script(count=20):
    """The fields of `dense_frames`, its errors, and the same frames as a script holds them."""
    fields, errors = dense_frames(count, taps=True)
    c1, c2, bits = fields["c1"], fields["c2"], fields["bits"]
    turns = c2 * TIME[:, None] ** 2 + np.outer(TIME, TIME) / N + c1 * TIME**2
    analysis, matrix = np.exp(-2j * np.pi * turns) / N**0.5, np.zeros((count, N, N), complex)
    for delay in range(3):
        prefix = np.exp(-2j * np.pi * c1 * (N**2 + 2 * N * (TIME - delay)) * (delay > TIME))
        matrix[:, TIME, TIME - delay] = fields["channel"][:, delay] * prefix
    held = {
        "sent_symbols": ((1 - 2 * bits[:, ::2]) + 1j * (1 - 2 * bits[:, 1::2])) / 2**0.5,
        "received_symbols": fields["samples"] @ analysis.T,
        "channel": matrix,
        "effective_channel": analysis @ matrix @ analysis.conj().T,
    }
    return fields, errors, held


@pytest.mark.parametrize(("count", "kind"), [(20, "npz"), (N + 1, "v7"), (1, "v7.3")])
@pytest.mark.parametrize(
    ("new", "old"),
    [
        (["sent_symbols"], ["bits"]),
        (["received_symbols"], ["samples"]),
        (["channel"], []),
        (["effective_channel", "sent_symbols", "received_symbols"], ["channel", "bits", "samples"]),
    ],
)
def test_a_scripts_fields_give_the_same_errors(tmp_path, new, old, count, kind):
    fields, errors, held = script(count)
    fields |= dict.fromkeys(old) | {name: held[name] for name in new}
    file = FrameFile(save(tmp_path, fields if kind == "npz" else in_columns(fields), kind))
    assert "channel (3 taps)" in file.summary()
    assert points(file)[0].bit_errors == errors


@pytest.mark.parametrize("scale", [2**0.5, 1e-4, 3 * np.exp(0.25j * np.pi), np.exp(-0.3j)])
def test_symbols_may_have_any_scale_and_turn(tmp_path, scale):
    fields, errors, held = script()
    fields |= {"bits": None, "sent_symbols": held["sent_symbols"] * scale}
    fields |= {"samples": fields["samples"] * scale, "noise_variance": 0.1 * abs(scale) ** 2}
    fields["rx_upsilon"] = fields["rx_upsilon"] * scale / np.conj(scale)
    file = FrameFile(save(tmp_path, fields))
    (point,) = points(file)
    assert (point.snr_db, point.bit_errors) == (10, errors)
    assert f"Es = {abs(scale) ** 2:.4g}" in file.summary()


def plain(symbols, **others):
    noise = np.random.default_rng(0).normal(size=(*symbols.shape, 2)) @ [0.01, 0.01j]
    fields = {"sent_symbols": symbols, "received_symbols": symbols + noise, "channel": 1}
    return fields | {"noise_variance": 2e-4, "frame_size": N} | others


def test_the_dc_offset_is_at_the_scale_of_the_samples(tmp_path):
    symbols = np.random.default_rng(0).choice([3, -3], (5, N))
    fields = plain(symbols, modulation="bpsk", waveform="ofdm", dc=0.6 - 0.3j, carrier_offset=0)
    fields |= {"amplifier_gain": np.ones(41), "phase": np.zeros(N)}
    fields["samples"] = np.fft.ifft(fields.pop("received_symbols"), norm="ortho") + fields["dc"]
    hardware = FrameFile(save(tmp_path, fields)).probe().observation.hardware
    np.testing.assert_allclose(hardware.dc, 0.2 - 0.1j, rtol=1e-6)


def test_the_scale_of_qam_is_exact_and_points_bring_their_labels(tmp_path):
    labels = np.random.default_rng(0).integers(16, size=(3, N))
    fields = plain(QAMMOD_16[labels], modulation="16qam")
    frames = FrameFile(save(tmp_path, fields)).probe()
    np.testing.assert_allclose(frames.symbols, QAMMOD_16[labels] / 10**0.5, atol=1e-6)
    np.testing.assert_allclose(frames.observation.noise_variance, 2e-5, rtol=1e-6)
    file = FrameFile(save(tmp_path, fields | {"constellation_points": QAMMOD_16}, "v7"))
    assert (file.probe().bits.reshape(3, N, 4).numpy() @ [8, 4, 2, 1] == labels).all()


@pytest.mark.parametrize(
    ("alphabet", "others", "message"),
    [
        (QAMMOD_16, {}, "they are 16qam"),
        ([1, -1], {}, "they are bpsk"),
        ([1, 1j, -1, -1j], {"modulation": "16qam"}, "they are qpsk"),
        ([0, 1, 2, 3], {}, "as complex values"),
        ([0], {}, "not the points of qpsk"),
        ([1, -1], {"constellation_points": [1, 2, 3]}, "constellation_points: must be 2, 4"),
        ([1, -1], {"constellation_points": [1, -1], "modulation": "qpsk"}, "there are 2 points"),
        ([1, -1], {"received_symbols": np.ones((20, N + 1), complex)}, "16 received symbols"),
        (
            [1, -1],
            {"modulation": "bpsk", "channel": None, "effective_channel": np.ones((20, 3))},
            "must be 20×16×16, or 16×16",
        ),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, alphabet, others, message):
    symbols = np.random.default_rng(0).choice(alphabet, (20, N))
    with pytest.raises(InputError, match=message):
        FrameFile(save(tmp_path, plain(symbols, **others)))


@pytest.mark.parametrize("whole_frame", [True, False])
def test_pilots_are_at_the_scale_of_the_symbols(tmp_path, whole_frame):
    link = at.Link(pilots=at.Pilots())
    reference = FrameFile(at.export_frames(link, tmp_path / "b.npz", 8, 10))
    symbols = reference.probe().symbols
    with np.load(tmp_path / "b.npz") as stored:
        fields = {**stored, "bits": None, "noise_variance": None}
    fields["sent_symbols"] = (symbols if whole_frame else link.frame_format.data(symbols)).numpy()
    fields |= {name: 3 * fields[name] for name in ("samples", "sent_symbols", "pilot_symbols")}
    file = FrameFile(save(tmp_path, fields))
    assert points(file)[0].bit_errors == points(reference)[0].bit_errors
    assert file.frame_format.pilots.energy == pytest.approx(link.frame_format.pilots.energy)


@pytest.mark.parametrize("is_matrix", [False, True])
@pytest.mark.parametrize("taps", [1, 3, N])
def test_n_taps_are_told_from_a_matrix(tmp_path, taps, is_matrix):
    rng, response = np.random.default_rng(0), np.zeros((N, N), complex)
    response[:taps] = rng.normal(size=(taps, N, 2)) @ [1, 1j]
    matrix = np.zeros_like(response)
    matrix[TIME, TIME - TIME[:, None]] = response
    fields = plain(rng.choice([1, -1], (5, N)), modulation="bpsk", waveform="ofdm")
    noisy = fields.pop("received_symbols") - fields["sent_symbols"]
    fields["samples"] = np.fft.ifft(fields["sent_symbols"], norm="ortho") @ matrix.T + noisy
    file = FrameFile(save(tmp_path, fields | {"channel": matrix if is_matrix else response}))
    found = file.probe().observation.channel
    np.testing.assert_allclose(found.matrix()[0], matrix, atol=1e-6)
    assert found.direct.shape[1] == (taps if is_matrix else N)


def test_an_effective_channel_of_another_waveform_gets_a_warning(tmp_path):
    fields, _, held = script()
    fields |= held | dict.fromkeys(["samples", "channel", "c2", "rx_mu", "rx_upsilon"])
    with pytest.warns(UserWarning, match="16 of 16 delays|do not fit") as caught:
        FrameFile(save(tmp_path, fields))
    assert "not AFDM, N = 16, c1 = 0.113, c2 = 0.0001" in str(caught[0].message)


def test_stand_ins_change_nothing_beside_the_usual_fields(tmp_path):
    fields, _, held = script()
    described = FrameFile(save(tmp_path, fields)).describe()
    file = FrameFile(save(tmp_path, {name: 2 * one for name, one in held.items()} | fields))
    assert file.describe() == described
    assert "not used: sent_symbols, received_symbols, effective_channel" in file.summary()


@pytest.mark.parametrize("write", [save_v7, save_v73])
def test_fields_may_lie_in_a_struct_and_beside_it(tmp_path, write):
    fields, errors = dense_frames()
    fields = {name: np.atleast_2d(value) for name, value in fields.items()}
    beside = {"c1": fields.pop("c1"), "c2": np.array([[0.5]])}
    write(tmp_path / "a.mat", {"run": {"data": fields}} | beside)
    file = FrameFile(tmp_path / "a.mat")
    assert points(file)[0].bit_errors == errors
    assert file.summary().endswith("not used: c2")


def test_errors_name_the_struct(tmp_path):
    fields, _ = dense_frames()
    for variables, message in (
        ({"a": fields, "b": fields}, "a and b each hold frames"),
        ({"a": fields | {"rx_alpha": 2}}, r"a\.rx_alpha reaches 2"),
        ({"a": np.zeros(3, [("samples", object)])}, "a is a struct array"),
    ):
        scipy.io.savemat(tmp_path / "a.mat", variables)
        with pytest.raises(InputError, match=message):
            FrameFile(tmp_path / "a.mat")


def test_hardware_may_be_shared_and_comes_whole(tmp_path):
    fields = dense_frames()[0] | {"amplifier_gain": np.ones(41), "phase": np.zeros(N)}
    with pytest.warns(UserWarning, match="cannot be used without carrier_offset and dc"):
        assert not FrameFile(save(tmp_path, fields)).tells_hardware()
    fields |= {"carrier_offset": 0, "dc": 0}
    hardware = FrameFile(save(tmp_path, in_columns(fields), "v7")).probe().observation.hardware
    assert torch.equal(hardware.gain_curve, torch.ones(16, 41, dtype=torch.complex64))
    with pytest.raises(InputError, match="converter_noise is negative"):
        FrameFile(save(tmp_path, fields | {"converter_noise": -0.1}))
