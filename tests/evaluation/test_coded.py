import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

import afdm_torch as a
from afdm_torch import analysis
from afdm_torch.analysis.outage import information
from afdm_torch.link.source import Simulation
from tests.oracles import frames_of
from tests.parts.families import EXAMPLES, Hamming

FLAT = {"paths": 1, "max_delay": 0, "max_doppler": 0}


@given(frames=st.integers(1, 5), count=st.integers(1, 11), width=st.sampled_from([1, 2, 4]))
def test_an_interleaved_word_deals_its_symbols_to_the_frames_in_turn(frames, count, width):
    code, message = a.Interleaved(Hamming(), frames), torch.randint(2, (count, 8)).to(torch.uint8)
    bits = code.encode(message, 16, width)
    for first in range(0, count, frames):
        group = message[first : first + frames]
        symbols = Hamming().encode(group.flatten(), 16 * len(group), width).view(-1, width)
        for place in range(len(group)):
            assert torch.equal(bits[first + place], symbols[place :: len(group)].flatten())
    found = code.soft_decode(4.0 * bits - 2, width)
    assert torch.equal(found.message, message)
    assert torch.equal(found.llrs > 0, bits.bool())
    assert found.is_valid.tolist() == [True] * count


def test_an_interleaved_word_outlasts_a_lost_frame():
    code = a.Interleaved(a.LDPC(0.45), 4)  # 230 bits, which do not divide by 4
    message = torch.randint(2, (8, code.message_length(128))).to(torch.uint8)
    llrs = 8.0 * code.encode(message, 128, 2) - 4
    llrs[[1, 7]] = 0
    assert torch.equal(code.decode(llrs, 2), message)


def test_words_are_the_units_of_the_counts_and_the_throughput():
    link = a.Link(code=a.Interleaved(a.LDPC(0.75), 3))
    receiver, stop = a.Cascade(link.frame_format), a.StopRule(max_frames=200)
    results = a.evaluate(link, {"x": receiver}, 8, stop=stop, metrics="throughput", progress=False)
    frames = Simulation(link).test_batch(0, 8.0, 0)
    wrong = (link.code.decode(receiver(frames.observation), 2) != frames.message)[:198]
    lost, point = int(wrong.view(66, -1).any(-1).sum()), results["x", 8]
    assert 5 < lost < 60
    assert (point.frames, point.bit_errors, point.bler) == (198, wrong.sum(), lost / 66)
    assert (point.bler_low, point.bler_high) == pytest.approx(binomtest(lost, 66).proportion_ci())
    assert point.metrics["throughput"] == pytest.approx((1 - lost / 66) * 96 / (64 + 2))


def test_uncoded_throughput_counts_pilots_and_prefix():
    link = a.Link(a.AFDM(256), pilots=a.Pilots())
    receivers, stop = {"x": a.VAMP(link.frame_format)}, a.StopRule(max_frames=4)
    results = a.evaluate(link, receivers, [-5, 40], stop=stop, metrics="throughput", progress=False)
    found = [point.metrics["throughput"] for point in results.points]
    assert found == pytest.approx([0, 2 * (256 - 41) / 258])


@pytest.mark.parametrize("antennas", [a.Antennas(), a.Antennas(2, 3)])
def test_the_mutual_information_equals_the_dense_determinant(antennas):
    taps = frames_of(a.Link(a.AFDM(32), antennas=antennas).double(), 5, 10).observation.channel
    matrix, levels = taps.matrix(), [-12.0, 1.0, 1.1, 7.0]
    powers = torch.linalg.eigvalsh(matrix.mH @ matrix).clamp_min(0)
    expected = torch.stack([(math.exp(one) * powers).log1p().sum(-1) for one in levels], -1)
    torch.testing.assert_close(information(taps, levels), expected, rtol=1e-4, atol=1e-4)


def test_the_outage_of_flat_rayleigh_fading_has_its_closed_form():
    def outage(code):
        link = a.Link(a.AFDM(16), "16qam", a.DoublySelectiveChannel(**FLAT), code=code)
        return analysis.outage_probability(link, [15, 5], words=6000)

    needed = (2**2 - 1) / 10 ** torch.tensor([1.5, 0.5], dtype=torch.float64)
    torch.testing.assert_close(outage(Hamming()), 1 - (-needed).exp(), atol=0.015, rtol=0)
    gains = np.random.default_rng(0).exponential(size=(100_000, 2))
    expected = (np.log2(1 + 10**1.5 * gains).mean(-1) < 2).mean()
    assert outage(a.Interleaved(Hamming(), 2))[0].item() == pytest.approx(expected, abs=0.008)
    with pytest.raises(a.InputError, match="code=ldpc"):
        outage(None)


@pytest.mark.draws
def test_the_command_draws_the_outage_beside_the_block_error_rate(command, monkeypatch):
    drawn, plot = {}, a.Results.plot

    def noting(self, metric, **settings):
        drawn[metric] = list(settings["theory"])
        return plot(self, metric, **settings)

    monkeypatch.setattr(a.Results, "plot", noting)
    printed = command(
        f"afdm-eval --config-dir {EXAMPLES} code=hamming +code.frames=2 waveform.size=32 "
        "receivers=[vamp_turbo] theory=outage snr_db=4 stop.max_frames=4"
    )
    assert "Hamming (128, 64) over 2 frames" in printed
    assert drawn == {"ber": [], "bler": ["outage probability (Gaussian symbols, ideal radios)"]}


def test_a_broken_code_is_refused_and_a_file_holds_ldpc_alone(tmp_path):
    class Inverted(Hamming):
        def soft_decode(self, llrs, bits_per_symbol, iterations=None):
            return super().soft_decode(-llrs, bits_per_symbol)

    with pytest.raises(a.InputError, match="code: Inverted does not decode its own words"):
        a.Link(code=Inverted())
    for code in (Hamming(), a.Interleaved(a.LDPC(), 2)):
        with pytest.raises(a.InputError, match="a file can describe LDPC alone"):
            a.export_frames(a.Link(code=code), tmp_path / "a.npz", 2, 10)


@pytest.fixture
def unlabelled(tmp_path):
    """A file without bits, and the same frames with them."""
    link = a.Link(code=a.LDPC(0.75))
    whole = a.export_frames(link, tmp_path / "whole.npz", 60, 9, seed=3, progress=False)
    fields = {k: v for k, v in np.load(whole).items() if k not in ("bits", "message")}
    np.savez(tmp_path / "blind.npz", **fields)
    return a.FrameFile(tmp_path / "blind.npz"), a.FrameFile(whole).test_batch(0, 9.0, 0)


def test_frames_without_bits_are_detected_but_not_counted(command, unlabelled):
    file, truth = unlabelled
    assert "bits is missing" in command("afdm-eval data=blind.npz receivers=[vamp]", fails=True)
    command("afdm-eval data=blind.npz receivers=[mmse,vamp] llrs=true output_dir=a")
    written, llrs = np.load("a/llrs.npz"), a.VAMP(file.frame_format)(truth.observation)
    assert written["receivers"].tolist() == ["mmse", "vamp"]
    np.testing.assert_allclose(written["llrs"][1], llrs, rtol=1e-4, atol=1e-4)
    is_right = (written["message"][1] == truth.message.numpy()).all(-1)
    assert is_right[written["is_valid"][1]].mean() > 0.95
    assert "a/llrs.npz" in command("afdm-eval data=blind.npz llrs=true output_dir=a", fails=True)
    assert "only used with data" in command("afdm-eval llrs=true", fails=True)


def test_frames_whose_checks_hold_label_themselves(unlabelled):
    file, truth = unlabelled
    receiver = a.Cascade(file.frame_format)
    is_valid = file.code.soft_decode(receiver(truth.observation), 2).is_valid
    assert 10 < is_valid.sum() < 58
    labelled = file.labelled_by(receiver).test_batch(0, 9.0, 0)
    assert torch.equal(labelled.observation.samples, truth.observation.samples[is_valid])
    assert (labelled.bits == truth.bits[is_valid]).all(-1).float().mean() > 0.95


def test_training_on_a_file_without_bits_learns_the_radios(command, unlabelled):
    quick = "trainer.max_steps=60 recipe.batch_size=12 trainer.logger=false"
    printed = command(f"afdm-train data=blind.npz {quick} recipe.learning_rate=0.03 output_dir=a")
    assert "label themselves" in printed
    link = a.Link(code=a.LDPC(0.75))
    assert a.load_receiver("a/best.ckpt", link).mismatch[2].item() == pytest.approx(0.26, abs=0.08)
    fields = {k: v for k, v in np.load("blind.npz").items() if not k.startswith("ldpc")}
    np.savez("uncoded.npz", **fields)
    assert "neither bits nor a code" in command("afdm-train data=uncoded.npz", fails=True)
