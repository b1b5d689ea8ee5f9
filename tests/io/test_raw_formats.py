import numpy as np
import pytest

from afdm_torch.core.errors import InputError
from afdm_torch.io.formats.containers import RAW_ENCODINGS, open_recording
from afdm_torch.io.formats.raw_formats import likelier_format
from afdm_torch.sdr.measurement import measure

RNG, TIME = np.random.default_rng(0), np.arange(4096)
NOISE = RNG.normal(size=(len(TIME), 2)) @ [1, 1j]
UNUSUAL = {
    "clipped": NOISE,
    "a tone at full scale": 0.98 * np.exp(0.7j * TIME),
    "bare qpsk": 0.8 * RNG.choice([-1, 1], (len(TIME), 2)) @ [1, 1j],
    "bpsk": 0.5 * np.sign(NOISE.real) + 0.02 * NOISE,
    "real": 0.1 * NOISE.real + 0j,
    "imaginary": 0.1j * NOISE.real,
    "mostly silent": 0.2 * NOISE * (TIME % 1500 < 100),
}


def written(samples, name, path):
    RAW_ENCODINGS[name].encode(samples.view(float)).tofile(path)
    return path


@pytest.mark.parametrize("level", [0.015, 0.2])
@pytest.mark.parametrize("name", RAW_ENCODINGS)
def test_the_true_format_is_named_under_every_other(name, level, tmp_path):
    path = written(level * NOISE, name, tmp_path / "samples")
    named = {stated: likelier_format(path, stated) for stated in RAW_ENCODINGS}
    assert named == dict.fromkeys(RAW_ENCODINGS, name) | {name: None}


@pytest.mark.parametrize("signal", UNUSUAL)
def test_an_unusual_signal_keeps_its_format(signal, tmp_path):
    for name in RAW_ENCODINGS:
        assert likelier_format(written(UNUSUAL[signal], name, tmp_path / "a"), name) is None, name


def test_the_samples_overrule_an_extension_but_not_the_user(tmp_path):
    path = written(0.02 * NOISE, "cs8", tmp_path / "signed.cu8")
    with pytest.raises(InputError, match="pass --format cs8, or --format cu8 to insist"):
        open_recording(path)
    (warning,) = measure(open_recording(path, "cu8")).warnings
    assert "look like cs8" in warning
    assert not measure(open_recording(path, "cs8")).warnings
