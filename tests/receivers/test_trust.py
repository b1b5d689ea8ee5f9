"""LLRs that predict their errors, on the links where they once did not."""

import pytest
import torch

import afdm_torch as a
from afdm_torch.core.tensors import slice_frames
from tests.oracles import ber, frames_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|full diversity)")
CORRELATED = a.Antennas(2, 2, "high")
CHEAP = [
    a.RappAmplifier([3, 7], 2),
    a.CarrierOffset([-0.1, 0.1]),
    a.PhaseNoise(0.01),
    a.DCOffset(-20),
]


@torch.no_grad()
def errors_and_predicted(receiver, frames):
    llrs = receiver(frames.observation)
    return ((llrs > 0) != frames.bits).sum().item(), (-llrs.abs()).sigmoid().sum().item()


@torch.no_grad()
def lost_words(link, receiver, frames):
    message = link.code.decode(receiver(frames.observation), 2)
    return (message != frames.message).any(-1).sum().item()


@pytest.mark.parametrize("kind", [a.VAMP, a.BlindEM, a.EP, a.FrontEndGenie])
def test_correlated_streams_get_honest_llrs(kind):
    link = a.Link(a.AFDM(32), antennas=CORRELATED)
    errors, predicted = errors_and_predicted(kind(link.frame_format), frames_of(link, 48, 20))
    assert predicted / 3 < errors < 2 * predicted


def test_without_the_remedies_they_would_not_and_a_decoder_would_lose_to_the_linear_receiver():
    link = a.Link(antennas=CORRELATED, code=a.LDPC())
    frames, frame_format = frames_of(link, 128, 18), link.frame_format
    receivers = (
        a.WidelyLinearMMSE(frame_format),
        a.VAMP(frame_format),
        a.VAMP(frame_format, restarts=0),
    )
    linear, vamp, bare = (lost_words(link, one, frames) for one in receivers)
    assert vamp <= linear + 2 < bare - 6
    errors, predicted = errors_and_predicted(receivers[2], frames)
    assert errors > 20 * predicted


@torch.no_grad()
def test_restarts_remove_most_of_the_floor_and_touch_no_other_frame():
    link = a.Link(modulation="64qam")
    frames = frames_of(link, 1024, 50)
    once, again = (
        a.VAMP(link.frame_format, restarts=count)(frames.observation) for count in (0, 4)
    )
    lost, still_lost = (((llrs > 0) != frames.bits).any(-1) for llrs in (once, again))
    assert lost.sum() >= 6
    assert still_lost.sum() <= lost.sum() / 3
    assert (once != again).any(-1)[~lost].float().mean() < 0.01
    first = int(lost.nonzero()[0])
    alone = a.VAMP(link.frame_format)(slice_frames(frames.observation, first, 1))
    assert torch.equal(alone > 0, again[first : first + 1] > 0)


def test_a_device_or_a_graph_restarts_the_same_frames(monkeypatch):
    link = a.Link(a.AFDM(32), antennas=CORRELATED).double()
    observation, receiver = (
        frames_of(link, 12, torch.linspace(15, 40, 12)).observation,
        a.VAMP(link.frame_format),
    )
    expected = receiver(observation)
    assert 0 < (expected != a.VAMP(link.frame_format, restarts=0)(observation)).any(-1).sum() < 12
    monkeypatch.setattr("afdm_torch.receivers.iterative.outcomes.is_queued", lambda _: True)
    torch.testing.assert_close(receiver(observation), expected)


@pytest.mark.parametrize("name", ["blind_em", "learned_unfolded"])
def test_eight_antennas_do_not_hurt_a_blind_receiver(name):
    link = a.Link(modulation="64qam", antennas=a.Antennas(1, 8))
    receiver = a.BlindEM(link.frame_format) if name == "blind_em" else a.load_receiver(name, link)
    assert ber(receiver, frames_of(link, 256, 30)) < 1e-3  # It was 3.4e-3.


def test_without_fading_a_second_antenna_does_not_make_blind_em_overshoot():
    parts = {"modulation": "64qam", "channel": a.AWGNChannel(), "radios": a.Radios.random()}
    link = a.Link(**parts, antennas=a.Antennas(1, 2))
    assert ber(a.BlindEM(link.frame_format), frames_of(link, 512, 24)) < 8e-4  # It was 1.6e-3.


@pytest.mark.parametrize("kind", [a.Cascade, a.EP])
def test_a_short_frames_fit_to_wrong_decisions_does_not_make_them_sure(kind):
    link = a.Link(pilots=a.SuperimposedPilots())
    errors, predicted = errors_and_predicted(kind(link.frame_format), frames_of(link, 32, 40))
    assert predicted / 2 < errors < 2 * predicted  # They were 5 and 25 times as many.


def test_subcarriers_between_guards_are_not_taken_for_interference():
    link = a.Link(a.OFDM(128), "16qam", a.TDLChannel(model="D"), pilots=a.Pilots())
    assert ber(a.RobustEM(link.frame_format), frames_of(link, 16, 50)) < 2e-3  # It was 3e-2.


@pytest.mark.parametrize("kind", [a.Cascade, a.WidelyLinearMMSE])
def test_with_superimposed_pilots_a_linear_receiver_does_not_get_worse_with_the_snr(kind):
    link = a.Link(a.AFDM(256), pilots=a.SuperimposedPilots())
    low, high = (
        errors_and_predicted(kind(link.frame_format), frames_of(link, 128, x)) for x in (20, 60)
    )
    assert high[0] < low[0] / 2
    assert low[0] < 2 * low[1]


def test_ep_has_its_published_symbol_error_rate_on_eight_streams():
    """2.07e-2 at 20 dB, by Kosasih et al. (arXiv:2201.03731)."""
    flat, antennas = a.DoublySelectiveChannel(1, 0, 0), a.Antennas(8, 8)
    link = a.Link(a.OFDM(1), "16qam", flat, a.Radios(), antennas=antennas)
    frames = frames_of(link, 8000, 20)
    wrong = (a.EP(link.frame_format)(frames.observation) > 0) != frames.bits
    assert wrong.unflatten(-1, (-1, 4)).any(-1).float().mean() == pytest.approx(2.07e-2, rel=0.15)


@pytest.mark.parametrize("pilots", [None, a.Pilots()])
@torch.no_grad()
def test_the_front_end_finds_each_transmit_antennas_own_radio(pilots):
    antennas = a.Antennas(2, 3, shared_oscillator=False)
    link = a.Link(
        a.AFDM(256), radios=a.Radios.random(), impairments=CHEAP, antennas=antennas, pilots=pilots
    )
    frames = frames_of(link, 4, 26)
    found, true = a.FrontEndEM(link.frame_format).detect(frames.observation), frames.observation
    assert torch.equal(found.llrs > 0, frames.bits > 0)
    assert torch.equal(a.FrontEndGenie(link.frame_format)(true) > 0, frames.bits > 0)
    for ours, theirs in ((found.tx, true.tx), (found.rx, true.rx)):
        torch.testing.assert_close(ours.mismatch()[0], theirs.mismatch()[0], atol=0.04, rtol=0)
    torch.testing.assert_close(found.hardware.dc, true.hardware.dc, atol=0.03, rtol=0)


@pytest.mark.parametrize("kind", [a.VAMP, a.FrontEndEM])
def test_a_suppressor_works_with_two_streams(kind):
    flaws = [a.ImpulsiveNoise(0.02, 8), a.NarrowbandInterference(-8)]
    link = a.Link(a.AFDM(128), impairments=flaws, antennas=a.Antennas(2, 2))
    frames = frames_of(link, 8, 22)
    bare, suppressing = (
        kind(link.frame_format, 8, suppressor=one) for one in (None, a.SparseSuppressor())
    )
    assert ber(suppressing, frames) < ber(bare, frames) / 5


def test_a_subcarrier_that_an_unknown_dc_offset_hides_gets_weak_llrs():
    link = a.Link(a.OFDM(128), "16qam", a.TDLChannel(model="D"), impairments=[a.DCOffset(-20)])
    errors, predicted = errors_and_predicted(
        a.FrontEndEM(link.frame_format), frames_of(link, 16, 40)
    )
    assert 8 < errors < 2 * predicted


def line_of_sight(correlation, rank="full_rank", channel=None):
    antennas = a.Antennas(2, 2, correlation, line_of_sight=rank)
    link = a.Link(channel=channel or a.TDLChannel(model="D"), antennas=antennas)
    return link.draw(2000, a.seeded_generator(0)).paths.gains


@pytest.mark.parametrize("channel", [a.TDLChannel(model="D"), a.AWGNChannel()])
def test_correlation_leaves_a_line_of_sight_alone(channel):
    low, high = (line_of_sight(one, channel=channel)[..., 0] for one in ("low", "high"))
    torch.testing.assert_close(high, low)


def test_only_the_fading_paths_are_correlated_and_a_line_of_sight_may_have_rank_one():
    gains = line_of_sight("high", "rank_one")
    assert torch.linalg.svdvals(gains[..., 0])[:, 1].max() < 1e-6
    assert torch.linalg.svdvals(line_of_sight("high")[..., 0])[:, 1].mean() > 0.2
    first, second = gains[:, :, 0, 1:].unbind(1)
    correlation = (first * second.conj()).sum().real / first.abs().square().sum()
    assert correlation == pytest.approx(0.9, abs=0.02)
    with pytest.raises(a.InputError, match=r"antennas\.line_of_sight: needs a channel with one"):
        line_of_sight("low", "rank_one", a.DoublySelectiveChannel())


def test_the_cost_of_a_word_is_shared_by_its_frames():
    def flops(code):
        link = a.Link(code=code)
        receivers, stop = {"x": a.VAMP(link.frame_format, turbo=True)}, a.StopRule(max_frames=8)
        return a.evaluate(link, receivers, 25, stop=stop, cost=True).points[0].metrics["flops"]

    assert 0.5 < flops(a.Interleaved(a.LDPC(), 4)) / flops(a.LDPC()) < 2


def test_a_linear_receiver_with_antennas_and_pilots_runs_in_plain_torch():
    link = a.Link(a.AFDM(96), pilots=a.Pilots(), antennas=a.Antennas(1, 2)).double()
    assert ber(a.Cascade(link.frame_format), frames_of(link, 2, 25)) == 0


def test_an_evaluation_states_the_calibration_and_warns_of_llrs_that_are_too_sure(tmp_path):
    class Sure(a.WidelyLinearMMSE):
        def forward(self, observation):
            return 10 * super().forward(observation)

    link, stop = a.Link(code=a.LDPC()), a.StopRule(max_frames=256)
    receivers = {"honest": a.WidelyLinearMMSE(link.frame_format), "sure": Sure(link.frame_format)}
    with pytest.warns(UserWarning, match="times the errors") as caught:
        results = a.evaluate(link, receivers, 8, stop=stop, output_dir=tmp_path)
    assert [str(one.message).split()[0] for one in caught] == ["sure"]
    frames = slice_frames(link.sample(2048, 8, a.seeded_generator(0, "test", 8.0, 0)), 0, 256)
    errors, predicted = errors_and_predicted(receivers["sure"], frames)
    assert results["sure", 8].llr_calibration == pytest.approx(errors / predicted, rel=1e-3)
    assert results["honest", 8].llr_calibration == pytest.approx(1, abs=0.15)
    assert a.Results.from_csv(tmp_path / "results.csv").points == results.points
    assert "llr_calibration" in results.table(metric="llr_calibration")
