"""Files of every version keep opening. Add fixtures for new versions; never redo these."""

import json
import shutil
from functools import partial
from pathlib import Path

import pytest
import torch

from afdm_torch import FrameFile, FrontEndGenie, LearnedCascade, Link, Results, load_receiver
from afdm_torch.cli.plot import find_runs
from afdm_torch.learned.checkpoints import read_checkpoint
from afdm_torch.link.source import Simulation
from afdm_torch.training import FramesDataModule, Recipe, train
from afdm_torch.training.validation import Scores
from tests.oracles import ber, frames_of

FIXTURES = Path(__file__).parent / "fixtures"
STORED = FIXTURES / "stored_4541692"
EVALUATION = "afdm-eval receivers=[cascade,vamp] snr_db=10 stop.precision=0"
TRAINING = (
    "afdm-train model=learned_unfolded model.layers=2 model.width=4 recipe.batch_size=8 "
    "recipe.learning_rate=0.05 recipe.validation_snr_db=10 recipe.validation_frames=64"
)
JOINT = (
    "afdm-train impairments=[learned_predistorter,rapp] modulation={name:qpsk,trainable:true} "
    "recipe.batch_size=8 recipe.validation_snr_db=10 recipe.validation_frames=8"
)


def test_version_1_results_and_config_open():
    (run,) = find_runs([FIXTURES / "evaluation_v1"])
    assert (run.settings["waveform"], run.settings["iqi.tx.amplitude_db"]) == ("afdm", 1.0)
    point = run.results["cascade", 10]
    assert (point.frames, point.ber) == (2100, point.bit_errors / point.bits)
    assert point.ber_low < 4.294e-2 < point.ber_high


def test_a_version_1_run_extends_with_the_frames_that_it_began_with(command):
    shutil.copytree(FIXTURES / "evaluation_v1", "old")
    for folder in ("old", "new"):
        command(f"{EVALUATION} stop.max_frames=2200 output_dir={folder}")
    old, new = (Results.from_csv(f"{folder}/results.csv").points for folder in ("old", "new"))
    # Another processor may round an LLR to the other side of zero.
    assert [p.bit_errors for p in old] == pytest.approx([p.bit_errors for p in new], abs=3)


def test_a_version_1_checkpoint_gives_the_validation_loss_that_it_recorded():
    path, source = FIXTURES / "training_v1/best.ckpt", Simulation(Link())
    data = FramesDataModule(source, Recipe(validation_frames=64, validation_snr_db=10))
    loss = Scores("old", load_receiver(path, source), source, data.validation_batches()).loss()
    assert loss == pytest.approx(read_checkpoint(path).training["best"]["loss"], rel=1e-3)


def test_a_version_1_training_run_resumes(command):
    shutil.copytree(FIXTURES / "training_v1", "old")
    assert "resuming at step 6" in command(f"{TRAINING} trainer.max_steps=8 output_dir=old")
    assert read_checkpoint(Path("old/last.ckpt")).training["step"] == 8


def test_version_2_files_open_and_go_on(command):
    shutil.copytree(FIXTURES / "training_v2", "joint")
    assert "resuming at step 2" in command(f"{JOINT} trainer.max_steps=3 output_dir=joint")
    shutil.copytree(FIXTURES / "evaluation_v2", "old")
    for folder in ("old", "new"):
        command(f"{EVALUATION} stop.max_frames=2200 output_dir={folder}")
    old, new = (Results.from_csv(f"{folder}/results.csv").points for folder in ("old", "new"))
    assert [p.bit_errors for p in old] == pytest.approx([p.bit_errors for p in new], abs=3)
    points = FrameFile(FIXTURES / "frames_v2.npz").frame_format.constellation.points()
    assert points.tolist() == pytest.approx([2**0.5 * point for point in (0.6, -0.6, 0.8j, -0.8j)])


@pytest.fixture
def stored(command):
    """What 4541692 stored, in the current folder, beside the configs that it was made with."""
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    shutil.copytree(FIXTURES.parents[1] / "examples/own_parts", "parts")


def test_a_run_with_nested_and_calibrated_receivers_extends(command, stored):
    line = (
        "afdm-eval --config-dir parts impairments=[rapp,dc_offset] snr_db=10 stop.precision=0 "
        "receivers=[cascade_mrc,fir_cascade,front_end_em,front_end_genie,training/best.ckpt] "
        "receiver.front_end_em.without=[filters] receiver.front_end_em.iterations=3 "
        "receiver.front_end_genie.iterations=3 stop.max_frames=48"
    )
    before = Results.from_csv("evaluation/results.csv").points
    command(f"{line} output_dir=evaluation")
    for old, new in zip(before, Results.from_csv("evaluation/results.csv").points, strict=True):
        assert (old.frames, new.frames) == (40, 48)
        assert old.bit_errors <= new.bit_errors < 2 * old.bit_errors


def test_training_runs_with_nested_parts_and_own_schedules_resume(command, stored, capsys):
    assert "resuming at step 2" in command(
        "afdm-train --config-dir parts model=compensated scheduler=plateau recipe.batch_size=8 "
        "recipe.validation_snr_db=10 recipe.validation_frames=8 trainer.max_steps=3 "
        "output_dir=training"
    )
    link, recipe = Link(), Recipe(batch_size=8, validation_snr_db=10, validation_frames=8)
    scheduler = partial(torch.optim.lr_scheduler.StepLR, step_size=1)
    receiver, trainer = LearnedCascade(link.frame_format), {"max_steps": 3}
    train(receiver, link, "step_lr", recipe=recipe, trainer=trainer, scheduler=scheduler)
    assert "resuming at step 2" in capsys.readouterr().out


def test_stored_frames_still_tell_a_genie_the_hardware():
    file = FrameFile(STORED / "frames.npz")
    frames = file.probe()
    assert frames.observation.hardware.dc.abs().flatten().tolist() == pytest.approx([0.1] * 4)
    llrs = FrontEndGenie(file.frame_format)(frames.observation)
    assert ((llrs > 0) != frames.bits).float().mean() < 0.02


def test_a_reception_is_reported_as_it_was(command, stored):
    burst = FIXTURES / "burst_v1"
    command(f"afdm-receive burst={burst} recording={burst}/burst.cs8 output_dir=again")
    old, new = (json.loads(Path(f"{x}/report.json").read_text()) for x in ("reception", "again"))
    assert old.keys() <= new.keys()
    for key, value in old["copies"][0].items():
        value = 40.5 if key == "snr_db" else value  # corrected: it left out the 8 bits' rounding
        assert new["copies"][0][key] == pytest.approx(value, abs=0.05), key
    old, new = (FrameFile(f"{x}/frames.npz").probe() for x in ("reception", "again"))
    torch.testing.assert_close(new.observation.samples, old.observation.samples, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["fir_cascade", "front_end_em"])
def test_a_stored_calibration_is_in_force(name):
    link = Link()
    receiver, frames = load_receiver(STORED / f"{name}.ckpt", link), frames_of(link, 16, 25)
    assert receiver.knowledge() == "channel, calibrated on these radios"
    assert ber(receiver, frames) < 2e-3


def test_counts_of_a_receiver_that_has_been_corrected_are_not_added_to(command):
    state = Path(shutil.copytree(FIXTURES / "evaluation_v1", "old"), "state.json")
    stored = json.loads(state.read_text().replace('"vamp"', '"blind_em"'))
    weights = stored["receivers"]["blind_em"]["weights"]
    old = {"class": "BlindEM", "knows": "channel", "arguments": {"iterations": 8}}
    stored["receivers"]["blind_em"] = old | {"weights": weights}
    state.write_text(json.dumps(stored))
    line = f"{EVALUATION} stop.max_frames=2100 output_dir=old"
    command(line.replace(",vamp", ""))
    assert "blind_em gives other LLRs" in command(line.replace("vamp", "blind_em"), fails=True)


def test_counts_from_below_the_range_of_front_end_em_are_not_added_to(command, stored):
    state = Path("evaluation/state.json")
    state.write_text(state.read_text().replace('"snr_db": 10.0', '"snr_db": 3.0'))
    assert "front_end_em gives other LLRs" in command(
        "afdm-eval impairments=[rapp,dc_offset] receivers=[front_end_em] snr_db=3 "
        "receiver.front_end_em.without=[filters] receiver.front_end_em.iterations=3 "
        "output_dir=evaluation",
        fails=True,
    )


def test_runs_of_the_third_release_go_on(command):
    shutil.copytree(FIXTURES / "stored_83cd2da", ".", dirs_exist_ok=True)
    before = Results.from_csv("evaluation/results.csv").points
    command(
        "afdm-eval code=ldpc receivers=[cascade,vamp,blind_em,learned_unfolded,front_end_em,"
        "front_end_genie,learned_robust] snr_db=6 stop.precision=0 stop.max_frames=26 "
        "output_dir=evaluation"
    )
    for old, new in zip(before, Results.from_csv("evaluation/results.csv").points, strict=True):
        is_extended = new.receiver != "vamp_turbo"
        assert (old.llr_calibration, new.llr_calibration is not None) == (None, is_extended)
        assert (old.frames, new.frames) == (24, 26 if is_extended else 24)
        assert new.bit_errors == pytest.approx(old.bit_errors, rel=0.5)
    assert "resuming at step 2" in command(
        "afdm-train model=learned_robust model.layers=3 model.width=4 recipe.batch_size=4 "
        "recipe.validation_snr_db=20 recipe.validation_frames=4 trainer.max_steps=3 "
        "output_dir=training"
    )
