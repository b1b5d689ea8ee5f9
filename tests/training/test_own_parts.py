"""Training a receiver with parts of one's own."""

import pytest
import torch
from torch import nn

import afdm_torch as a
from afdm_torch.training import FramesDataModule, Recipe, train
from tests.oracles import frames_of
from tests.parts.families import EXAMPLES, TapGate

RECIPE = Recipe(batch_size=8, validation_frames=8, validation_snr_db=10)
TRAINER = {"max_steps": 3, "logger": False}
QUICK = "trainer.max_steps=1 recipe.batch_size=4 recipe.validation_frames=4 trainer.logger=false"


def test_a_loss_gets_the_true_channel_and_hardware(tmp_path):
    def channel_nmse(detection, frames):
        assert frames.observation.hardware.dc.abs().allclose(torch.tensor(0.1))
        return (detection.channel.direct - frames.channel.direct).abs().square().mean()

    link = a.Link(pilots=a.Pilots(), impairments=[a.DCOffset(-20)])
    receiver = a.VAMP(link.frame_format, 2, estimator=TapGate())
    train(receiver, link, tmp_path, recipe=RECIPE, trainer=TRAINER, loss=channel_nmse)
    assert receiver.estimator.network[-1].weight.any()


@pytest.mark.parametrize("csi", [None, a.NoisyCSI(-20)])
def test_a_file_labels_its_frames_with_its_channel_unless_that_is_noisy(tmp_path, csi):
    file = a.FrameFile(a.export_frames(a.Link(csi=csi), tmp_path / "a.npz", 16, 10))
    frames = FramesDataModule(file, RECIPE).training_frames(0, 0)
    assert frames.channel is (None if csi else frames.observation.channel)


def test_a_gradient_that_is_not_finite_is_named(tmp_path):
    def kinked(detection, frames):
        return (0 * detection.llrs.sum()).abs().sqrt()

    link = a.Link()
    receiver = a.LearnedCascade(link.frame_format)
    with pytest.raises(a.InputError, match=r"the gradient of receiver\.mismatch is NaN"):
        train(receiver, link, tmp_path, recipe=RECIPE, trainer=TRAINER, loss=kinked)


def test_init_loads_what_fits_and_names_the_rest(command):
    line = f"afdm-train --config-dir {EXAMPLES} {QUICK} recipe.learning_rate=1e-9"
    added = "+model.denoiser._target_=my_denoiser.Doubting model.layers=2"
    printed = command(f"{line} model=learned_unfolded {added} init=learned_unfolded output_dir=a")
    assert "not found, so they start afresh: denoiser.network.0.weight, " in printed
    assert "not used: layers.2.0.weight, " in printed
    shipped = a.load_receiver("learned_unfolded").layers[1][0].weight
    stored = torch.load("a/best.ckpt")["afdm_torch"]["weights"]
    torch.testing.assert_close(stored["layers.1.0.weight"], shipped)

    inner = "model.inner._target_=afdm_torch.LearnedVAMP ~model.inner.told"
    printed = command(f"{line} model=compensated {inner} init=fixed_transmitter output_dir=b")
    assert "afresh: network.weight, network.bias\n" in printed


class Tempered(a.Constellation):
    def __init__(self, trainable=False):
        super().__init__(trainable=trainable)
        self.temperature = nn.Parameter(torch.ones(()))

    def llrs(self, estimate):
        return super().llrs(estimate) / self.temperature


class Windowed(a.OFDM):
    def __init__(self):
        super().__init__(64)
        self.temperature = nn.Parameter(torch.ones(()))


@pytest.mark.parametrize(
    ("part", "build"),
    [
        ("constellation", lambda: a.Link(modulation=Tempered())),
        ("constellation", lambda: a.Link(modulation=Tempered(trainable=True))),
        ("waveform", lambda: a.Link(Windowed())),
    ],
)
def test_a_weight_of_the_frame_format_that_changes_no_sent_sample_reloads(tmp_path, part, build):
    link, fresh = build(), build()
    getattr(link.frame_format, part).temperature.data.fill_(0.5)
    receiver, seen = a.VAMP(link.frame_format), frames_of(link, 2, 10).observation
    loaded = a.load_receiver(a.save_receiver(receiver, link, tmp_path / "a.ckpt"), fresh)
    assert getattr(loaded.frame_format, part).temperature == 0.5
    assert getattr(fresh.frame_format, part).temperature == 1
    torch.testing.assert_close(loaded(seen), receiver(seen))
