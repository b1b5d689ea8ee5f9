"""A resumed run uses the settings that it records, or is refused."""

import math
import shutil
from functools import partial
from pathlib import Path

import pytest
import torch
from torch.optim import SGD
from torch.optim import lr_scheduler as schedules

from afdm_torch import InputError, LearnedCascade, Link
from afdm_torch.learned.checkpoints import read_checkpoint
from afdm_torch.training import BitwiseCrossEntropy, Recipe, train, warm_cosine

LINK = Link()
SMALL = {"batch_size": 4, "validation_frames": 4, "validation_snr_db": 10}
STEP = partial(schedules.StepLR, step_size=1)


def run(folder, steps, receiver=None, recipe=None, trainer=None, **choices):
    """Return the rate that the next step would have."""
    receiver = receiver or LearnedCascade(LINK.frame_format)
    trainer = {"max_steps": steps, "logger": False} | (trainer or {})
    train(
        receiver, LINK, folder, recipe=Recipe(**SMALL | (recipe or {})), trainer=trainer, **choices
    )
    return torch.load(folder / "last.ckpt")["optimizer_states"][0]["param_groups"][0]["lr"]


def decaying(gamma, optimizer, **others):
    return schedules.LambdaLR(optimizer, lambda step: gamma**step)


def power(detection, frames, exponent=2, weight=1):
    return (weight * detection.llrs.abs() ** exponent).mean()


def scaled(factor):
    def loss(detection, frames):
        return factor * power(detection, frames)

    return loss


@pytest.mark.parametrize(
    ("key", "first", "second", "message"),
    [
        ("scheduler", STEP, partial(STEP, gamma=0.9), "gamma was 0.1, is 0.9"),
        ("scheduler", STEP, partial(STEP, step_size=3), "step_size was 1, is 3"),
        ("scheduler", lambda x: STEP(x), lambda x: STEP(x, gamma=0.9), "gamma was 0.1, is 0.9"),
        ("scheduler", partial(decaying, 0.5), partial(decaying, 0.9), "gamma was 0.5, is 0.9"),
        ("scheduler", partial(decaying, 1), partial(decaying, 1, more=3), "more was None, is 3"),
        (
            "scheduler",
            lambda x: schedules.ReduceLROnPlateau(x),
            lambda x: schedules.ReduceLROnPlateau(x, min_lr=1e-4),
            "min_lrs",
        ),
        (
            "optimizer",
            lambda x: SGD([{"params": x, "lr": 0.1}]),
            lambda x: SGD([{"params": x, "lr": 0.2}]),
            "lr was 0.1, is 0.2",
        ),
        ("loss", power, partial(power, exponent=1), "exponent was 2, is 1"),
        ("loss", scaled(1), scaled(2), "factor was 1, is 2"),
        ("loss", lambda *x: power(*x, 1), lambda *x: power(*x, 3), "numbers"),
        ("loss", *(partial(power, weight=torch.tensor(k)) for k in (1, 2)), "weight was 1, is 2"),
        ("trainer", {}, {"gradient_clip_algorithm": "value"}, "clips_by_value"),
    ],
)
def test_a_changed_setting_is_refused_however_it_is_spelt(tmp_path, key, first, second, message):
    run(tmp_path, 2, **{key: first})
    with pytest.raises(InputError, match=f"different run .*{message}"):
        run(tmp_path, 4, **{key: second})
    run(tmp_path, 3, **{key: first})


def test_a_changed_function_of_the_step_is_refused(tmp_path):
    run(tmp_path, 2, scheduler=lambda x: decaying(0.5, x))
    with pytest.raises(InputError, match="shares"):
        run(tmp_path, 2, scheduler=lambda x: decaying(0.9, x))


def test_a_default_may_be_spelt_out_and_a_setting_may_equal_the_length(tmp_path):
    scheduler = partial(schedules.StepLR, step_size=4)
    run(tmp_path, 2, scheduler=scheduler)
    assert run(tmp_path, 4, scheduler=partial(scheduler, gamma=0.1)) == pytest.approx(3e-4)
    with pytest.raises(InputError, match="step_size was 4, is 2"):
        run(tmp_path, 5, scheduler=partial(scheduler, step_size=2))
    assert run(tmp_path, 8, scheduler=scheduler) == pytest.approx(3e-5)


@pytest.mark.parametrize(
    "schedule",
    [
        lambda steps: partial(schedules.CosineAnnealingLR, T_max=steps),
        lambda steps: lambda x: schedules.LinearLR(x, 1.0, 0.1, steps),
        lambda steps: partial(warm_cosine, total_steps=steps),
        lambda steps: partial(schedules.OneCycleLR, max_lr=0.01),
    ],
)
def test_a_schedule_that_follows_the_length_is_stretched(tmp_path, schedule):
    run(tmp_path / "parts", 4, scheduler=schedule(4))
    rates = [run(tmp_path / name, 7, scheduler=schedule(7)) for name in ("parts", "whole")]
    assert math.isclose(*rates, abs_tol=1e-12)


def test_an_earlier_releases_run_keeps_the_schedule_that_it_used(tmp_path):
    folder = tmp_path / "old"
    shutil.copytree(Path(__file__).parents[1] / "fixtures/stored_4541692/step_lr", folder)
    resume = partial(run, folder, 3, recipe={"batch_size": 8, "validation_frames": 8})
    with pytest.raises(InputError, match=r"gamma was 0\.1, is 0\.9"):
        resume(scheduler=partial(STEP, gamma=0.9))
    assert resume(scheduler=STEP) == pytest.approx(3e-6)


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_changed_code_in_the_receiver_is_refused(tmp_path, precision):
    class Mine(LearnedCascade):
        gain = 1.0

        def forward(self, observation):
            return self.gain * super().forward(observation)

    resume = partial(run, tmp_path, recipe={"learning_rate": 0.1}, trainer={"precision": precision})
    resume(2, Mine(LINK.frame_format))
    resume(3, Mine(LINK.frame_format))
    Mine.gain, changed = 0.9, Mine(LINK.frame_format)
    with pytest.raises(InputError, match="the stored weights give other LLRs"):
        resume(4, changed)
    assert not changed.mismatch.any()
    assert read_checkpoint(tmp_path / "last.ckpt").training["step"] == 3


@pytest.mark.parametrize(
    ("recipe", "choices"),
    [
        ({"knee": 0.1}, {"loss": power}),
        ({"snr_emphasis": 0.5}, {"loss": power}),
        ({"imbalance_weight": 0.5}, {"loss": power}),
        ({"learning_rate": 0.5}, {"optimizer": SGD}),
        ({"decay_steps": 5}, {"scheduler": STEP}),
    ],
)
def test_a_recipe_setting_that_nothing_takes_is_named(tmp_path, recipe, choices, recwarn):
    run(tmp_path / "used", 1, recipe=recipe)
    assert not [one for one in recwarn if "no effect" in str(one.message)]
    with pytest.warns(UserWarning, match=f"recipe.{next(iter(recipe))} has no effect"):
        run(tmp_path / "unused", 1, recipe=recipe, **choices)


def test_a_loss_may_count_its_calls(tmp_path):
    def loss(detection, frames):
        nonlocal calls
        calls += 1
        return power(detection, frames)

    calls = 0
    run(tmp_path, 1, loss=loss)
    run(tmp_path, 3, loss=loss)
    assert calls == 3


def test_emphasis_that_ends_below_the_frames_snrs_is_named(tmp_path):
    with pytest.warns(UserWarning, match="snr_emphasis has no effect: it ends at 15 dB"):
        run(tmp_path, 1, recipe={"snr_db": [20, 40]}, loss=BitwiseCrossEntropy(snr_emphasis=1))


def test_an_optimiser_that_was_built_beforehand_is_scheduled_once(tmp_path):
    receiver = LearnedCascade(LINK.frame_format)
    optimizer = SGD(receiver.parameters(), lr=0.01)
    scheduler = partial(schedules.LinearLR, start_factor=0.5, total_iters=10)
    resume = partial(run, tmp_path, optimizer=lambda _: optimizer, scheduler=scheduler)
    assert [resume(steps, receiver) for steps in (2, 4)] == pytest.approx([0.006, 0.007])
