"""Run by test_accelerator.py, in a process of its own: the stand-in changes torch for good."""

import copy

import pytest
import standin_device as standin
import torch
from benchmark_launches import counted

import afdm_torch as a
from afdm_torch.core.tensors import device_of
from afdm_torch.training import Recipe, train
from tests.oracles import frames_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|full diversity)")
FILTERED = a.Mixer(0.5, 2, i_filter=[1, 0.1])
LINKS = {
    "paper": a.Link,
    "pilots": lambda: a.Link(a.AFDM(256), pilots=a.Pilots()),
    "ofdm": lambda: a.Link(a.OFDM(32), "16qam"),
    "points": lambda: a.Link(a.OCDM(32), "8psk"),
    "filters": lambda: a.Link(a.AFDM(70, c1=0.1), radios=a.Radios(FILTERED, FILTERED)),
    "antennas": lambda: a.Link(a.OTFS(64), antennas=a.Antennas(2, 3)),
}
RECIPE = Recipe(batch_size=2, validation_frames=2, validation_snr_db=10)


def trained(receiver, link, folder):
    trainer = standin.trainer_arguments() | {"max_steps": 2, "logger": False}
    return train(receiver, link, folder, recipe=RECIPE, trainer=trainer)


@pytest.fixture
def without_double(monkeypatch):
    monkeypatch.setattr(standin, "NO_DOUBLE", True)


def assert_same_llrs(build, link, snr_db):
    expected = build(link.frame_format)(frames_of(link, 3, snr_db).observation)
    link = copy.deepcopy(link).to(standin.DEVICE)
    receiver = build(link.frame_format).to(standin.DEVICE)
    found = receiver(frames_of(link, 3, snr_db).observation)
    assert found.device == standin.DEVICE
    torch.testing.assert_close(found.cpu(), expected, rtol=0.02, atol=0.02)
    return receiver, link


@pytest.mark.parametrize("name", LINKS)
@pytest.mark.parametrize("build", [a.Cascade, lambda f: a.LearnedUnfolded(f, 2)])
@torch.no_grad()
def test_a_fixed_depth_gives_the_cpus_llrs_without_a_transfer(build, name):
    def seeded(frame_format):
        torch.manual_seed(0)
        return build(frame_format)

    assert counted(*assert_same_llrs(seeded, LINKS[name](), 12))[1] == 0


def test_the_highest_snrs_need_no_word_from_the_host():
    assert_same_llrs(a.WidelyLinearMMSE, a.Link(), 80)


def test_launches_stay_within_their_budgets():
    paper, pilots = (LINKS[name]().to(standin.DEVICE) for name in ("paper", "pilots"))
    assert counted(a.Cascade(paper.frame_format), paper)[0] <= 100
    assert counted(a.load_receiver("learned_unfolded", paper), paper)[0] <= 2700
    assert counted(a.load_receiver("learned_unfolded", pilots), pilots)[0] <= 4500


@pytest.mark.parametrize("build", [a.RobustEM, a.LearnedRobust, a.FrontEndGenie])
def test_the_front_end_loop_reads_once_in_an_iteration_at_most(build):
    link = a.Link().to(standin.DEVICE)
    assert counted(build(link.frame_format, 4).to(standin.DEVICE).eval(), link)[1] <= 4


def test_a_link_and_its_receiver_stay_together_after_their_transmitter_has_trained(tmp_path):
    link = a.Link(modulation=a.Constellation("qpsk", trainable=True))
    receiver = a.LearnedCascade(link.frame_format)
    best = trained(receiver, link, tmp_path)
    assert link.device == device_of(receiver) == torch.device("cpu")
    assert receiver(frames_of(link, 1, 10).observation).isfinite().all()
    loaded = a.load_receiver(best, a.Link().to(standin.DEVICE))
    assert {one.device for one in loaded.parameters()} == {standin.DEVICE}


@pytest.mark.usefixtures("without_double")
def test_without_double_precision_the_cpu_takes_only_what_needs_it(tmp_path, recwarn):
    for build in (a.VAMP, a.EP):
        assert_same_llrs(build, a.Link(a.AFDM(128, c1=0.06), pilots=a.Pilots()), 12)
    link = a.Link(code=a.LDPC()).to(standin.DEVICE)
    stop, metrics = a.StopRule(max_frames=2), ["ser", "throughput", "evm"]
    receivers = {"turbo": a.VAMP(link.frame_format, turbo=True)}
    assert a.evaluate(link, receivers, 20, stop=stop, metrics=metrics).points[0].ber == 0
    trained(a.LearnedUnfolded(a.Link().frame_format, 1), a.Link(), tmp_path)
    assert not [one for one in recwarn if "CPU" in str(one.message)]
    with pytest.warns(UserWarning, match="no double precision, which this SNR needs"):
        assert_same_llrs(a.WidelyLinearMMSE, a.Link(), 80)


@pytest.mark.usefixtures("without_double")
def test_a_receiver_that_the_device_cannot_run_trains_on_the_cpu(tmp_path):
    class Exact(a.LearnedCascade):
        def forward(self, observation):
            return super().forward(observation).double().float()

    with pytest.warns(UserWarning, match="cannot run this receiver.*trains on the CPU"):
        assert trained(Exact(a.Link().frame_format), a.Link(), tmp_path).exists()
