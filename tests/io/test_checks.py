"""A wrong convention is named, and hardware that a file does not describe draws no warning."""

import numpy as np
import pytest

import afdm_torch as at
from afdm_torch import FrameFile
from tests.io.test_file import PATHS, mixer, save
from tests.io.test_scripts import QAMMOD_16, script

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:AFDM loses full diversity")

N, FRAMES = 64, 40
TIME, DELAYS = np.arange(N), np.arange(4)
MIXERS = ["tx_mu", "tx_upsilon", "rx_mu", "rx_upsilon"]
HARDWARE = ["amplifier_gain", "phase", "carrier_offset", "dc", "converter_noise"]


def afdm(symbols, c1=7 / 128, c2=1e-4):
    chirp = np.exp(2j * np.pi * np.outer([c1, c2], TIME**2))
    return chirp[0] * np.fft.ifft(chirp[1] * symbols, norm="ortho")


def otfs(grid):
    return np.fft.ifft(grid, axis=1, norm="ortho").reshape(FRAMES, N)


def qpsk(bits):
    return ((1 - 2 * bits[:, ::2]) + 1j * (1 - 2 * bits[:, 1::2])) / 2**0.5


def frames(modulate=afdm, label=qpsk, time=lambda delay: TIME, width=2, alpha=0, snr_db=15):
    """A script's file, which says nothing of its mixers."""
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=(FRAMES, width * N))
    gains = rng.normal(size=(FRAMES, 4, 2)) @ [1, 1j] / 8**0.5
    doppler = rng.uniform(-2, 2, (FRAMES, 4))
    mu, upsilon = mixer(alpha, 20 * alpha)
    sent = modulate(label(bits))
    sent = mu * sent + upsilon * sent.conj()
    arrived = rng.normal(size=(FRAMES, N, 2)) @ [1, 1j] * 10 ** (-snr_db / 20) / 2**0.5
    for path in DELAYS:
        turn = np.exp(-2j * np.pi * doppler[:, [path]] * time(path) / N)
        arrived += gains[:, [path]] * turn * np.roll(sent, path, 1)
    fields = {"samples": mu * arrived + upsilon * arrived.conj(), "bits": bits, "snr_db": snr_db}
    return fields | dict(zip(PATHS, (gains, DELAYS, doppler), strict=True))


def qammod(bits):
    return QAMMOD_16[bits.reshape(FRAMES, N, 4) @ [8, 4, 2, 1]]


@pytest.mark.parametrize("alpha", [0, 0.2])
@pytest.mark.parametrize(
    ("sending", "changes", "named"),
    [
        ({"time": lambda delay: TIME - delay}, {}, r"the Doppler phase runs with n − delay, [^,]*"),
        ({"time": lambda delay: TIME + 8}, {}, r"the Doppler phase runs with n \+ 8, [^,]*"),
        ({"time": lambda delay: -TIME}, {}, "path_doppler has the other sign"),
        (
            {"time": lambda delay: delay - TIME},
            {},
            "path_doppler has the other sign and .*− delay.*",
        ),
        ({}, {"path_doppler": lambda values: values / N}, "path_doppler is multiplied by N"),
        ({}, {"path_delays": lambda values: values + 1}, "path_delays count from 1 [^,]*"),
        ({}, {"samples": np.conj}, "they are conjugated .*"),
        ({}, {"path_gains": np.conj}, "path_gains is conjugated .*"),
        ({}, {"samples": lambda values: values / 8}, r"they are divided by 0\.12\d"),
        ({"label": lambda bits: 2**0.5 * qpsk(bits)}, {}, r"the channel is multiplied by 1\.4\d"),
        ({"label": lambda bits: -qpsk(bits)}, {}, "the bits are inverted [^,]*"),
        (
            {"label": qammod, "width": 4},
            {"modulation": "16qam"},
            r"the bits .* qammod\(x, 16\) .*, and the channel is multiplied by 3\.\d+",
        ),
        ({"modulate": lambda x: afdm(x, c2=1 / (np.pi * N**2))}, {}, r"c2 ≈ 7\.[6-9]\d*e-05"),
        ({"modulate": lambda x: afdm(x, c1=5 / 128)}, {}, r"c1 = 5/\(2N\)"),
        (
            {"modulate": lambda x: afdm(x, 9 / 128, 2**0.5)},
            {},
            r"c1 = 9/\(2N\) and c2 ≈ 0\.41421\d*",
        ),
        ({"modulate": lambda x: np.fft.ifft(x, norm="ortho")}, {}, "waveform = ofdm"),
        (
            {"modulate": lambda x: otfs(x.reshape(-1, 4, 16))},
            {"waveform": "otfs"},
            "delay_bins = 16",
        ),
        (
            {"modulate": lambda x: otfs(x.reshape(-1, 8, 8).mT)},
            {"waveform": "otfs"},
            "the grid is sent with the Doppler index running fastest [^,]*",
        ),
    ],
)
def test_the_convention_that_fits_is_named(tmp_path, sending, changes, named, alpha):
    fields = frames(**sending, alpha=alpha)
    fields |= {name: new(fields[name]) if callable(new) else new for name, new in changes.items()}
    with pytest.warns(UserWarning, match=f"They fit if {named}$"):
        FrameFile(save(tmp_path, fields))


@pytest.mark.parametrize(
    ("name", "held", "named"),
    [
        ("samples", "received_symbols", "name them received_symbols"),
        ("channel", "effective_channel", "name it effective_channel"),
        ("channel", "transposed", "the channel's matrix is transposed"),
    ],
)
def test_a_field_in_the_wrong_domain_is_named(tmp_path, name, held, named):
    fields, _, others = script()
    others["transposed"] = others["channel"].mT
    with pytest.warns(UserWarning, match=named):
        FrameFile(save(tmp_path, fields | {name: others[held]}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"snr_db": 13}, r"residual is \+[23]\.\d dB .* no usual convention"),
        ({"snr_db": 7}, r"hold [23]\.\d dB less noise than is stated"),
        (
            {"bits": np.zeros((FRAMES, 2 * N)), "sent_symbols": 1},
            "no usual.*sent_symbols is not used",
        ),
        ({"path_gains": np.zeros(4)}, "the channel is zero"),
        ({"samples": np.zeros((FRAMES, N), complex)}, "no usual convention"),
        ({"rx_alpha": 0.3, "rx_theta_deg": 0}, "They fit if the IQ imbalance is not as stated$"),
    ],
)
def test_other_faults_get_a_warning(tmp_path, changes, message):
    with pytest.warns(UserWarning, match=message):
        FrameFile(save(tmp_path, frames(snr_db=10) | changes))


def test_a_large_carrier_offset_is_not_taken_for_a_scale(tmp_path):
    fields = frames()
    fields["samples"] *= np.exp(2j * np.pi * 0.25 * TIME / N)
    with pytest.warns(UserWarning, match="no usual convention.*the carrier offset"):
        FrameFile(save(tmp_path, fields))


@pytest.mark.parametrize("snr_db", [-10, 15, 60])
@pytest.mark.parametrize("alpha", [0, 0.26])
def test_unknown_imbalance_draws_no_warning(tmp_path, alpha, snr_db):
    FrameFile(save(tmp_path, frames(alpha=alpha, snr_db=snr_db)))


@pytest.mark.parametrize("count", [1, 16])
def test_cheap_radios_draw_no_warning_but_hide_no_mistake(tmp_path, count):
    parts = [at.RappAmplifier((3, 7), 2), at.CarrierOffset((-0.1, 0.1)), at.PhaseNoise(0.01)]
    radios = at.Radios(at.Mixer(1, 5), at.Mixer(1, 5))
    link = at.Link(at.AFDM(256), "16qam", radios=radios, impairments=[*parts, at.DCOffset(-20)])
    with np.load(at.export_frames(link, tmp_path / "b.npz", count, 32)) as stored:
        fields = {**stored, "simulation_seed": None}
    for removed in ([], MIXERS, HARDWARE, MIXERS + HARDWARE):
        FrameFile(save(tmp_path, fields | dict.fromkeys(removed)))
    with pytest.warns(UserWarning, match=r"They fit if c2 = 0\.0001$"):
        FrameFile(save(tmp_path, fields | dict.fromkeys(removed) | {"c2": 9e-5}))
