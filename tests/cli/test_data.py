import csv
import sys

import numpy as np
import pytest

from afdm_torch.cli.entry import evaluate, export, train
from afdm_torch.learned.checkpoints import read_checkpoint
from tests.io.test_file import C1, N, dense_frames, save

LINK = "waveform=otfs waveform.size=16 modulation=16qam iqi=frequency_selective seed=5"
SHORT = "trainer.max_steps=2 trainer.val_check_interval=2 recipe.batch_size=4"


def run(command, line):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["afdm", *line.split()])
        # Figures take most of a short run, and have their own tests.
        patch.setattr("afdm_torch.cli.evaluate.Report.write", lambda *_: None)
        patch.setattr("afdm_torch.training.panels.Panels.on_validation_end", lambda *_: None)
        command()


def refusal(capsys, command, line):
    with pytest.raises(SystemExit, match="2"):
        run(command, line)
    return capsys.readouterr().err


def counts(line, folder):
    run(evaluate, f"{line} output_dir={folder}")
    with (folder / "results.csv").open(encoding="utf-8") as file:
        keys = ("receiver", "snr_db", "frames", "bit_errors")
        return [tuple(row[key] for key in keys) for row in csv.DictReader(file)]


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    run(export, f"{LINK} frames=20 snr_db=[10,20] calibration=true output_dir={folder}")
    return folder / "frames.npz"


def test_exported_frames_give_the_simulations_counts(exported, tmp_path):
    receivers = "receivers=[ideal,mmse,cascade,wl_mmse,fir_cascade]"
    simulated = counts(f"{LINK} {receivers} snr_db=[10,20] stop.max_frames=20", tmp_path / "a")
    assert len(simulated) == 10
    assert counts(f"data={exported} {receivers}", tmp_path / "b") == simulated


def test_an_export_is_never_overwritten(exported, capsys):
    before = exported.read_bytes()
    assert "exists" in refusal(capsys, export, f"frames=1 output_dir={exported.parent}")
    assert exported.read_bytes() == before


@pytest.mark.parametrize(
    ("command", "typed", "message"),
    [
        (evaluate, "modulation=qpsk", "modulation: is qpsk, but"),
        (evaluate, "waveform=afdm", "waveform: is afdm, but"),
        (evaluate, "waveform.size=64", "waveform.size: is 64, but"),
        (evaluate, "waveform.c1=0.1", "waveform.c1: is a setting of afdm"),
        (evaluate, "data_frames_in=columns", "data_frames_in: is columns, but"),
        (evaluate, "iqi=paper", "iqi: only sets up the simulation"),
        (evaluate, "channel.paths=2", "channel.paths: only sets up the simulation"),
        (evaluate, "snr_db=15 receivers=mmse", "at 10, 20 dB only"),
        (train, "recipe.snr_db=10", "recipe.snr_db: has no effect"),
        (train, "data_held_out=0", "data_held_out: a share of 0"),
        (export, "", "data: afdm-export simulates"),
    ],
)
def test_no_typed_key_is_ignored(exported, capsys, command, typed, message):
    assert message in refusal(capsys, command, f"data={exported} {typed}")


def test_the_config_supplies_what_the_file_lacks(tmp_path, capsys):
    fields, errors = dense_frames()
    path = save(tmp_path, fields | dict.fromkeys(["c1", "frame_size", "noise_variance"]), "v7")
    line = f"data={path} waveform.size={N} waveform.c1={C1}"
    assert "no field noise_variance" in refusal(capsys, evaluate, f"{line} snr_db=[5,10]")
    line += " snr_db=10"
    assert "field 'calibration'" in refusal(capsys, evaluate, f"{line} receivers=fir_cascade")
    ((_, _, frames, found),) = counts(f"{line} receivers=cascade", tmp_path / "run")
    assert (int(frames), int(found)) == (20, errors)


def test_a_config_files_settings_are_not_ignored(exported, tmp_path, capsys):
    (tmp_path / "experiment").mkdir()
    overlay = "# @package _global_\nmodulation: bpsk\nchannel: {paths: 2}\n"
    (tmp_path / "experiment" / "mine.yaml").write_text(overlay)
    errors = refusal(capsys, evaluate, f"--config-dir {tmp_path} experiment=mine data={exported}")
    assert "replaces the config's channel" in errors
    assert "modulation: is bpsk, but" in errors


def test_a_constellation_of_ones_own_goes_through_a_file(tmp_path, capsys):
    (tmp_path / "modulation").mkdir()
    (tmp_path / "modulation" / "kite.yaml").write_text("points: [3, 1j, -1, -2j]")
    own, rest = f"--config-dir {tmp_path} modulation=kite", "receivers=cascade snr_db=10"
    run(export, f"{own} frames=20 snr_db=10 output_dir=.")
    simulated = counts(f"{own} {rest} stop.max_frames=20", tmp_path / "a")
    assert counts(f"data=frames.npz {rest}", tmp_path / "b") == simulated
    assert "states other points" in refusal(capsys, evaluate, "data=frames.npz modulation=qpsk")
    with np.load("frames.npz") as stored:
        save(tmp_path, {**stored, "modulation": None, "constellation_points": None})
    assert counts(f"{own} data=a.npz {rest}", tmp_path / "c") == simulated


def test_a_checkpoint_is_evaluated_on_frames_that_it_has_not_seen(tmp_path, capsys):
    run(export, f"{LINK} frames=40 snr_db=10 output_dir=.")
    run(train, f"data=frames.npz data_held_out=0.25 {SHORT} output_dir=run")
    assert read_checkpoint(tmp_path / "run" / "best.ckpt").arguments["memory"] == 2

    with np.load("frames.npz") as stored:
        save(tmp_path, {**stored, "ideal_samples": None, "simulation_seed": None}, "v7")
    rows = counts("data=a.mat receivers=[mmse,run/best.ckpt]", tmp_path / "same")
    assert [frames for _, _, frames, _ in rows] == ["10", "10"]
    assert "only the held-out frames" in capsys.readouterr().err
    line = "data=frames.npz init=run/best.ckpt data_held_out=0.5"
    assert "all but 0.25 of this file" in refusal(capsys, train, line)

    run(export, f"{LINK} frames=30 snr_db=10 format=mat output_dir=.")
    assert counts("data=frames.mat receivers=run/best.ckpt", tmp_path / "other")[0][2] == "30"
    assert "the same seed" in capsys.readouterr().err
