import json
from pathlib import Path

import numpy as np
import pytest

from afdm_torch import Burst, Results
from scripts.simulated_air import Air, write_cu8


@pytest.mark.draws
def test_the_loop_from_a_burst_to_a_trained_receiver(command, monkeypatch):
    # These figures take most of a short run, and have their own tests.
    monkeypatch.setattr("afdm_torch.cli.evaluate.Report.write", lambda *_: None)
    monkeypatch.setattr("afdm_torch.training.panels.Panels.on_validation_end", lambda *_: None)
    printed = command("afdm-transmit modulation=16qam frames=16 format=sc16 output_dir=tx")
    assert all(word in printed for word in ("1.5 MHz", "7.10 ms", "PAPR", "tx/burst.sc16"))
    air = Air(tx=(1.2, 6.0), rx=(0.8, -8.0), rate=2.4e6)
    write_cu8(air.record(Burst.load("tx"), 2), Path("my capture (1).bin"))
    receive = "afdm-receive burst=tx sample_rate=2.4e6 output_dir=rx"
    assert "pass format with" in command(receive, "recording=my capture (1).bin", fails=True)
    assert "2 whole copies, 32 frames" in command(
        receive, "recording=my capture (1).bin", "format=cu8"
    )
    report = json.loads(Path("rx/report.json").read_text())
    assert report["copies"][1]["offset_hz"] == pytest.approx(air.offset, abs=50)
    assert Path("rx/report.png").stat().st_size
    assert "never overwritten" in command(receive, "recording=tx/burst.sc16", fails=True)

    command(
        "afdm-train data=rx/frames.npz model=learned_front_end model.layers=8 "
        "trainer.max_steps=1 trainer.val_check_interval=1 recipe.batch_size=4 output_dir=tuned"
    )
    command("afdm-eval data=rx/frames.npz receivers=[mmse,tuned/best.ckpt] output_dir=results")
    plain, tuned = Results.from_csv("results/results.csv").points
    assert tuned.ber < 1e-3 < 1e-2 < plain.ber


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("afdm-transmit csi=perfect", "csi: must be pilot"),
        ("afdm-transmit iqi=none", "iqi: has no effect"),
        ("afdm-transmit oversampling=1", "oversampling: must be"),
        ("afdm-transmit format=cf23", "did you mean cf32"),
        ("afdm-transmit format=cs8 full_scale=2048", "full_scale: must be"),
        ("afdm-transmit format=sc16 full_scale=1", "full_scale: must be"),
        ("afdm-transmit waveform.size=32", "raise waveform.size"),
        ("afdm-transmit recording=a.cu8", "recording"),
        ("afdm-receive recording=a.cu8", "burst: is missing"),
        ("afdm-receive modulation=qpsk", "modulation: no such key;"),
        ("afdm-receive burst=. recording=a.cu8", "description.npz does not exist"),
    ],
)
def test_bad_input_is_named(line, message, command):
    assert message in command(line, fails=True)


def test_the_report_holds_the_faults_and_a_wrong_format_is_named(command):
    command("afdm-transmit frames=8 format=sc16 full_scale=2048 output_dir=tx")
    assert 1000 < np.fromfile("tx/burst.sc16", "<i2").max() < 2048
    heard = Air().record(burst := Burst.load("tx"))
    heard[(start := 3000 + 2 * burst.layout.frame_starts[3] + 100) :][:256] = 0
    np.rint(heard.view(float) * 128).astype("i1").tofile("capture.cu8")
    receive = "afdm-receive burst=tx recording=capture.cu8 output_dir=rx"
    assert "pass format=cs8" in command(receive, fails=True)
    assert command(receive, "format=cu8", fails=True).strip().endswith("like cs8, not cu8")
    assert "7 frames and 1 spoiled" in command(receive, "format=cs8")
    report = json.loads(Path("rx/report.json").read_text())
    assert report["warnings"][0].startswith("zero-filled buffer")
    (finding,) = report["findings"]
    assert (report["frames"], finding["cause"], finding["left_out"]) == (7, "zeros", 1)
    assert finding["first"] < start < finding["last"] < start + 532


def test_a_burst_is_never_overwritten(command):
    command("afdm-transmit frames=1 channel=awgn waveform=ofdm output_dir=tx")
    assert "never overwritten" in command("afdm-transmit format=cs8 output_dir=tx", fails=True)
    assert Burst.load("tx").frame_format.waveform.describe() == {"name": "ofdm", "size": 256}
