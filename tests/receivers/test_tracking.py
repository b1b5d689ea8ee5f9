"""Receivers that remember."""

from dataclasses import replace

import pytest
import torch

import afdm_torch as a
from afdm_torch.core.tensors import slice_frames
from afdm_torch.receivers.front_end.tracker import DRIFTS
from tests.oracles import frames_of

CHEAP = [a.RappAmplifier([3, 7], 2), a.CarrierOffset([-0.1, 0.1]), a.DCOffset(-20)]


def cheap_link(modulation="16qam", size=64, frames=4, **others):
    sequence = a.Sequences(frames, **others.pop("sequence", {}))
    radios = a.Radios(a.Mixer(1, 5), a.Mixer(1, 5), per_frame=True)
    return a.Link(
        a.AFDM(size), modulation, radios=radios, impairments=CHEAP, sequence=sequence, **others
    )


def tracking(link, **others):
    return a.FrontEndEM(link.frame_format, tracker=a.KalmanTracker(), **others)


@torch.no_grad()
def errors_by_place(receiver, frames):
    wrong = (a.detect_frames(receiver, frames).llrs > 0) != frames.bits
    return wrong.float().mean(-1).view(-1, int(frames.places.index.max()) + 1)


def image_error(detection, frames):
    ours, true = (
        x.image[..., 0] / x.direct[..., 0].conj() for x in (detection.rx, frames.observation.rx)
    )
    return (ours - true).abs().square()


def measurement(seed, truth, rows=6):
    """Of a linear Gaussian model, with its design matrix and its data."""
    generator = torch.Generator().manual_seed(seed)
    design, noise = (
        torch.randn(rows, len(truth) + 1, generator=generator).double().split([len(truth), 1], 1)
    )
    data, one = design @ truth + noise[:, 0], torch.ones(1, 1, 1).double()
    found = a.Measurement(
        values=0 * truth[None, None],
        gram=(design.T @ design)[None, None],
        gradient=(design.T @ data)[None, None],
        residual=2 * one,
        noise=2 * one,
        absorbed=0 * one,
        misfit=one,
    )
    return found, design, data


def test_the_filter_equals_the_dense_posterior_of_each_drift():
    truth, lasts = torch.tensor([0.5, -1.0, 0.3]).double(), torch.tensor([True, True, False])
    (first, one, y), (second, two, z) = measurement(0, truth), measurement(1, truth)
    tracker = a.KalmanTracker(trust=1)
    memory = tracker(second, lasts, tracker(first, lasts, None))
    design, data, means, likelihoods = torch.block_diag(one, two), torch.cat([y, z]), [], []
    for drift in DRIFTS:
        coupling = torch.diag(lasts.double() * (1 - drift) ** 0.5)
        prior = torch.eye(6).double() + torch.kron(1 - torch.eye(2).double(), coupling)
        covariance = design @ prior @ design.T + torch.eye(12)
        means.append((prior @ design.T @ torch.linalg.solve(covariance, data))[3:5])
        likelihoods.append(
            torch.distributions.MultivariateNormal(0 * data, covariance).log_prob(data)
        )
    shares = torch.stack(likelihoods).softmax(0)
    torch.testing.assert_close(memory.odds[0, 0].exp(), shares)
    torch.testing.assert_close(memory.mean[0, 0], shares @ torch.stack(means))


@torch.no_grad()
def test_a_first_frame_is_the_twins_and_no_sequence_depends_on_another_or_on_an_earlier_call():
    link = cheap_link().double()
    frames, receiver = frames_of(link, 10, 26), tracking(link).double()
    llrs = a.detect_frames(receiver, frames).llrs
    torch.testing.assert_close(llrs[::4], a.FrontEndEM(link.frame_format)(frames.observation)[::4])
    alone = a.detect_frames(receiver, slice_frames(frames, 4, 4)).llrs
    torch.testing.assert_close(alone, llrs[4:8], rtol=1e-5, atol=1e-5)
    assert not torch.allclose(llrs[1], receiver(frames.observation)[1], rtol=1e-2)


def test_the_memory_removes_the_floor_of_a_short_frame():
    link = cheap_link("64qam", frames=8)
    frames = frames_of(link, 8 * 24, 38)
    warm, twin = (
        errors_by_place(one, frames)[:, 4:].mean()
        for one in (tracking(link), a.FrontEndEM(link.frame_format))
    )
    assert warm < twin / 5


@torch.no_grad()
def test_after_a_jump_the_receiver_is_back_within_three_frames():
    link = cheap_link(frames=4)
    frames = frames_of(link, 8 * 16, 30)
    joined = replace(frames, places=a.Sequences(8).places(8 * 16))
    after_jump, fresh = (
        image_error(a.detect_frames(tracking(link), one), frames).view(-1, 8)[:, 6:].mean()
        for one in (joined, frames)
    )
    assert after_jump < 1.5 * fresh


@pytest.mark.parametrize(
    "others",
    [
        {"pilots": a.Pilots(), "size": 128},
        {"antennas": a.Antennas(2, 2)},
        {"antennas": a.Antennas(1, 2), "pilots": a.Pilots(), "size": 128},
        {"code": a.LDPC(), "sequence": {"preamble": 1}},
        {"sequence": {"drift": 300}},
    ],
)
@torch.no_grad()
def test_the_estimate_improves_and_the_llrs_stay_honest_with_the_other_parts(others):
    link = cheap_link(**others)
    frames = frames_of(link, 4 * 16, 22)
    found = a.detect_frames(tracking(link, turbo="code" in others), frames)
    errors = image_error(found, frames).view(16, 4, -1).mean(-1).median(0).values
    assert errors[3] < 0.7 * errors[0]
    assert ((found.llrs > 0) != frames.bits).sum() < 2 * (-found.llrs.abs()).sigmoid().sum() + 10


@pytest.mark.parametrize("antennas", [None, a.Antennas(2, 3)])
@pytest.mark.parametrize("pilots", [None, a.Pilots()])
@torch.no_grad()
def test_a_preamble_stands_in_for_the_genie_of_the_cascade(antennas, pilots):
    parts = {"pilots": pilots, "antennas": antennas, "sequence": a.Sequences(4, preamble=2)}
    link = a.Link(a.AFDM(128), "16qam", radios=a.Radios.random(), **parts)
    frames = frames_of(link, 64, 26)
    found = a.detect_frames(a.PreambleCascade(link.frame_format), frames)
    assert image_error(found, frames).median() < 1e-4
    ours, genies = (
        errors_by_place(kind(link.frame_format), frames)[:, 2:].mean()
        for kind in (a.PreambleCascade, a.Cascade)
    )
    assert ours < 1.2 * genies + 1e-4


def test_a_suppressor_remembers_the_spurs():
    link = a.Link(a.AFDM(256), "16qam", impairments=[a.Spur(-15)] * 3, sequence=a.Sequences(4))
    frames, seen = frames_of(link, 8, 30), []
    receiver = a.RobustEM(link.frame_format, tracker=a.KalmanTracker())
    receiver.suppressor.register_forward_pre_hook(lambda _, given: seen.append(given[0].spurs))
    errors_by_place(receiver, slice_frames(frames, 0, 4))
    tones = link.draw(8, a.seeded_generator(0, "unit test")).impairments
    bins = [round((one[0, 1] / one[0, 0]).angle().item() / torch.pi * 256) % 512 for one in tones]
    assert seen[0] is None
    assert (seen[-1][0, bins] > 10**-1.5 / 3).all()
    assert seen[-1][0].median() < 1e-5


def test_only_a_preambles_bits_and_only_what_is_declared_reach_a_receiver():
    class Spy(a.Receiver):
        remembers = True

        def track(self, observation, state, bits):
            calls.append((observation.tx, state, bits))
            count = torch.ones(len(observation.samples)) if state is None else state + 1
            return a.Detection(count[:, None].expand(-1, 128)), count

    link, calls = a.Link(sequence=a.Sequences(3, preamble=1)), []
    frames = frames_of(link, 5, 10)
    assert a.detect_frames(Spy(link.frame_format), frames).llrs[:, 0].tolist() == [1, 2, 3, 1, 2]
    assert [tx for tx, _, _ in calls] == [None] * 3
    assert torch.equal(calls[0][2], frames.bits[::3])
    assert [bits for _, _, bits in calls[1:]] == [None] * 2
    only_first = replace(frames.places, is_preamble=torch.arange(5) == 0)
    a.detect_frames(Spy(link.frame_format), replace(frames, places=only_first))
    assert [bits for _, _, bits in calls[3:]] == [None] * 3


def test_an_untrained_network_equals_the_filter_and_gets_gradients_through_the_sequence():
    link = cheap_link(frames=3)
    frames, learned = frames_of(link, 12, 18), a.LearnedTracking(link.frame_format)
    with torch.no_grad():
        ours, theirs = (a.detect_frames(one, frames).llrs for one in (learned, tracking(link)))
    assert torch.equal(ours, theirs)
    llrs = a.detect_frames(learned.train(), frames).llrs
    torch.nn.functional.binary_cross_entropy_with_logits(llrs, frames.bits.float()).backward()
    assert all(one.grad.isfinite().all() for one in learned.parameters())
    assert learned.tracker.write.weight.grad.abs().sum(1).all()


def test_what_cannot_work_is_refused_with_its_cause(tmp_path):
    link = cheap_link()
    with pytest.raises(a.InputError, match=r"set sequence\.preamble"):
        a.detect_frames(a.PreambleCascade(link.frame_format), frames_of(link, 4, 20))
    with pytest.raises(a.InputError, match="an exported program has no state"):
        a.export_receiver(tracking(link, stop=False), link, tmp_path / "a.pt2")
    with pytest.raises(a.InputError, match="turbo: needs each word in one frame"):
        tracking(cheap_link(code=a.Interleaved(a.LDPC(), 2)), turbo=True)
