"""Frames that turn ahead of the Rx mixer, by an offset that the file states."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import afdm_torch as a

Turbo = runpy.run_path(Path(__file__).parents[2] / "examples/own_parts/my_detector.py")["Turbo"]
LINK = a.Link(a.AFDM(128), channel=a.DoublySelectiveChannel(max_doppler=0.2), pilots=a.Pilots())


class Wrapper(a.Receiver):
    """Builds an observation of its own, knowing nothing of offsets."""

    knows = a.Knows.NOTHING

    def __init__(self, frame_format, frames=slice(None)):
        super().__init__(frame_format)
        self.inner, self.frames = a.FrontEndEM(frame_format), frames

    def forward(self, observation):
        parts = (observation.samples, observation.noise_variance)
        return self.inner(a.Observation(*(part[self.frames] for part in parts)))


@pytest.fixture(scope="module")
def fields(tmp_path_factory):
    path = a.export_frames(LINK, tmp_path_factory.mktemp("offset") / "still.npz", 16, 25)
    stored = dict(np.load(path))
    del stored["ideal_samples"]
    direct, image, samples = stored["rx_mu"], stored["rx_upsilon"], stored["samples"]
    arrived = (direct.conj() * samples - image * samples.conj()) / (
        abs(direct) ** 2 - abs(image) ** 2
    )
    offsets = np.linspace(-15.3, 14.1, 16)
    turned = arrived * np.exp(-2j * np.pi * offsets[:, None] * np.arange(128) / 128)
    samples = direct * turned + image * turned.conj()
    return stored, stored | {"samples": samples, "known_offset": offsets, "format_version": 2}


def frames_in(fields, path):
    np.savez(path, **fields)
    return a.FrameFile(path).test_batch(0, 25.0, 0)


@pytest.fixture
def both(fields, tmp_path):
    return [frames_in(one, tmp_path / "frames.npz") for one in fields]


@pytest.mark.parametrize("kind", [a.Cascade, a.WidelyLinearMMSE, a.VAMP])
def test_a_receiver_that_is_told_the_mixers_loses_nothing(kind, both):
    still, turning = (kind(LINK.frame_format).detect(one.observation).symbols for one in both)
    assert torch.allclose(still, turning, atol=5e-3)


@pytest.mark.parametrize(
    "kind", [a.MMSE, a.BlindEM, a.FrontEndEM, a.LearnedCascade, a.FIRCascade, Turbo, Wrapper]
)
def test_every_other_receiver_follows_the_offset(kind, both):
    rates = []
    for frames in both:
        receiver = kind(LINK.frame_format).eval()
        if receiver.needs_calibration:
            receiver.calibrate(frames)
        rates.append(((receiver(frames.observation) > 0) != frames.bits).float().mean())
    assert rates[1] <= 1.5 * rates[0] + 0.005 < 0.15


def test_the_offset_does_not_outlast_its_frames(both):
    receiver, (still, turning) = a.MMSE(LINK.frame_format), both
    before = receiver(still.observation)
    receiver(turning.observation)
    assert torch.equal(receiver(still.observation), before)
    blind = receiver(replace(turning.observation, known_offset=None))
    assert ((blind > 0) != turning.bits).float().mean() > 0.3


def test_a_part_of_the_frames_without_its_offsets_is_refused(both):
    with pytest.raises(a.InputError, match="pass their known_offset along"):
        Wrapper(LINK.frame_format, slice(4))(both[1].observation)


def test_bad_offsets_are_refused(fields, tmp_path):
    with pytest.raises(a.InputError, match="subcarrier spacings"):
        frames_in(fields[1] | {"known_offset": 60e3}, tmp_path / "hertz.npz")
    told = np.load(a.export_frames(a.Link(), tmp_path / "told.npz", 4, 25))
    with pytest.raises(a.InputError, match="known_offset is for frames with pilots"):
        frames_in({**told, "known_offset": 1.0}, tmp_path / "both.npz")
