"""Programs written against a release keep running, and its seeds keep their frames."""

import dataclasses
import json
import re
from pathlib import Path

import pytest
import torch

import afdm_torch as a
from tests import released
from tests.oracles import frames_of

pytestmark = pytest.mark.filterwarnings("ignore:AFDM loses full diversity")
COMMITS = ("78e91b7", "4541692", "83cd2da")
FIRST, SECOND, THIRD = (
    json.loads((Path(__file__).parent / f"fixtures/release_{commit}.json").read_text())
    for commit in COMMITS
)
EACH_RELEASE = pytest.mark.parametrize("release", [FIRST, SECOND, THIRD], ids=COMMITS)
# None now means "the link's size", which is 64 wherever the old default was accepted.
WIDENED = {("afdm_torch.TDLChannel", "size")}


@EACH_RELEASE
def test_every_released_name_takes_its_released_arguments(release):
    current = released.public_names()
    assert [name for name in release["names"] if name not in current] == []
    for name, old in release["names"].items():
        if old is None or [kind for _, kind, _ in old] == ["VAR_POSITIONAL", "VAR_KEYWORD"]:
            continue
        new = {key: (place, *rest) for place, (key, *rest) in enumerate(current[name])}
        for place, (key, kind, default) in enumerate(old):
            now_at, now_kind, now_default = new.pop(key)
            assert kind == "KEYWORD_ONLY" or (now_at, now_kind) == (place, kind), (name, key)
            assert default in (None, now_default) or (name, key) in WIDENED, (name, key)
        assert all(default or "VAR" in kind for _, kind, default in new.values()), name


@pytest.mark.parametrize("name", FIRST["links"])
def test_a_released_link_gives_the_same_frames_and_llrs(name):
    new = released.behaviour(released.links()[name])
    for release in (FIRST, SECOND, THIRD):
        old = release["links"][name]
        assert json.loads(json.dumps(new["description"])) == old["description"]
        assert new["samples"] == pytest.approx(old["samples"], abs=1e-5)
        # The last two are BlindEM's, which diverged without fading in the first two releases.
        kept = slice(None if release is THIRD else -2)
        assert new["llrs"][kept] == pytest.approx(old["llrs"][kept], rel=2e-3, abs=2e-3)


@pytest.mark.filterwarnings("ignore:.*outside its training range")
@pytest.mark.parametrize("name", SECOND["later_links"])
def test_later_parts_and_shipped_weights_give_the_same_frames_and_llrs(name):
    old, new = SECOND["later_links"][name], released.later_behaviour(released.later_links()[name])
    assert json.loads(json.dumps(new["description"])) == old["description"]
    assert new["samples"] == pytest.approx(old["samples"], abs=1e-5)
    # A corrected result: on a channel that is nearly flat and still, it used to run off.
    corrected = ("FrontEndEM", "without") if name == "ocdm" else ()
    for receiver, llrs in old["llrs"].items():
        if receiver in corrected:
            continue
        assert new["llrs"][receiver] == pytest.approx(llrs, rel=5e-3, abs=5e-3), receiver


def test_every_released_config_file_keeps_its_keys_and_targets():
    current = released.configs()
    for file, keys in (*SECOND["configs"].items(), *THIRD["configs"].items()):
        assert set(keys) <= set(current[file]), file


def test_shipped_checkpoints_keep_their_names_and_weights():
    current = released.checkpoints()
    shipped = SECOND["checkpoints"] | THIRD["checkpoints"]
    assert {name: current[name] for name in shipped} == pytest.approx(shipped)


@pytest.mark.parametrize(
    ("line", "flags"),
    [
        ("afdm-iq measure", "columns config format json plot recording sample-rate variable"),
        ("afdm-iq correct", "columns format overwrite recording sample-rate variable"),
        ("afdm-plot", "metric output receivers size snr-db x"),
    ],
)
def test_released_flags_are_still_offered(command, capsys, line, flags):
    with pytest.raises(SystemExit):
        command(f"{line} --help")
    offered = re.findall(r"--([a-z-]+)", capsys.readouterr().out)
    assert set(flags.split()) <= set(offered)


def test_impairments_are_still_values():
    amplifier = dataclasses.replace(a.RappAmplifier(), backoff_db=3)
    assert {amplifier} == {a.RappAmplifier(3)}
    assert dataclasses.asdict(a.DCOffset()) == {"level_db": -30}

    @dataclasses.dataclass(frozen=True)
    class Halving(a.RappAmplifier):
        share: float = 0.5

        def __call__(self, samples, drawn, size):
            return self.share * samples

    plain, halved = (
        frames_of(a.Link(impairments=parts).eval(), 2, 120).observation.samples
        for parts in ([], [Halving()])
    )
    torch.testing.assert_close(halved, plain / 2)


def test_a_subclass_may_hand_its_parent_an_estimate_of_its_own():
    link = a.Link()
    observation = frames_of(link, 4, 15).observation

    class Guessing(a.MMSE):
        def forward(self, seen):
            return super().forward(dataclasses.replace(seen, rx=observation.rx))

    torch.testing.assert_close(
        Guessing(link.frame_format)(observation),
        a.RxWidelyLinearMMSE(link.frame_format)(observation),
    )


def test_the_complement_of_knowledge_stays_within_everything():
    assert ~a.Knows.CHANNEL == a.Knows.TX_IMBALANCE | a.Knows.RX_IMBALANCE
    assert a.Link().provides == a.Knows.EVERYTHING


def test_a_subclass_keeps_its_own_methods_and_argument_names():
    class Mine(a.Receiver):
        def calibrate(self, gain=2.0):
            self.gain = gain

        def receive(self, samples):
            return self.gain * torch.view_as_real(samples).flatten(-2)

        def forward(self, seen):
            assert seen.tx is None
            return self.receive(seen.samples)

    link = a.Link()
    observation, receiver = frames_of(link, 2, 10).observation, Mine(link.frame_format)
    receiver.calibrate()
    expected = 2 * torch.view_as_real(observation.samples).flatten(-2)
    for llrs in (receiver(observation), receiver.forward(seen=observation)):
        assert torch.equal(llrs, expected)
