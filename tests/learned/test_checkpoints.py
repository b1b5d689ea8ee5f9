import warnings
from dataclasses import replace

import pytest
import torch

import afdm_torch as a
from afdm_torch import (
    AFDM,
    OFDM,
    OTFS,
    VAMP,
    BlindEM,
    Cascade,
    DoublySelectiveChannel,
    InputError,
    Link,
    Mixer,
    Pilots,
    Radios,
    StopRule,
    evaluate,
    load_receiver,
)
from afdm_torch.core.data_folders import CHECKPOINT_FOLDER
from afdm_torch.learned.checkpoints import FORMAT_KEY, read_checkpoint, write_checkpoint
from afdm_torch.learned.models import MODELS
from tests.oracles import ber, frames_of

SHIPPED = CHECKPOINT_FOLDER / "learned_unfolded_qpsk.ckpt"
outside_range = pytest.mark.filterwarnings("ignore:.*outside its training range")


def test_every_shipped_checkpoint_is_small_and_has_a_card_and_an_overlay():
    paths, cards = (
        sorted(CHECKPOINT_FOLDER.glob("*.ckpt")),
        (CHECKPOINT_FOLDER / "README.md").read_text(),
    )
    assert len(paths) >= 9
    for path in paths:
        assert path.stat().st_size < 2e6
        named = [model for model in MODELS if path.stem.startswith(model)]
        assert named in ([], [read_checkpoint(path).model])
        assert f"## {path.stem}\n" in cards
        assert (CHECKPOINT_FOLDER.parent / f"conf/experiment/{path.stem}.yaml").exists()


def test_learned_unfolded_meets_its_target_and_beats_blind_em():
    link = Link()
    frames = frames_of(link, 16_000, 15)
    with warnings.catch_warnings(action="error"):
        learned = ber(load_receiver("learned_unfolded", link), frames)
    assert learned < min(1.2e-3, ber(BlindEM(link.frame_format), frames))


@outside_range
@pytest.mark.parametrize(
    ("name", "link", "snr_db"),
    [
        ("learned_blind", Link(), 10),
        ("learned_blind", Link(), 18),
        ("learned_unfolded", Link(modulation="16qam"), 22),
        ("learned_unfolded", Link(AFDM(256)), 14),
        ("learned_unfolded", Link(OFDM()), 14),
        ("learned_unfolded", Link(OTFS()), 14),
        ("learned_unfolded", Link(channel=DoublySelectiveChannel(paths=2)), 14),
        ("learned_unfolded", Link(AFDM(256), pilots=Pilots()), 14),
    ],
)
def test_shipped_receivers_beat_the_cascade_that_is_told(name, link, snr_db):
    frames = frames_of(link, 40_000 // link.frame_format.size, snr_db)
    assert ber(load_receiver(name, link), frames) < ber(Cascade(link.frame_format), frames)


@pytest.mark.parametrize("sign", [-1, 0, 1])
def test_learned_unfolded_is_within_1_db_of_vamp_at_the_ranges_corners(sign):
    link = Link(radios=Radios(Mixer(1.5 * sign, 5 * sign), Mixer(1.5 * abs(sign), -5 * sign)))
    told = ber(VAMP(link.frame_format), frames_of(link, 2000, 11))
    assert ber(load_receiver("learned_unfolded", link), frames_of(link, 2000, 12)) < told


def test_another_constellation_is_refused_and_another_range_warned_of():
    for name in ("learned_unfolded", SHIPPED):
        with pytest.raises(InputError, match="cannot serve 256qam"):
            load_receiver(name, Link(modulation="256qam"))
    with pytest.warns(UserWarning, match="Rx imbalance is not among"):
        load_receiver(SHIPPED, Link(radios=Radios(rx=Mixer(2.5, 0))))
    link = Link()
    with pytest.warns(UserWarning, match="evaluated at 50 dB"):
        evaluate(link, {"x": load_receiver(SHIPPED, link)}, [15, 50], stop=StopRule(max_frames=1))


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_bad_files_get_a_clear_message_and_run_nothing(tmp_path):
    path, good = tmp_path / "bad.ckpt", read_checkpoint(SHIPPED)
    record = good.record()[FORMAT_KEY]
    cases = [
        ({"state_dict": {}}, "no afdm_torch checkpoint"),
        ({FORMAT_KEY: record | {"version": 3}}, "upgrade"),
        ({FORMAT_KEY: record | {"weights": None}}, "damaged"),
        ({FORMAT_KEY: Payload(tmp_path / "ran")}, "does not load"),
        (replace(good, model="pathlib.Path").record(), "not registered"),
        (replace(good, arguments={"_target_": "pathlib.Path"}).record(), "does not fit"),
        (replace(good, arguments={"width": 3}).record(), "do not fit"),
        (replace(good, weights={"x": torch.tensor(torch.nan)}).record(), "finite"),
    ]
    for content, message in cases:
        write_checkpoint(path, content)
        with pytest.raises(InputError, match=message):
            load_receiver(path, Link())
    assert not (tmp_path / "ran").exists()
    for length in (0, 5000):
        path.write_bytes(SHIPPED.read_bytes()[:length])
        with pytest.raises(InputError, match="truncated"):
            load_receiver(path, Link())


@pytest.mark.parametrize("kind", [a.FIRCascade, a.FrontEndEM, a.LearnedFrontEnd])
def test_a_calibration_and_its_label_are_saved(kind, tmp_path):
    link = a.Link()
    receiver, frames = kind(link.frame_format).eval(), frames_of(link, 16, 30)
    blank = a.load_receiver(a.save_receiver(receiver, link, tmp_path / "a.ckpt"), link)
    assert (blank.needs_calibration, blank.advantage) == (kind is a.FIRCascade, kind.advantage)
    receiver.calibrate(frames)
    loaded = a.load_receiver(a.save_receiver(receiver, link, tmp_path / "a.ckpt"), link)
    assert not loaded.needs_calibration
    assert loaded.knowledge() == "channel, calibrated on these radios"
    assert torch.equal(loaded(frames.observation), receiver(frames.observation))


@pytest.mark.parametrize("in_buffer", [True, False])
def test_an_own_calibration_counts_as_done_only_if_it_is_in_the_file(in_buffer, tmp_path):
    class Own(a.MMSE):
        needs_calibration = True

        def __init__(self, frame_format):
            super().__init__(frame_format)
            self.register_buffer("gain", torch.zeros(()), persistent=in_buffer)

    link = a.Link()
    receiver = Own(link.frame_format)
    receiver.needs_calibration = False
    loaded = a.load_receiver(a.save_receiver(receiver, link, tmp_path / "a"), link, {"Own": Own})
    assert loaded.needs_calibration != in_buffer
