import io
import json
import re
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import yaml

from afdm_torch.cli.entry import iq
from tests.io.test_containers import read_all, recording_files, save_sigmf, save_tar
from tests.io.test_wav import chunk, wav
from tests.sdr.test_measurement import bpsk, distort, noise, pairs

ROOT = Path(__file__).parents[2]
RECORDINGS = ROOT.parent / "shared" / "data" / "recordings"
USRP = RECORDINGS / "usrp_wifi_radiated_6.5mbps.sc16"
RTL_SDR = RECORDINGS / "rtlsdr_adsb_modes1.cu8"
needs_recordings = pytest.mark.skipif(not RECORDINGS.is_dir(), reason="no real recordings here")
CLEAN = 0.1 * noise(np.random.default_rng(0), 2**16)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("radio.npy", distort(CLEAN, 0.8, -4) + (0.02 - 0.01j))


@pytest.fixture
def run(capsys, monkeypatch):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["afdm-iq", *map(str, arguments)])
        iq()
        return capsys.readouterr().out

    return run


@pytest.fixture
def report(run):
    return lambda *arguments: json.loads(
        run("measure", "--json", *arguments), parse_constant=pytest.fail
    )


@pytest.fixture
def refusal(run, capsys):
    def refusal(*arguments):
        with pytest.raises(SystemExit) as exit:
            run(*arguments)
        assert exit.value.code == 2
        return capsys.readouterr().err

    return refusal


def assert_recovered(found, gain_db, phase_deg):
    assert found["significant"] is True
    assert abs(found["gain_db"] - gain_db) < found["gain_uncertainty_db"] < 0.2
    assert abs(found["phase_deg"] - phase_deg) < found["phase_uncertainty_deg"] < 1.2


def test_text_json_config_and_plot_agree(run, report):
    found = report("radio.npy", "--config", "radios/iqi/mine.yaml", "--plot", "plots/a.png")
    assert_recovered(found, 0.8, -4)
    assert (found["dc_offset_i"], found["dc_offset_q"]) == pytest.approx((0.02, -0.01), abs=1e-3)
    assert found["dc_offset_dbc"] == pytest.approx(-13, abs=0.3)
    assert f"{found['image_rejection_db']:.1f} dB" in run("measure", "radio.npy")
    assert Path("plots/a.png").read_bytes().startswith(b"\x89PNG")
    measured = {"amplitude_db": found["gain_db"], "phase_deg": found["phase_deg"]}
    assert yaml.safe_load(Path("radios/iqi/mine.yaml").read_text()) == {
        "defaults": ["none", "_self_"],
        "convention": "datasheet",
        "rx": pytest.approx(measured, abs=1e-5),
    }


def test_every_verdict_is_strict_json_with_the_documented_keys(report):
    np.save("perfect.npy", np.tile([1, 1j, -1, -1j], 256))
    np.save("real.npy", CLEAN.real + 0j)
    manual = (ROOT / "docs/guides/recordings.md").read_text(encoding="utf-8")
    table = manual.split("### JSON")[1].split("\n#")[0]
    documented = set(re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^\|[^|]*", table))))
    for name, verdict in (("radio", "imbalance"), ("perfect", "none"), ("real", "improper")):
        found = report(f"{name}.npy")
        assert set(found) == documented
        assert (found["verdict"], found["significant"]) == (verdict, verdict == "imbalance")
        assert (found["image_rejection_db"] is None) == (verdict == "improper")


def test_an_improper_signal_is_neither_corrected_nor_made_a_config(run, refusal):
    np.save("bpsk.npy", bpsk(np.random.default_rng(1), 4096))
    assert "too improper to tell" in run("measure", "bpsk.npy")
    assert "too improper" in refusal("correct", "bpsk.npy", "out.npy")
    assert "too improper" in refusal("measure", "bpsk.npy", "--config", "out.yaml")
    assert not list(Path().glob("*out*"))


@pytest.mark.parametrize(
    "suffix", ["cu8", "cs8", "cu16", "sc16", "cf32", "wav", "mat", "sigmf-meta"]
)
def test_correct_restores_the_signal(run, report, suffix):
    output = Path(f"out.{suffix}")
    run("correct", "radio.npy", output, "--sample-rate", "1e6")
    found = report(output)
    assert (found["verdict"], found["clipped_fraction"]) == ("none", 0)
    restored = read_all(output)
    if suffix.endswith("8"):
        restored *= CLEAN.std() / restored.std()
    assert np.sqrt(np.mean(np.abs(restored - CLEAN) ** 2)) < 0.03 * CLEAN.std()


def test_a_correction_below_one_step_survives_rounding(run, report):
    weak = distort(2 * noise(np.random.default_rng(2), 2**18), 0.3, 2)
    np.rint(pairs(weak) + 127.5).astype("u1").tofile("weak.bin")
    assert report("weak.bin", "--format", "cu8")["significant"]
    run("correct", "weak.bin", "out.bin", "--format", "cu8")
    assert report("out.bin", "--format", "cu8")["image_rejection_db"] > 55


def test_a_full_scale_recording_is_scaled_rather_than_clipped(run, report):
    np.rint(pairs(distort(CLEAN, 1, 8)) * 700).clip(-128, 127).astype("i1").tofile("loud.cs8")
    assert "scaled by -" in run("correct", "loud.cs8", "out.cs8")
    found = report("out.cs8")
    assert (found["verdict"], found["clipped_fraction"]) == ("none", 0)


def test_a_good_radio_is_not_made_worse(run):
    np.save("short.npy", CLEAN[:500] + 1)
    assert "only the DC offset" in run("correct", "short.npy", "out.npy")
    np.testing.assert_allclose(np.load("out.npy"), CLEAN[:500] - CLEAN[:500].mean(), atol=1e-12)
    np.rint(pairs(CLEAN) * 100).astype("i1").tofile("good.cs8")
    assert "unchanged" in run("correct", "good.cs8", "out.cs8")
    assert Path("out.cs8").read_bytes() == Path("good.cs8").read_bytes()


def test_the_input_is_never_overwritten(refusal):
    save_sigmf(Path("pair"))
    Path("soft.npy").symlink_to("radio.npy")
    Path("here").symlink_to(".")
    for name in ("hard.npy", "plot.png", ".scratch.partial.npy"):
        Path(name).hardlink_to("radio.npy")
    Path("twin.sigmf-data").symlink_to("pair.sigmf-data")
    before = {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}
    outputs = ("radio.npy", "soft.npy", "hard.npy", "here/radio.npy", "scratch.npy")
    for arguments in [
        *(("radio.npy", output) for output in (*outputs, "missing/../radio.npy")),
        ("pair.sigmf-meta", "pair.sigmf-data"),
        ("pair.sigmf-meta", "twin.sigmf-meta"),
        ("pair.sigmf-data", "pair.sigmf-meta", "--format", "sc16"),
    ]:
        assert "overwrite the input" in refusal("correct", *arguments, "--overwrite")
    assert "overwrite the input" in refusal("measure", "radio.npy", "--plot", "plot.png")
    assert before == {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def test_another_recording_is_replaced_only_on_request(run, refusal):
    Path("out.npy").write_bytes(b"precious")
    assert "--overwrite" in refusal("correct", "radio.npy", "out.npy")
    assert Path("out.npy").read_bytes() == b"precious"
    run("correct", "radio.npy", "out.npy", "--overwrite")
    assert np.load("out.npy").shape == CLEAN.shape


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("measure radio.npy --format cu9", "did you mean cu8"),
        ("measure radio.npy --sample-rate nan", "--sample-rate"),
        ("measure radio.npy --variable x", "only a .mat file"),
        ("measure radio.npy --recording x", "only a .sigmf archive"),
        ("measure radio.npy --columns 1,2", "only a text file"),
        ("measure radio.npy --plot a.txt", "must end in .png"),
        ("measure radio.npy --config a.yml", "must end in .yaml"),
        ("correct radio.npy out.bin", "must end in"),
        ("correct radio.npy out.wav", "--sample-rate"),
        ("correct radio.npy radio.npy/out.npy", "not a writable folder"),
    ],
)
def test_bad_arguments_are_refused(refusal, command, message):
    assert message in refusal(*command.split())


def test_a_wrong_size_loses_nothing_and_is_reported(run, report):
    stored = pairs(np.load("radio.npy")) * 2**15
    Path("cut.wav").write_bytes(wav(chunk(b"data", stored.astype("<i2").tobytes(), 4096)))
    assert "Warning: The header gives a size of 4,096" in run("correct", "cut.wav", "out.npy")
    assert np.load("out.npy").shape == CLEAN.shape
    assert "a size of 4,096" in report("cut.wav")["warnings"][0]


def test_a_recording_and_columns_are_picked(report, refusal):
    skewed = np.load("radio.npy")
    files = recording_files("a", skewed, "cf64_le") | recording_files("b", CLEAN, "cf64_le")
    save_tar("two.sigmf", files)
    assert "(a, b); pass --recording" in refusal("measure", "two.sigmf")
    assert_recovered(report("two.sigmf", "--recording", "a"), 0.8, -4)
    np.savetxt("two.txt", np.hstack([pairs(CLEAN), pairs(skewed)])[:20000], "%.5f")
    assert "pass --columns" in refusal("measure", "two.txt")
    assert report("two.txt", "--columns", "3,4")["gain_db"] == pytest.approx(0.8, abs=0.2)


def test_a_terminal_shows_progress(run, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    run("correct", "radio.npy", "out.npy")
    assert re.search(r"(?s)measuring: +0%.*correcting: +0%", terminal.getvalue())


def test_memory_does_not_grow_with_the_file(run):
    peaks = []
    for repeats in (2, 24):
        np.tile(np.load("radio.npy").astype("c8"), repeats).tofile("long.cf32")
        tracemalloc.start()
        run("correct", "long.cf32", "out.cf32", "--overwrite")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@needs_recordings
def test_real_radios(run, report):
    found = report(USRP)
    assert found["significant"]
    assert found["image_rejection_db"] == pytest.approx(36.8, abs=0.1)
    run("correct", USRP, "out.sc16")
    assert report("out.sc16")["verdict"] == report(RTL_SDR)["verdict"] == "none"


@needs_recordings
@pytest.mark.parametrize(("gain_db", "phase_deg"), [(0.3, -1), (-1, 5), (4.6, 3)])
@pytest.mark.parametrize("path", [USRP, RTL_SDR], ids=["usrp", "rtl-sdr"])
def test_a_known_imbalance_on_a_real_signal_is_recovered(run, report, path, gain_db, phase_deg):
    run("correct", path, "balanced.npy")
    np.save("known.npy", distort(np.load("balanced.npy"), gain_db, phase_deg))
    assert_recovered(report("known.npy"), gain_db, phase_deg)


@needs_recordings
def test_real_sigmf_files_without_iq_samples(refusal):
    assert "real-valued" in refusal("measure", RECORDINGS / "test1.sigmf-meta")
    assert "metadata without samples" in refusal("measure", RECORDINGS / "example.sigmf-meta")
