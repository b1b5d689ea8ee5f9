import numpy as np
import pytest
import scipy.io
import torch

from afdm_torch import InputError, MeasuredAmplifier

DRIVE = np.random.default_rng(1).normal(size=(2000, 2)) @ [1, 1j]


def compressed(samples):
    return samples / (1 + 0.3 * abs(samples))


def test_drive_scales_the_amplitude_that_meets_the_curve():
    wanted = np.random.default_rng(0).normal(size=(20_000, 2)) @ [1, 1j] / 2**0.5
    amplifier = MeasuredAmplifier(wanted, compressed(wanted), drive_db=20 * np.log10(2))
    mean_gain = np.vdot(wanted, compressed(wanted)) / np.vdot(wanted, wanted)
    probe = np.linspace(0.2, 1.2, 6) * 1j
    output = amplifier(torch.from_numpy(probe), torch.zeros(0), 1)
    np.testing.assert_allclose(output, compressed(2 * probe) / 2 / mean_gain, rtol=0.01)


def delayed(samples, delay):
    turns = np.fft.fftfreq(len(samples)) * delay
    return np.fft.ifft(np.fft.fft(samples) * np.exp(-2j * np.pi * turns))


def assert_is_the_amplifier(amplifier):
    probe, nothing = torch.linspace(0.3, 1.8, 6) * (1 + 0j), torch.zeros(0)
    expected = MeasuredAmplifier(DRIVE, compressed(DRIVE))(probe, nothing, 1)
    np.testing.assert_allclose(amplifier(probe, nothing, 1), expected, rtol=0.01)
    assert amplifier.residual_db < -45


@pytest.mark.parametrize(
    ("output", "lag"),
    [
        (np.pad(compressed(DRIVE), (1500, 9)), 1500),
        (compressed(DRIVE)[5:], -5),
        (delayed(compressed(DRIVE), 37.3), 37.3),
        (compressed(delayed(DRIVE, -0.4)), -0.4),
    ],
)
def test_the_lag_is_found_and_taken_out(output, lag):
    amplifier = MeasuredAmplifier(DRIVE, output)
    assert amplifier.describe()["lag"] == pytest.approx(lag, abs=0.005)
    assert_is_the_amplifier(amplifier)


def table(path, header, order=(0, 1, 2, 3)):
    output = compressed(DRIVE)
    rows = np.c_[DRIVE.real, DRIVE.imag, output.real, output.imag, np.arange(len(DRIVE))]
    np.savetxt(path, rows[:, order], delimiter=",", header=header)
    return path


@pytest.mark.parametrize(
    ("header", "order", "columns"),
    [
        ("I_in,Q_in,I_out,Q_out", (0, 1, 2, 3), None),
        ("time,Qout,Iout,Input real,Input imag", (4, 3, 2, 0, 1), None),
        ("", (2, 3, 0, 1), [3, 4, 1, 2]),
    ],
)
def test_one_table_holds_both_ends(header, order, columns, tmp_path):
    path = table(tmp_path / "both.csv", header, order)
    assert_is_the_amplifier(MeasuredAmplifier(path, columns=columns))


@pytest.mark.parametrize(
    ("arrays", "choice"),
    [
        ({"y": compressed(DRIVE), "x": DRIVE, "fs": 1e6}, {}),
        ({"pa": {"output": compressed(DRIVE), "input": np.c_[DRIVE.real, DRIVE.imag]}}, {}),
        ({"a": compressed(DRIVE), "b": DRIVE}, {"variable": "b,a"}),
        ({"both": np.c_[DRIVE, compressed(DRIVE)]}, {"columns": [1, 2]}),
    ],
)
def test_one_matlab_file_holds_both_ends(arrays, choice, tmp_path):
    scipy.io.savemat(path := tmp_path / "both.mat", arrays)
    assert_is_the_amplifier(MeasuredAmplifier(path, **choice))
    if choice:
        with pytest.raises(InputError, match=f"cannot tell the input.*{next(iter(choice))}="):
            MeasuredAmplifier(path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "cannot tell the input from the output"),
        ({"output": DRIVE}, r"such as columns=\[2,3\]"),
        ({"columns": [1, 2, 3]}, "columns: must name the input and then the output"),
        ({"columns": [1, 2, 4, 3]}, "output: a gain curve leaves"),
        ({"variable": "x", "columns": [1, 2, 3, 4]}, "variable: only a .mat file"),
        ({"input": DRIVE}, "output: must name a second recording"),
    ],
)
def test_advice_names_only_keys_that_exist(arguments, message, tmp_path):
    with pytest.raises(InputError, match=message) as error:
        MeasuredAmplifier(**{"input": table(tmp_path / "both.csv", "")} | arguments)
    assert "--" not in str(error.value).replace(str(tmp_path), "")
