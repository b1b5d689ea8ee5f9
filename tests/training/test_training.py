from datetime import timedelta
from functools import partial

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from afdm_torch import (
    AFDM,
    Cascade,
    InputError,
    LearnedCascade,
    LearnedUnfolded,
    Link,
    Radios,
    load_receiver,
)
from afdm_torch.learned.checkpoints import read_checkpoint
from afdm_torch.link.source import Simulation
from afdm_torch.training import (
    BitwiseCrossEntropy,
    FramesDataModule,
    ReceiverModule,
    Recipe,
    SymbolMSE,
    train,
)
from tests.oracles import ber, frames_of

LINK = Link()
SMALL = {"batch_size": 8, "validation_frames": 16, "validation_snr_db": 10}


def fit(folder, receiver=None, recipe=None, seed=0, **trainer):
    torch.manual_seed(0)
    receiver = receiver or LearnedUnfolded(LINK.frame_format, layers=2, width=4)
    settings = {"max_steps": 8, "val_check_interval": 3, "logger": False} | trainer
    train(
        receiver, LINK, folder, recipe=Recipe(**SMALL | (recipe or {})), seed=seed, trainer=settings
    )
    return read_checkpoint(folder / "last.ckpt")


class At(Callback):
    def __init__(self, step, action):
        self.step, self.action = step, action

    def on_train_batch_start(self, trainer, module, *_):
        if trainer.global_step == self.step:
            self.action(module)


def test_the_cascade_learns_the_radios_and_tensorboard_shows_it(tmp_path):
    recipe = Recipe(learning_rate=0.02, validation_frames=256, validation_snr_db=[10, 15])
    trainer = {"max_steps": 120, "val_check_interval": 100}
    best = train(LearnedCascade(LINK.frame_format), LINK, tmp_path, recipe=recipe, trainer=trainer)
    frames = frames_of(LINK, 4000, 15)
    assert ber(load_receiver(best, LINK), frames) < 1.05 * ber(Cascade(LINK.frame_format), frames)

    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    tags = events.Tags()
    assert {"train/loss", "train/ber", "val/loss", "val_ber_cascade/15dB", "best/val_ber"} < set(
        tags["scalars"]
    )
    assert set(tags["images"]) == {
        "ber_against_snr",
        "constellations",
        "imbalance_learned_against_true",
    }
    assert [event.step for event in events.Scalars("val_ber/15dB")] == [100, 120]
    learned, true = (
        events.Scalars(f"{kind}/rx_alpha")[-1].value for kind in ("imbalance", "imbalance_true")
    )
    assert (learned, true) == (pytest.approx(0.259, abs=0.04), pytest.approx(0.259, abs=1e-3))
    assert events.PluginTagToContent("hparams")


@pytest.mark.parametrize("trainer", [{}, {"accumulate_grad_batches": 2}])
def test_a_broken_run_resumes_to_the_same_weights(tmp_path, trainer):
    unbroken = fit(tmp_path / "whole", **trainer)
    with pytest.raises(MemoryError):
        fit(tmp_path / "broken", callbacks=[At(5, crash)], **trainer)
    assert 0 < read_checkpoint(tmp_path / "broken/last.ckpt").training["step"] < 5
    resumed = fit(tmp_path / "broken", **trainer)
    torch.testing.assert_close(resumed.weights, unbroken.weights, atol=0, rtol=0)
    assert resumed.training == unbroken.training


def test_a_finished_run_extends_and_workers_change_nothing(tmp_path):
    pinned = {"decay_steps": 8}
    fit(tmp_path / "parts", recipe=pinned, max_steps=4)
    whole = fit(tmp_path / "whole", recipe=pinned | {"workers": 2})
    torch.testing.assert_close(
        fit(tmp_path / "parts", recipe=pinned).weights, whole.weights, atol=0, rtol=0
    )


def test_another_run_in_the_same_folder_is_refused(tmp_path):
    fit(tmp_path, max_steps=1)
    before = (tmp_path / "best.ckpt").read_bytes()
    with pytest.raises(InputError, match="seed was 0, is 1"):
        fit(tmp_path, seed=1)
    (tmp_path / "last.ckpt").unlink()
    with pytest.raises(InputError, match="would be overwritten"):
        fit(tmp_path)
    assert (tmp_path / "best.ckpt").read_bytes() == before


def test_a_nan_stops_training_and_keeps_the_last_good_checkpoint(tmp_path):
    def poison(module):
        module.receiver.start[-1].bias.data.fill_(torch.nan)

    with pytest.raises(InputError, match="step 4: the loss is NaN"):
        fit(tmp_path, callbacks=[At(4, poison)])
    assert [
        read_checkpoint(tmp_path / name).training["step"] for name in ("best.ckpt", "last.ckpt")
    ] == [3, 3]


def test_best_keeps_the_lowest_validation_loss_and_not_the_latest(tmp_path):
    spoil = At(4, lambda module: module.receiver.mismatch.data.fill_(-0.5))
    last = fit(tmp_path, LearnedCascade(LINK.frame_format), callbacks=spoil)
    best = read_checkpoint(tmp_path / "best.ckpt")
    assert (best.training["step"], last.training["step"]) == (3, 8)
    assert best.training["best"] == last.training["best"]


def test_double_precision_trains_and_half_precision_is_refused(tmp_path):
    fit(tmp_path, precision="64-true", max_steps=1)
    assert next(load_receiver(tmp_path / "best.ckpt", LINK).parameters()).dtype == torch.float64
    for precision in ("bf16-true", "bf16-mixed", "16-mixed"):
        with pytest.raises(InputError, match=r"trainer\.precision"):
            fit(tmp_path / precision, precision=precision)


def test_no_frame_repeats_across_steps_ranks_validation_and_test():
    source = Simulation(Link(radios=Radios.random()))
    batches = [
        source.training_batch(0, step, rank, 64, (15, 15)) for step in range(3) for rank in range(2)
    ]
    batches += [source.validation_set(0, 64, [15.0])[15], source.test_batch(0, 15.0, 0)]
    bits = torch.cat([frames.bits for frames in (*batches, source.calibration_batch(0))])
    assert len(bits.unique(dim=0)) == len(bits)


def crash(_):
    raise MemoryError


def same_weights(first, second):
    torch.testing.assert_close(first.weights, second.weights, atol=0, rtol=0)


class Epochs(Callback):
    def __init__(self):
        self.ends = []

    def on_train_epoch_end(self, trainer, module):
        self.ends.append((trainer.current_epoch, trainer.global_step))


def test_more_epochs_or_a_crash_give_the_unbroken_runs_steps(tmp_path):
    run = partial(fit, recipe={"decay_steps": 9}, max_steps=-1)
    unbroken = run(tmp_path / "whole", max_epochs=3)
    assert unbroken.training["step"] == 9
    run(tmp_path / "parts", max_epochs=1)
    run(tmp_path / "parts", max_steps=4)
    epochs = Epochs()
    same_weights(run(tmp_path / "parts", max_epochs=3, callbacks=epochs), unbroken)
    assert epochs.ends == [(1, 6), (2, 9)]
    with pytest.raises(MemoryError):
        run(tmp_path / "broken", max_epochs=3, callbacks=At(4, crash))
    same_weights(run(tmp_path / "broken", max_epochs=3), unbroken)


@pytest.mark.parametrize(
    ("trainer", "steps"),
    [
        ({"limit_train_batches": 1.0}, 3),
        ({"limit_train_batches": 1}, 1),
        ({"limit_train_batches": 2, "val_check_interval": 1.0}, 2),
    ],
)
def test_1_point_0_is_the_whole_epoch(tmp_path, trainer, steps):
    assert fit(tmp_path, max_epochs=1, **trainer).training["step"] == steps
    with pytest.raises(InputError, match=r"trainer\.val_check_interval: cannot be a share"):
        fit(tmp_path, val_check_interval=0.5)


def test_a_run_goes_on_after_max_time_and_says_when_it_is_done(tmp_path, capsys):
    steps = [
        fit(tmp_path, max_time=timedelta(microseconds=1), max_steps=2).training["step"]
        for _ in range(3)
    ]
    assert steps == [1, 2, 2]
    assert "nothing to train" in capsys.readouterr().out


def test_early_stopping_counts_across_a_resume(tmp_path, capsys):
    def run(patience=3, **trainer):
        never_better = EarlyStopping("val/loss", min_delta=1e3, patience=patience)
        return fit(tmp_path, callbacks=never_better, **{"max_steps": 99} | trainer).training["step"]

    assert [run(max_steps=6), run(), run()] == [6, 12, 12]
    assert "ended by EarlyStopping at step 12" in capsys.readouterr().out
    assert run(patience=4) == 15


def test_model_checkpoint_writes_files_that_load(tmp_path):
    fit(tmp_path, callbacks=[ModelCheckpoint(monitor="val/ber", save_top_k=-1)])
    paths = sorted((tmp_path / "checkpoints").iterdir())
    assert [read_checkpoint(path).training["step"] for path in paths] == [3, 6, 8]
    assert isinstance(load_receiver(paths[0], LINK), LearnedUnfolded)


def test_a_loss_an_optimiser_and_a_schedule_of_ones_own(tmp_path):
    receiver = LearnedCascade(LINK.frame_format)
    chosen = {
        "loss": lambda detection, frames: receiver.mismatch.sum() + 0 * detection.llrs.sum(),
        "optimizer": partial(torch.optim.SGD, lr=0.01),
        "scheduler": partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5),
    }

    def run(steps, **changes):
        trainer = {"max_steps": steps, "gradient_clip_val": None, "logger": False}
        train(receiver, LINK, tmp_path, recipe=Recipe(**SMALL), trainer=trainer, **chosen | changes)

    run(2), run(3)
    assert receiver.mismatch.tolist() == pytest.approx([-0.0175] * 4)
    for key in chosen:
        with pytest.raises(InputError, match=rf"different run \({key}"):
            run(4, **{key: None})
    with pytest.raises(InputError, match="optimizer: must be a function"):
        run(4, optimizer=torch.optim.SGD(receiver.parameters()))


def test_the_shipped_losses_equal_their_formulas():
    frames = frames_of(LINK, 16, 10)
    detection = Cascade(LINK.frame_format).detect(frames.observation)
    wrong = torch.nn.functional.softplus(detection.llrs * (1 - 2.0 * frames.bits)).mean(-1)
    torch.testing.assert_close(BitwiseCrossEntropy()(detection, frames), wrong.mean())
    softened = 0.2 * ((1 + 10 * wrong).sqrt() - 1)
    torch.testing.assert_close(BitwiseCrossEntropy(knee=0.1)(detection, frames), softened.mean())
    error = detection.symbols - LINK.frame_format.symbols(frames.bits)
    torch.testing.assert_close(SymbolMSE()(detection, frames), error.abs().square().mean())


def test_a_subclass_trains_and_resumes_under_a_trainer_of_ones_own(tmp_path):
    class Mine(ReceiverModule):
        def training_step(self, batch, batch_idx):
            seen.append(batch.frames.observation.samples[0, 0].item())
            return super().training_step(batch, batch_idx)

    def run(epochs, **resume):
        recipe = Recipe(**SMALL, decay_steps=6)
        saver = ModelCheckpoint(tmp_path, save_last=True)
        trainer = Trainer(
            max_epochs=epochs, logger=False, callbacks=saver, enable_progress_bar=False
        )
        module = Mine(LearnedCascade(LINK.frame_format), LINK, recipe, name="mine")
        trainer.fit(module, FramesDataModule(LINK, recipe, epoch_batches=2), **resume)
        return trainer, saver.last_model_path

    seen = []
    trainer, last = run(3, ckpt_path=run(2)[1])
    assert len(set(seen)) == len(seen) == trainer.global_step == 6
    assert load_receiver(last, LINK, {"mine": LearnedCascade}).mismatch.abs().min() > 0
    (scores,) = trainer.validate(trainer.lightning_module, datamodule=trainer.datamodule)
    assert 0 < scores["val/ber"] < 0.2


def test_a_frozen_part_stays_in_evaluation_mode(tmp_path):
    receiver, modes = LearnedUnfolded(LINK.frame_format, 2, 4).eval(), []
    receiver.start.requires_grad_(False)
    watch = At(0, lambda _: modes.extend([receiver.training, receiver.start.training]))
    fit(tmp_path, receiver, max_steps=1, callbacks=watch)
    assert [*modes, receiver.training] == [True, False, False]


def test_other_links_take_turns_and_share_the_weights(tmp_path):
    shapes = []

    def loss(detection, frames):
        shapes.append(tuple(frames.observation.samples.shape))
        return detection.llrs.square().mean() * (shapes[-1][1] != 64)

    receiver, others = LearnedCascade(LINK.frame_format), [Link(AFDM(32)), Link(AFDM(128))]
    trainer = {"max_steps": 4, "logger": False}
    train(
        receiver,
        LINK,
        tmp_path,
        recipe=Recipe(**SMALL),
        trainer=trainer,
        loss=loss,
        other_links=others,
    )
    assert shapes == [(8, 64), (16, 32), (8, 64), (4, 128)]
    assert receiver.mismatch.abs().min() > 0
