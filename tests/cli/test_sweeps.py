import csv
import shutil
import statistics
from pathlib import Path

import pytest
import yaml

import afdm_torch as a
from afdm_torch.cli.plot import compare, find_runs
from afdm_torch.evaluation.reports.figures import receiver_styles
from afdm_torch.learned.checkpoints import read_checkpoint

TRAIN = "trainer.max_steps=3 recipe.batch_size=4 recipe.validation_frames=4 trainer.logger=false"
EVAL = "snr_db=10 stop.max_frames=15"


def test_a_sweep_is_labelled_by_its_settings_and_its_seeds_make_one_curve(command):
    command(f"afdm-train -m {TRAIN} seed=1,2 recipe.learning_rate=0.1,0.02 output_dir=s")
    printed = command(f"afdm-eval {EVAL} receivers=[cascade,s] reference=cascade output_dir=a")
    _, fast, slow = a.Results.from_csv("a/results.csv").points
    assert [fast.label, slow.label] == [
        f"learned_cascade, recipe.learning_rate={rate}, 2 seeds" for rate in (0.1, 0.02)
    ]
    by_seed = a.Results.from_csv("a/seeds.csv")
    bers = [by_seed[f"s/{job}/best.ckpt", 10].ber for job in (0, 2)]
    assert bers[0] != bers[1]
    assert (fast.ber, fast.metrics["runs"]) == (pytest.approx(statistics.mean(bers)), 2)
    assert fast.metrics["ber_std"] == pytest.approx(statistics.stdev(bers))
    assert " ± " in printed
    assert r"\pm" in Path("a/results.tex").read_text()
    assert len(list(Path("a/tensorboard").glob("*2_seeds"))) == 2

    command(f"afdm-eval {EVAL} receivers=[s/*/best.ckpt] labels=[Fast,Slow] output_dir=b")
    assert [p.label for p in a.Results.from_csv("b/results.csv").points] == ["Fast", "Slow"]
    shutil.rmtree("s/2")
    command(f"afdm-eval {EVAL} receivers=[s] output_dir=c")
    first = a.Results.from_csv("c/results.csv").points[0]
    assert (first.receiver, first.label) == ("s/0/best.ckpt", fast.label.removesuffix(", 2 seeds"))
    assert "no checkpoint matches s/9*" in command("afdm-eval receivers=[s/9*]", fails=True)


def test_a_list_of_seeds_in_python_shares_its_search_for_the_target():
    link = a.Link()
    seeds = [a.Cascade(link.frame_format), a.WidelyLinearMMSE(link.frame_format)]
    stop = a.StopRule(max_frames=200)
    results = a.evaluate(link, {"both": seeds}, 5, stop=stop, find_target=0.05)
    assert results.receivers == ["both"]
    assert 8 < results.required_snr("both", 0.05)[0] < 11
    assert len(results.plot().axes[0].collections) > len(results.points)  # the bars, and a band
    with pytest.raises(a.InputError, match="reference: must be one receiver"):
        a.evaluate(link, {"both": seeds}, 5, reference="both")


def test_optuna_minimises_the_validation_loss(command):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    search = "hydra/sweeper=optuna hydra.sweeper.n_trials=3 hydra.sweeper.n_jobs=1"
    command(f"afdm-train -m {search} {TRAIN} recipe.learning_rate=interval(0.001,0.1) output_dir=s")
    best = [read_checkpoint(path).training for path in Path("s").rglob("best.ckpt")]
    winner = min(best, key=lambda one: one["best"]["loss"])
    found = yaml.safe_load(Path("s/optimization_results.yaml").read_text())
    assert len(best) == 3
    assert found["best_value"] == winner["best"]["loss"]
    rate = winner["settings"]["recipe"]["learning_rate"]
    assert found["best_params"] == {"recipe.learning_rate": rate}


@pytest.mark.parametrize(
    ("key", "values", "more"),
    [
        ("channel.max_doppler", [0.5, 2], "seed=1,2"),
        ("waveform.size", [32, 128], ""),
        ("impairments.rapp.backoff_db", [2, 6], "impairments=[rapp]"),
    ],
)
@pytest.mark.draws
def test_ber_against_any_key_as_a_curve_and_as_tables(command, key, values, more):
    command(
        f"afdm-eval -m {EVAL} receivers=[mmse] {key}={values[0]},{values[1]} {more} output_dir=s"
    )
    found = compare(find_runs([Path("s")]), key, "ber", None, None)
    (curve,) = found.curves
    assert list(curve.positions) == values
    assert curve.label.endswith("2 seeds") == ("seed" in more)
    assert ("N = 64" in found.caption) == (key != "waveform.size")
    for suffix in ("csv", "tex"):
        command(f"afdm-plot s --x {key} -o all.{suffix}")
    rows = list(csv.DictReader(Path("all.csv").read_text().splitlines()))
    assert [(float(row[key]), float(row["ber"])) for row in rows] == [
        (value, point.ber) for value, point in zip(values, curve.points, strict=True)
    ]
    assert f"& {values[0]} & {values[1]} " in Path("all.tex").read_text()


def test_a_warning_of_the_training_range_stays_with_the_results(command):
    line = "afdm-eval waveform=ofdm snr_db=[10,60] stop.max_frames=2 output_dir=a"
    command(line, "receivers=[learned_unfolded]")
    command(line, "receivers=[mmse]")
    results = a.Results.from_csv("a/results.csv")
    other = "trained on afdm with N = 64"
    assert [point.warning for point in results.points] == [
        *("", ""),
        *(other, f"{other}; trained from 5 to 40 dB"),
    ]
    assert f"outside its training range: {other}" in Path("a/results.tex").read_text()


def test_a_receiver_looks_the_same_in_every_figure_and_the_figure_states_its_link():
    link = a.Link(modulation="16qam", impairments=[a.Sometimes(a.PhaseNoise(), 0.5)])

    def looks(*names):
        receivers = {name: a.MMSE(link.frame_format) for name in names}
        axes = a.evaluate(link, receivers, 10, stop=a.StopRule(max_frames=2)).plot().axes[0]
        assert axes.get_title().replace("\n", " ") == (
            "AFDM, N = 64, 16-QAM, 4 Rayleigh paths, delay ≤ 2, Doppler ≤ 2, IQI 1 dB 3°, "
            "phase noise, channel known"
        )
        drawn = [(one.get_color(), one.get_marker()) for one in axes.lines[::2]]
        return dict(zip(names, drawn, strict=True))

    first, second = looks("ideal", "cascade", "mine"), looks("mine", "vamp", "cascade")
    assert (first["cascade"], first["mine"]) == (second["cascade"], second["mine"])
    assert len({colour for colour, _ in (first | second).values()}) == 4


def test_own_receivers_in_one_figure_differ_in_colour():
    for first in range(20):
        styles = receiver_styles([[f"mine {first + index}"] for index in range(8)])
        assert len({one["color"] for one in styles}) == 8
