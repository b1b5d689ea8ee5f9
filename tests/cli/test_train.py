from pathlib import Path

import pytest
import torch

from afdm_torch import Results
from afdm_torch.core.data_folders import CHECKPOINT_FOLDER
from afdm_torch.learned.checkpoints import read_checkpoint

ROOT = Path(__file__).parents[2]
QUICK = (
    "trainer.max_steps=2 recipe.batch_size=4 recipe.validation_frames=4 recipe.validation_snr_db=10"
)


def test_a_users_own_receiver_learns(command):
    own = f"--config-dir {ROOT / 'examples/own_receiver'}"
    command(
        f"afdm-train {own} model=my_receiver output_dir=runs/mine trainer.max_steps=100 "
        "recipe.learning_rate=0.02 recipe.validation_frames=16"
    )
    line = "afdm-eval receivers=[mmse,runs/mine/best.ckpt] snr_db=20 stop.max_frames=500"
    command(f"{line} {own} output_dir=runs/mine")
    results = Results.from_csv("runs/mine/results.csv")
    assert results["runs/mine/best.ckpt", 20].ber < results["mmse", 20].ber / 4
    assert "--config-dir" in command(line, fails=True)


@pytest.mark.parametrize(
    "choices",
    [
        "loss=symbol_mse optimizer=sgd scheduler=constant",
        "optimizer=adamw optimizer.weight_decay=0.1 scheduler=plateau scheduler.patience=0",
    ],
)
def test_losses_optimisers_and_schedules_are_groups(command, choices):
    line = f"afdm-train {QUICK} trainer.logger=false output_dir=out"
    command(f"{line} {choices}")
    command(f"{line} {choices} trainer.max_steps=3")
    assert read_checkpoint(Path("out/last.ckpt")).weights["mismatch"].abs().min() > 0
    assert "different run" in command(line, fails=True)


def test_callbacks_and_loggers_by_target(command):
    kind = "_target_:lightning.pytorch"
    command(
        f"afdm-train {QUICK} output_dir=out trainer.val_check_interval=1 trainer.max_steps=9",
        f"trainer.logger={{{kind}.loggers.CSVLogger,save_dir:out}}",
        f"trainer.callbacks=[{{{kind}.callbacks.EarlyStopping,monitor:val/loss,min_delta:9}}]",
    )
    assert "val_ber/10dB" in next(Path("out").rglob("metrics.csv")).read_text()
    assert read_checkpoint(Path("out/last.ckpt")).training["step"] == 4


def test_folders_and_the_search_path_are_as_hydra_has_them(command, monkeypatch):
    monkeypatch.setenv("HOME", str(Path("home").resolve()))
    line = f"afdm-train {QUICK} trainer.logger=false"
    command(f"{line} --multirun seed=1 output_dir=~/sweep")
    own = f"hydra.searchpath=[file://{ROOT / 'examples/own_receiver'}] model=my_receiver"
    command(f"{line} hydra.run.dir=mine {own}")
    assert sorted(map(str, Path().rglob("best.ckpt"))) == [
        "home/sweep/0/best.ckpt",
        "mine/best.ckpt",
    ]
    assert sorted(map(str, Path().iterdir())) == ["home", "mine"]


def test_one_overlay_serves_both_commands(command):
    overlay = "experiment=learned_predistorter"
    command(f"afdm-train {QUICK} {overlay} init=learned_predistorter output_dir=a")
    command(
        f"afdm-eval {overlay} receivers=[vamp,a/best.ckpt] snr_db=24 stop.max_frames=64",
        "output_dir=b",
    )
    unaware, designed = Results.from_csv("b/results.csv").points
    assert designed.ber < unaware.ber / 3


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("afdm-eval receiver=vamp", "did you mean receivers=vamp"),
        ("afdm-eval snr=10", "did you mean snr_db?"),
        ("afdm-eval size=32", "did you mean waveform.size?"),
        ("afdm-eval model=learned_blind", "is a key of afdm-train"),
        ("afdm-train max_steps=5", "did you mean trainer.max_steps?"),
        ("afdm-train snr=5", "did you mean recipe.snr_db?"),
        ("afdm-train trainer.callbacks=[early]", "trainer.callbacks: must be"),
    ],
)
def test_a_key_in_the_wrong_place_gets_a_hint(command, line, hint):
    assert hint in command(line, fails=True)


def test_fine_tuning_starts_from_the_checkpoint(command):
    command(
        f"afdm-train {QUICK} model=learned_unfolded init=learned_unfolded "
        "recipe.learning_rate=1e-6 output_dir=out"
    )
    start, tuned = (
        read_checkpoint(path).weights
        for path in (CHECKPOINT_FOLDER / "learned_unfolded_qpsk.ckpt", Path("out/last.ckpt"))
    )
    assert 0 < max((start[name] - tuned[name]).abs().max() for name in start) < 1e-5


def test_training_on_a_realistic_link(command):
    link = "waveform.size=256 csi=pilot channel=tdl iqi=frequency_selective"
    link += " impairments=[rapp,cfo,phase_noise,dc_offset]"
    command(f"afdm-train {QUICK} {link} output_dir=out")
    trained = read_checkpoint(Path("out/best.ckpt"))
    assert trained.arguments == {"memory": 2, "estimator": None}
    assert trained.weights["filters"].abs().min() > 0


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("model=nothing", "model: unknown value"),
        ("model.memry=2", "model.memry: no such key"),
        ("init=missing.ckpt", "init: there is no checkpoint"),
        ("init=learned_blind", "do not fit"),
        ("trainer.max_step=3", "trainer.max_step: no such key (did you mean max_steps?)"),
        ("trainer.maxsteps=3", "trainer.maxsteps: no such key (did you mean max_steps?)"),
        ("trainer.max_steps=-5", "trainer.max_steps:"),
        ("trainer.precision=bf16-true", "trainer.precision:"),
        ("trainer.accelerator=abacus", "trainer:"),
        ("recipe.learning_rate=nan", "recipe.learning_rate:"),
        ("recipe.batch_size=65536 waveform.size=4096", "recipe.batch_size:"),
    ],
)
def test_a_wrong_value_gives_one_message_before_any_work(command, argument, message):
    assert message in command(f"afdm-train {QUICK} output_dir=out {argument}", fails=True)
    assert not list(Path().iterdir())


def test_two_ranks_see_different_frames_keep_equal_weights_and_share_a_folder(command, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/spy.yaml").write_text("_target_: spy.Spy")
    Path("conf/spy.py").write_text("""
import torch
from afdm_torch import LearnedCascade

class Spy(LearnedCascade):
    def forward(self, observation):
        if self.training:
            with open(f"rank{torch.distributed.get_rank()}.txt", "a") as log:
                print(observation.samples[0, 0].item(), self.mismatch.tolist(), sep=";", file=log)
        return super().forward(observation)
""")
    command(
        f"afdm-train --multirun --config-dir conf {QUICK} model=spy "
        "trainer.devices=2 trainer.strategy=ddp trainer.max_steps=3 output_dir=out"
    )
    (frames, weights), (other_frames, other_weights) = (
        zip(
            *(line.split(";") for line in Path(f"rank{rank}.txt").read_text().splitlines()),
            strict=True,
        )
        for rank in (0, 1)
    )
    assert len({*frames, *other_frames}) == 6
    assert weights == other_weights
    assert len(set(weights)) == 3
    assert [path.as_posix() for path in sorted(Path().rglob("*.ckpt"))] == [
        "out/0/best.ckpt",
        "out/0/last.ckpt",
    ]
    assert len(list(Path("out/0/tensorboard").glob("events.*"))) == 1
    assert torch.load("out/0/last.ckpt", weights_only=True)["global_step"] == 3
