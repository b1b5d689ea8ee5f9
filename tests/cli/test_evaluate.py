import csv
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from afdm_torch import Results

QUICK = "receivers=[cascade] snr_db=10 stop.max_frames=32 output_dir=out"
AFDM_EVAL = shutil.which("afdm-eval", path=Path(sys.executable).parent)


def counts(folder):
    return [
        (p.receiver, p.snr_db, p.frames, p.bit_errors)
        for p in Results.from_csv(f"{folder}/results.csv").points
    ]


@pytest.mark.draws
def test_a_run_writes_everything_under_its_folder(command):
    printed = command(
        "afdm-eval snr_db=7.5:5:12.5 stop.max_frames=64 seed=0 axis=ebn0", "output_dir=é (1)"
    )
    assert "image rejection: Tx 11.7 dB, Rx 11.7 dB" in printed
    assert "dB for BER 0.001" in printed
    (folder,) = Path().iterdir()
    assert {"results.csv", "ber.png", "ber.pdf", "config.yaml"} < {
        path.name for path in folder.iterdir()
    }
    rows = list(csv.DictReader((folder / "results.csv").read_text().splitlines()))
    columns = "receiver knows snr_db frames bits bit_errors ber ber_low ber_high"
    columns += " frame_errors status seconds"
    assert set(columns.split()) < set(rows[0])
    assert {row["receiver"]: row["knows"] for row in rows}["learned_unfolded"] == "channel"
    about = yaml.safe_load((folder / "config.yaml").read_text())["run"]
    assert about["link"]["waveform"]["c1"] == 7 / 128
    assert about["versions"]["torch"]
    events = EventAccumulator(str(folder / "tensorboard/4_cascade")).Reload()
    assert [event.step for event in events.Scalars(events.Tags()["scalars"][0])] == [750, 1250]


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("receivers=[cascde]", "did you mean cascade?"),
        ("receivers=[runs/none.ckpt]", "receivers: runs/none.ckpt: there is no checkpoint"),
        ("receivers=[mmse,mmse]", "receivers: mmse is listed twice"),
        ("receivers=[]", "receivers:"),
        ("receivers=[ml]", "receivers: ml: would search 2^128"),
        ("receivers=[vamp] receiver.vamp.iterations=0", "iterations:"),
        ("receiver.vmp.iterations=2", "receiver.vmp:"),
        ("waveform.size=-4", "waveform.size:"),
        ("waveform.size=1e9", "waveform.size:"),
        ("waveform.c1=nan", "waveform.c1:"),
        ("waveform=fbmc", "waveform: unknown value"),
        ("waveform.sise=3", "waveform.sise: no such key"),
        ("+snr=3", "snr: unknown value"),
        ("modulation=9psk", "modulation:"),
        ("channel.max_delay=64", "channel.max_delay:"),
        ("channel.delays=[0,1,2,70]", "channel.delays:"),
        ("iqi.rx.amplitude_db=3.0103", "iqi.rx.amplitude_db:"),
        ("iqi.tx.phase_deg=90", "iqi.tx.phase_deg:"),
        ("iqi.tx.phase_deg=nan", "iqi.tx.phase_deg:"),
        ("iqi.convention=other", "iqi.convention:"),
        ("impairments=[cfo] impairments.cfo.offset=inf", "impairments.cfo.offset:"),
        ("csi=pilot waveform.size=32", "csi: pilots and guards need all 32 symbols or more"),
        ("snr_db=nan", "snr_db:"),
        ("snr_db=5,10", "write snr_db=[5,10]"),
        ("snr_db=[5,", "cannot read the argument"),
        ("stop.max_frames=0", "stop.max_frames:"),
        ("reference=vamp", "reference: unknown value 'vamp'"),
        ("metrics=[evn]", "did you mean evm?"),
        ("metrics=[nowhere.mine]", "metrics: cannot import nowhere.mine"),
        ("metrics=evm,ser", "write metrics=[evm,ser]"),
        ("labels=[a,b]", "labels: must list one label for each of cascade"),
        ("find_target=0.01", "find_target: must be true or false"),
        ("figure_size=poster", "figure_size:"),
        ("papr=true papr_oversampling=0", "papr_oversampling:"),
        ("seed=1.5", "seed:"),
        ("device=abacus", "device:"),
        ("engine=spark", "engine:"),
        ("--config-dir nowhere", "--config-dir:"),
    ],
)
def test_a_wrong_value_gives_one_message_before_any_work(command, argument, message):
    complaint = command(f"afdm-eval {QUICK} {argument}", fails=True)
    assert message in complaint
    assert complaint.count("\n") == 1
    assert not list(Path().iterdir())


def test_names_as_people_type_them_and_receivers_made_in_the_config(command):
    command(
        "afdm-eval waveform=OFDM modulation=16-QAM channel=AWGN receivers=[WL-MMSE,once] "
        "receiver.once.base=vamp receiver.once.iterations=1 "
        "snr_db=10 stop.max_frames=32 output_dir=out"
    )
    linear, once = counts("out")
    assert (linear[0], once[0]) == ("WL-MMSE", "once")
    assert linear[3] == once[3] > 0


def test_a_run_with_untrained_and_calibrated_receivers_resumes(command):
    line = f"afdm-eval {QUICK} receivers=[fresh,fir_cascade] waveform.size=32"
    line += " receiver.fresh._target_=afdm_torch.LearnedResNet"
    command(line)
    command(line, "snr_db=12")
    assert len(counts("out")) == 4


def test_default_receivers_that_cannot_serve_are_left_out(command):
    printed = command("afdm-eval modulation=8psk snr_db=10 stop.max_frames=16 output_dir=out")
    assert "left out learned_unfolded" in printed
    assert len(counts("out")) == 5


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n")],
)
def test_users_yaml_in_any_encoding_with_a_matlab_range(command, encoding, newline):
    files = {
        "experiment/mine": "---\n# 3°\nmodulation: QPSK\nsnr_db: 5:5:15 # dB\nreceivers: [quick]\n",
        "receiver/quick": "_target_: afdm_torch.Cascade\n"
        "detector: {_target_: afdm_torch.MRCDetector, iterations: 2}\n",
    }
    for name, text in files.items():
        path = Path(f"conf/{name}.yaml")
        path.parent.mkdir(parents=True)
        path.write_text(text, encoding=encoding, newline=newline)
    command("afdm-eval --config-dir conf experiment=mine stop.max_frames=8 output_dir=out")
    assert [row[:2] for row in counts("out")] == [("quick", 5), ("quick", 10), ("quick", 15)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"data: 3\xb0", "line 1, is not UTF-8"),
        (b"a: [1\nb: 2", "not valid YAML"),
        (b"- 1", "key: value"),
    ],
)
def test_unreadable_yaml_names_the_file(command, content, message):
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_bytes(content)
    complaint = command("afdm-eval --config-dir conf experiment=mine", fails=True)
    assert "mine.yaml" in complaint
    assert message in complaint


@pytest.mark.draws
def test_a_sweep_gives_each_job_a_folder_and_one_figure(command):
    from afdm_torch.cli.plot import compare, find_runs

    command(f"afdm-eval --multirun {QUICK} waveform=afdm,OTFS iqi.tx.amplitude_db=0,2")
    command("afdm-plot out --x iqi.tx.amplitude_db -o figures/sweep.pdf")
    assert Path("figures/sweep.pdf").read_bytes().startswith(b"%PDF")
    figure = compare(find_runs([Path("out")]), "iqi.tx.amplitude_db", "ber", None, None).figure()
    assert [text.get_text().split("), ")[1] for text in figure.legends[0].get_texts()] == [
        "waveform=afdm, 10 dB",
        "waveform=otfs, 10 dB",
    ]
    line = figure.axes[0].lines[0]
    assert list(line.get_xdata()) == [0, 2]
    assert list(line.get_ydata()) == [counts(f"out/{job}")[0][3] / (32 * 128) for job in (0, 1)]
    assert "did you mean" in command("afdm-plot out --x iqi.tx.amplitude", fails=True)
    assert "no results.csv" in command("afdm-plot figures", fails=True)


@pytest.mark.draws
def test_a_sweep_that_ties_two_keys_draws_curves(command):
    from afdm_torch.cli.plot import compare, find_runs

    tie = "iqi.tx.amplitude_db=${iqi.rx.amplitude_db}"
    command(f"afdm-eval --multirun {QUICK} iqi.rx.amplitude_db=0,2 {tie}")
    figure = compare(find_runs([Path("out")]), "iqi.rx.amplitude_db", "ber", None, None).figure()
    assert len(figure.legends[0].get_texts()) == 1
    assert list(figure.axes[0].lines[0].get_xdata()) == [0, 2]
    assert figure.axes[0].get_xlabel() == "iqi.rx.amplitude_db = iqi.tx.amplitude_db"


@pytest.mark.draws
def test_a_checkpoint_as_the_reference_with_a_metric_of_ones_own(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    shutil.copy(Path(__file__).parents[1] / "fixtures/training_v1/best.ckpt", "é.ckpt")
    Path("own_metric.py").write_text("def ones(found, frames, _): return frames.bits.sum(-1)")
    line = f"afdm-eval {QUICK} receivers=[cascade,é.ckpt] snr_db=[10,15] reference=é.ckpt"
    printed = command(line, "metrics=own_metric.ones", "target=0.02", "papr=true")
    assert "dB gained on learned_unfolded" in printed
    assert max(map(len, printed.splitlines())) <= 80
    assert r"learned\_unfolded" in Path("out/results.tex").read_text()
    assert {"ratio.pdf", "ones.pdf", "papr.pdf"} < {path.name for path in Path("out").iterdir()}
    results = Results.from_csv("out/results.csv")
    own, other = results["cascade", 10], results["é.ckpt", 10]
    assert own.ratio == own.bit_errors / other.bit_errors
    assert own.metrics == {"ones": pytest.approx(64, abs=4)}
    command("afdm-plot out --metric ratio --size column --receivers cascade learned_unfolded")
    assert "choose from" in command("afdm-plot out --metric evm_db", fails=True)
    assert "| Liu et al. (2025) |" in command(line, "labels=[Liu et al. (2025),Ours]")


def test_the_submitit_launcher_gives_the_counts_of_a_plain_run(command):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    command(f"afdm-eval {QUICK} seed=2 output_dir=plain")
    command(f"afdm-eval --multirun hydra/launcher=submitit_local {QUICK} seed=1,2")
    assert counts("out/0") != counts("out/1") == counts("plain")


@pytest.mark.parametrize("stop_signal", [signal.SIGTERM, signal.SIGKILL], ids=lambda s: s.name)
def test_a_killed_run_resumes_to_the_unbroken_counts(command, stop_signal):
    def frames_saved():
        state = Path("out/state.json")
        return (
            json.loads(state.read_text())["points"][0]["whole"]["frames"] if state.exists() else 0
        )

    line = "receivers=[cascade] snr_db=10 stop.precision=0"
    arguments = [AFDM_EVAL, *line.split(), "stop.max_frames=1e9", "output_dir=out", "workers=1"]
    with subprocess.Popen(
        arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            deadline = time.monotonic() + 120
            while not frames_saved() and process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.02)
            process.send_signal(stop_signal)
            assert "Traceback" not in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert frames_saved()
    line += f" stop.max_frames={frames_saved() + 2500}"
    command(f"afdm-eval {line} output_dir=out")
    command(f"afdm-eval {line} output_dir=unbroken")
    assert counts("out") == counts("unbroken")
