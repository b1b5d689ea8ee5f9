import errno
import gc
import os
from dataclasses import replace

import pytest
import torch

from afdm_torch import (
    MMSE,
    AWGNChannel,
    Cascade,
    Ideal,
    InputError,
    LearnedCascade,
    Link,
    Radios,
    Results,
    StopRule,
    WidelyLinearMMSE,
    evaluate,
)
from afdm_torch.core.storage import exclusive_folder
from afdm_torch.evaluation import engines, monte_carlo
from afdm_torch.link.source import Simulation

LINK = Link()
RECEIVERS = {"cascade": Cascade(LINK.frame_format), "ideal": Ideal(LINK.frame_format)}
STOP = StopRule(min_frames=0, max_frames=6500, precision=0.08)


def counts(results):
    return {(p.receiver, p.snr_db): replace(p, seconds=0) for p in results.points}


def run(receivers=RECEIVERS, snr_db=(10, 20), link=LINK, stop=STOP, **settings):
    return evaluate(link, receivers, snr_db, stop=stop, **settings)


@pytest.fixture(scope="module")
def unbroken():
    return counts(run())


def test_points_end_on_precision_or_at_the_cap(unbroken):
    precise, capped = unbroken["cascade", 10], unbroken["cascade", 20]
    assert (precise.status, capped.status, capped.frames) == ("converged", "capped", 6500)
    assert precise.frames < 6500
    assert precise.ber_high - precise.ber_low <= 2 * 0.08 * precise.ber


def test_neither_workers_nor_company_change_a_count(unbroken):
    assert counts(run(workers=3)) == unbroken
    alone = run({"other": WidelyLinearMMSE(LINK.frame_format), "ideal": RECEIVERS["ideal"]}, 20)
    assert counts(alone)["ideal", 20] == unbroken["ideal", 20]
    assert counts(run(seed=1)) != unbroken


@pytest.mark.parametrize(
    ("frame_taps", "asked", "workers"),
    [(192, None, 8), (2**19, None, 8), (2**20, None, 4), (2**23, None, 1), (2**23, 3, 3)],
)
def test_large_frames_get_fewer_workers_unless_more_are_asked_for(
    frame_taps, asked, workers, monkeypatch
):
    threads = torch.get_num_threads()
    monkeypatch.setattr(torch, "get_num_threads", lambda: 8)
    with engines.thread_engine(None, asked, frame_taps) as engine:
        assert engine.window == workers + (workers > 1)
    torch.set_num_threads(threads)


def test_ideal_is_mmse_on_the_same_frames_through_flawless_radios(unbroken):
    flawless = run({"ideal": MMSE(LINK.frame_format)}, 20, Link(radios=Radios()))
    assert flawless.points[0].bit_errors == unbroken["ideal", 20].bit_errors


def test_a_finished_run_extends_to_the_unbroken_counts(tmp_path, unbroken):
    run({"ideal": RECEIVERS["ideal"]}, 20, stop=replace(STOP, max_frames=1500), output_dir=tmp_path)
    run(snr_db=20, output_dir=tmp_path)
    assert counts(run(snr_db=10, output_dir=tmp_path)) == unbroken
    assert counts(Results.from_csv(tmp_path / "results.csv")) == unbroken


@pytest.mark.parametrize("calls", [1, 3, 5])
def test_an_interrupted_run_resumes_without_repeating_work(tmp_path, monkeypatch, unbroken, calls):
    count, jobs = monte_carlo.Counter.__call__, []

    def interrupted(counter, job):
        jobs.append(job)
        if len(jobs) == calls:
            raise KeyboardInterrupt
        return count(counter, job)

    monkeypatch.setattr(monte_carlo.Counter, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(output_dir=tmp_path)
    partial = Results.from_csv(tmp_path / "results.csv")["cascade", 20]
    assert (partial.status, partial.ber is None) in (("skipped", True), ("unfinished", False))
    assert counts(run(output_dir=tmp_path)) == unbroken
    assert len(jobs) == len({(job.snr_db, job.index) for job in jobs}) + 1


def test_a_different_run_in_the_same_folder_is_refused(tmp_path):
    stop, learned = StopRule(max_frames=16), LearnedCascade(LINK.frame_format)
    run({"mine": learned}, stop=stop, output_dir=tmp_path)
    before = (tmp_path / "state.json").read_bytes()
    with pytest.raises(InputError, match="seed was 0, is 1"):
        run({"mine": learned}, stop=stop, output_dir=tmp_path, seed=1)
    with pytest.raises(InputError, match=r"iqi\.tx\.amplitude_db was 1"):
        run({"mine": learned}, link=Link(radios=Radios()), stop=stop, output_dir=tmp_path)
    with exclusive_folder(tmp_path), pytest.raises(InputError, match="another process"):
        run({"mine": learned}, stop=stop, output_dir=tmp_path)
    learned.mismatch.data += 0.1
    with pytest.raises(InputError, match=r"mine\.weights was"):
        run({"mine": learned}, stop=stop, output_dir=tmp_path)
    assert (tmp_path / "state.json").read_bytes() == before


@pytest.mark.parametrize(
    ("text", "message"), [("{", "damaged"), ('{"format_version": 99}', "upgrade")]
)
def test_a_damaged_or_newer_state_is_refused_and_kept(tmp_path, text, message):
    (tmp_path / "state.json").write_text(text)
    with pytest.raises(InputError, match=message):
        run(output_dir=tmp_path)
    assert (tmp_path / "state.json").read_text() == text


def test_a_full_disk_leaves_the_last_state_whole(tmp_path, monkeypatch, unbroken):
    run(snr_db=10, output_dir=tmp_path)
    before = (tmp_path / "state.json").read_bytes()

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"No space left.*state\.json"):
            run(output_dir=tmp_path)
    assert (tmp_path / "state.json").read_bytes() == before
    assert counts(run(output_dir=tmp_path)) == unbroken


def test_a_clean_point_is_a_bound_and_a_skipped_one_is_no_zero():
    link = Link(channel=AWGNChannel())
    stop = StopRule(max_frames=2000, skip_after_no_errors=True)
    clean, skipped = run({"cascade": Cascade(link.frame_format)}, [30, 40], link, stop).points
    assert (clean.status, clean.frames, clean.ber_high > 0) == ("no_errors", 2000, True)
    assert (skipped.status, skipped.ber, skipped.ber_high) == ("skipped", None, None)


def test_memory_is_flat_over_a_long_sweep():
    held = []

    class Watcher(MMSE):
        def forward(self, observation):
            if len(observation.samples) > 1:
                held.append(
                    sum(type(item) is torch.Tensor for item in gc.get_objects())
                    if len(held) % 19 == 1
                    else 0
                )
            return super().forward(observation)

    run({"watcher": Watcher(LINK.frame_format)}, "0:10:30", stop=StopRule(0, 20480, 0))
    assert 0 < held[39] <= held[1]


@pytest.mark.parametrize(
    ("misbehave", "message"),
    [
        (lambda llrs, observation: llrs[..., 1:], "must return real LLRs"),
        (lambda llrs, observation: llrs * torch.nan, "NaN"),
        (lambda llrs, observation: (observation.samples.zero_(), llrs)[1], "in place"),
    ],
)
def test_a_receiver_that_breaks_the_contract_is_named(misbehave, message):
    class Broken(MMSE):
        def forward(self, observation):
            return misbehave(super().forward(observation), observation)

    with pytest.raises(InputError, match=f"broken .*{message}"):
        run({"broken": Broken(LINK.frame_format)})


def test_a_receiver_for_other_frames_is_refused():
    with pytest.raises(InputError, match="built for other frames"):
        run(link=Link(modulation="16qam"))


def test_the_probe_is_drawn_for_a_folder_only_and_once_for_all_receivers(tmp_path, monkeypatch):
    probe, drawn = Simulation.probe, []
    monkeypatch.setattr(Simulation, "probe", lambda source: drawn.append(source) or probe(source))
    settings = {"stop": StopRule(max_frames=1), "snr_db": 10, "metrics": "ser"}
    run(**settings)
    assert not drawn
    run(output_dir=tmp_path, **settings)
    assert len(drawn) == 3  # two tell whether the link's samples repeat
