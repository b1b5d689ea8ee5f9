"""What every impairment promises."""

import json
import math
import pickle
from pathlib import Path

import pytest
import torch

import afdm_torch as a
from tests.oracles import complex_noise, frames_of
from tests.parts.families import IMPAIRMENTS

each = pytest.mark.parametrize("name", IMPAIRMENTS)
MEASURED = Path(__file__).parents[3] / "shared/data/amplifier"
PLAIN = {"channel": a.AWGNChannel(), "radios": a.Radios()}


class Affine(a.Impairment):
    def __init__(self, stage, gain=1.0, shift=0.0):
        super().__init__()
        self.stage, self.shift = stage, a.check_setting("shift", shift)
        self.gain = torch.nn.Parameter(torch.tensor(gain))

    def forward(self, samples, drawn, size):
        return self.gain * samples + self.setting("shift", drawn)


@each
def test_it_leaves_the_other_draws_alone_and_repeats(name):
    link = a.Link(impairments=[IMPAIRMENTS[name]()])
    drawn, plain = (one.draw(3, a.seeded_generator(0)) for one in (link, a.Link()))
    assert torch.equal(drawn.noise, plain.noise)
    samples = link(drawn, 20).observation.samples
    copy = pickle.loads(pickle.dumps(link))
    assert torch.equal(copy(drawn, 20).observation.samples, samples)
    assert json.dumps(copy.describe()) == json.dumps(link.describe())
    double = frames_of(link.double(), 3, 20).observation.samples
    assert double.dtype == torch.complex128


@each
def test_its_gradient_is_right(name):
    impairment = IMPAIRMENTS[name]().double()
    drawn = impairment.draw(2, 6, a.seeded_generator(0))
    samples = complex_noise(2, 6).requires_grad_()
    if name == "adc":  # of the clipping alone, which these samples escape
        impairment(samples, drawn, 4).real.sum().backward()
        torch.testing.assert_close(samples.grad, torch.ones_like(samples), atol=0.1, rtol=0)
    else:
        assert torch.autograd.gradcheck(lambda x: impairment(x, drawn, 4), samples, atol=1e-4)


@each
def test_what_it_reveals_explains_the_samples(name):
    link = a.Link(a.AFDM(256), impairments=[IMPAIRMENTS[name]()], **PLAIN)
    frames = link.sample(200, 120, a.seeded_generator(0), ideal=True, hardware=True)
    hardware, samples = frames.observation.hardware, frames.observation.samples
    if hardware is None:
        assert name in ("impulses", "cubic", "learned_predistorter", "inverse_predistorter")
        with pytest.raises(a.InputError, match="must be told the hardware"):
            a.evaluate(link, {"genie": a.FrontEndGenie(link.frame_format)}, 10)
        return
    rotation = torch.polar(torch.ones(()), hardware.rotation())
    told = hardware.amplify(frames.ideal_samples) * rotation + hardware.dc
    for device, values in hardware.devices:
        told = device(told, values, 256)
    error = (samples - frames.observation.interference - told).abs().square().mean().item()
    assert error == pytest.approx(hardware.converter_noise.mean().item(), rel=0.1, abs=1e-6)


def test_a_range_is_drawn_uniformly_for_each_frame():
    link = a.Link(impairments=[a.DCOffset([-30, -10])], **PLAIN)
    frames = frames_of(link, 4000, 120)
    levels = 20 * (frames.observation.samples - frames.ideal_samples)[:, 0].abs().log10()
    expected = torch.linspace(-30, -10, 4000)
    assert (levels.sort().values - expected).abs().max() < 0.6
    for bad in ([3, 2], [1, 2, 3], [0, math.inf], "loud"):
        with pytest.raises(a.InputError, match="level_db: must be"):
            a.DCOffset(bad)


def test_stages_act_in_the_signals_order_and_within_one_as_listed():
    stage, radios = a.Stage, a.Radios.paper()
    impairments = [
        Affine(stage.AFTER_RX_MIXER, shift=[1, 1]),
        Affine(stage.AFTER_RX_MIXER, gain=3.0),
        Affine(stage.BEFORE_TX_MIXER, shift=0.5),
    ]
    link = a.Link(channel=a.AWGNChannel(), radios=radios, impairments=impairments)
    frames = frames_of(link, 2, 120)
    seen = frames.observation
    torch.testing.assert_close(seen.samples, 3 * (seen.rx(seen.tx(frames.ideal_samples + 0.5)) + 1))
    seen.samples.abs().sum().backward()
    assert all(weights.grad != 0 for weights in link.parameters())


def test_a_broken_one_is_named():
    class Stageless(a.Impairment):
        pass

    class Real(Affine):
        def forward(self, samples, drawn, size):
            return samples.real

    with pytest.raises(a.InputError, match="Stageless must set stage"):
        a.Link(impairments=[Stageless()])
    with pytest.raises(a.InputError, match="Real must return complex samples"):
        frames_of(a.Link(impairments=[Real(a.Stage.AFTER_TX_MIXER)]), 2, 10)


def test_filters_are_drawn_within_their_spread():
    mixer = a.Mixer(i_filter=[1, 0.1], filter_spread=[0, 0.1, 0.02])
    tx, rx = a.Radios(mixer).draw(2000, a.seeded_generator(0))
    for branch, low, high in (
        (tx.direct + tx.image, [1, 0, -0.02], [1, 0.2, 0.02]),
        (tx.direct - tx.image, [1, -0.1, -0.02], [1, 0.1, 0.02]),
    ):
        assert branch.real.amin(0).tolist() == pytest.approx(low, abs=2e-3)
        assert branch.real.amax(0).tolist() == pytest.approx(high, abs=2e-3)
    assert not rx.memory
    with pytest.raises(a.InputError, match=r"filter_spread: .*cannot invert"):
        a.Mixer(filter_spread=[0, 0.6])


def test_a_measured_amplifier_gives_the_curve_behind_the_measurement(tmp_path):
    wanted, nothing = complex_noise(20_000), torch.zeros(0)

    def true(samples):
        return a.AMPM(8)(a.RappAmplifier(5, 2)(samples, nothing, 1), nothing, 1)

    output = 30j * true(wanted) + 0.3 * complex_noise(20_000)
    (0.1 * wanted).cfloat().numpy().tofile(tmp_path / "in.cf32")
    fitted = a.MeasuredAmplifier(tmp_path / "in.cf32", output.numpy())
    probe = torch.linspace(0.2, 2.5, 20).to(wanted)
    gain = (wanted.conj() * true(wanted)).mean() / wanted.abs().square().mean()
    torch.testing.assert_close(fitted(probe, nothing, 1), true(probe) / gain, atol=0.02, rtol=0)
    assert fitted.residual_db == pytest.approx(-39, abs=1)
    assert a.MeasuredAmplifier(wanted, output.roll(1)).lag == 1
    with pytest.raises(a.InputError, match="output: "):
        a.MeasuredAmplifier(wanted, output.conj())


@pytest.mark.skipif(not MEASURED.exists(), reason="the measured amplifier's data is absent")
def test_a_real_amplifier_leaves_what_an_independent_memoryless_fit_leaves():
    fitted = a.MeasuredAmplifier(MEASURED / "gan_input.csv", MEASURED / "gan_output.csv")
    assert fitted.residual_db == pytest.approx(-22.2, abs=0.15)
