"""Counting, resuming and storing frames that come in sequences."""

import math

import numpy as np
import pytest
import torch

import afdm_torch as a
from afdm_torch.link.source import Simulation

pytestmark = pytest.mark.filterwarnings("ignore:.*times the errors that its LLRs predict")


def link_of(frames=4, code=None, **settings):
    return a.Link(radios=a.Radios.random(), code=code, sequence=a.Sequences(frames, **settings))


def run(link, frames, snr_db=12, **others):
    receivers = {"mmse": a.MMSE(link.frame_format), "own": a.PreambleCascade(link.frame_format)}
    stop = a.StopRule(max_frames=frames, precision=0)
    return a.evaluate(link, receivers, snr_db, stop=stop, progress=False, **others)


def test_the_counts_leave_out_preamble_and_warm_up_and_the_preamble_is_overhead():
    link = link_of(preamble=1, warm_up=2)
    results = run(link, 42, metrics=["throughput", "ser"])
    frames, point = Simulation(link).test_batch(0, 12, 0), results["mmse", 12]
    wrong = ((a.MMSE(link.frame_format)(frames.observation) > 0) != frames.bits)[:40].view(
        10, 4, -1
    )
    assert (point.frames, point.bits, point.bit_errors) == (20, 20 * 128, wrong[:, 2:].sum())
    assert point.bler == pytest.approx(wrong[:, 2:].any(-1).float().mean().item())
    assert point.metrics["throughput"] == pytest.approx((1 - point.bler) * 128 / 66 * 3 / 4)
    assert point.ebn0_db == pytest.approx(12 - 10 * math.log10(2 * 3 / 4))
    by_place = results.by_place["mmse", 12]["ber"]
    assert by_place[0] is None
    assert by_place[1:] == pytest.approx(wrong[:, 1:].float().mean((0, 2)).tolist())
    assert (point.knows, results["own", 12].knows) == ("channel", "channel, preamble, remembers")


def test_intervals_cover_the_truth_though_errors_come_in_sequences(monkeypatch):
    link = a.Link(channel=a.AWGNChannel(), radios=a.Radios.random(), sequence=a.Sequences(16))
    receivers = {"mmse": a.MMSE(link.frame_format), "rx": a.RxWidelyLinearMMSE(link.frame_format)}
    monkeypatch.setattr(Simulation, "batch_frames", lambda _: 16 * 24)
    settings = {"stop": a.StopRule(max_frames=16 * 24), "reference": "rx", "progress": False}
    points = [a.evaluate(link, receivers, 10, seed=x, **settings)["mmse", 10] for x in range(40)]
    for rate in ("ber", "bler", "ratio"):
        truth = np.mean([point.value(rate) for point in points])
        ends = [(p.value(f"{rate}_low"), p.value(f"{rate}_high") or math.inf) for p in points]
        assert sum(low <= truth <= high for low, high in ends) >= 35


def test_a_run_that_is_extended_equals_an_unbroken_one(tmp_path):
    link = link_of(preamble=1, code=a.LDPC())
    run(link, 16, 5, output_dir=tmp_path, reference="mmse")
    extended, whole = (
        run(link, 48, 5, output_dir=tmp_path, reference="mmse"),
        run(link, 48, 5, reference="mmse"),
    )
    for column in ("frames", "bit_errors", "ber_high", "bler_high", "ratio", "ratio_low"):
        assert extended["own", 5].value(column) == whole["own", 5].value(column)
    assert extended.by_place == whole.by_place
    with pytest.raises(a.InputError, match=r"sequence\.preamble was 1, is 2"):
        run(link_of(preamble=2, code=a.LDPC()), 48, 5, output_dir=tmp_path)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_file_gives_the_counts_of_its_link(tmp_path, suffix):
    link = link_of(preamble=1, warm_up=2)
    file = a.FrameFile(a.export_frames(link, tmp_path / f"a.{suffix}", 24, 12, progress=False))
    ours, theirs = run(file, 24)["own", 12], run(link, 24)["own", 12]
    for column in ("knows", "frames", "bit_errors", "ber_high", "ebn0_db"):
        assert ours.value(column) == theirs.value(column)


def test_a_files_sequences_may_differ_in_length_and_a_scripts_own_sequence_does_no_harm(tmp_path):
    fields = dict(np.load(a.export_frames(a.Link(), tmp_path / "a.npz", 6, 20, progress=False)))
    np.savez(tmp_path / "b.npz", **fields, sequence=[7, 7, 7, 2, 5, 5])
    file = a.FrameFile(tmp_path / "b.npz")
    receiver = a.FrontEndEM(file.frame_format, tracker=a.KalmanTracker())
    llrs, alone = file.detect(receiver), file.detect(a.FrontEndEM(file.frame_format))
    is_first = torch.isclose(llrs, alone, rtol=1e-2, atol=1e-2).all(-1)
    assert is_first.tolist() == [True, False, False, True, True, False]
    np.savez(tmp_path / "c.npz", **fields, sequence=np.ones(31))
    with pytest.warns(UserWarning, match="sequence.*it is not used"):
        assert a.FrameFile(tmp_path / "c.npz").probe().places is None
    np.savez(tmp_path / "d.npz", **fields, sequence=[0, 0, 1, 1, 2, 2], warm_up_frames=2)
    with pytest.raises(a.InputError, match="warm_up_frames must be a whole number below"):
        a.FrameFile(tmp_path / "d.npz")


def test_the_command_draws_the_places_and_wants_the_length_first(command, tmp_path):
    keys = "iqi=random receivers=[mmse,tracking_em] snr_db=15 stop.max_frames=8"
    command(f"afdm-eval {keys} sequence.frames=4 output_dir={tmp_path}/a")
    assert {path.name for path in tmp_path.glob("a/*_by_place.png")} == {
        f"{name}_by_place.png" for name in ("ber", "tx_image_rejection_db", "rx_image_rejection_db")
    }
    with pytest.raises(SystemExit):
        command(f"afdm-eval {keys} sequence.drift=4")


def test_a_payload_is_received_with_a_memory_and_each_copy_is_saved_as_a_sequence(tmp_path):
    class Noting(a.KalmanTracker):
        def predict(self, memory):
            sizes.append(len(memory.mean))
            return super().predict(memory)

    data, sizes = bytes(range(200)), []
    burst = a.Burst.draw(a.AFDM(256), "16qam", frames=4, payload=data)
    sent, noise = np.tile(burst.samples, 3), np.random.default_rng(0).normal
    heard = sent + 0.1 * sent.conj() + 0.02 * sent.std() * noise(size=(len(sent), 2)) @ [1, 1j]
    receiver = a.FrontEndEM(burst.frame_format, tracker=Noting())
    reception = a.receive_burst(burst, heard.astype(np.complex64), receiver=receiver)
    assert [payload.data for payload in reception.payloads] == [data]
    assert sizes[:3] == [len(reception.copies)] * 3
    assert a.FrameFile(reception.save_frames(tmp_path / "a.npz")).sequence == a.Sequences(4)
