"""One class puts hardware into the simulation, the genie and the blind loop."""

from dataclasses import dataclass

import pytest
import torch
from torch.nn.functional import pad

import afdm_torch as a
from afdm_torch.training import BitwiseCrossEntropy, Recipe, train
from tests.oracles import ber, frames_of
from tests.parts.families import EXAMPLES, Bending, Droop

pytestmark = pytest.mark.filterwarnings("ignore:.*training range")


def link_with(*devices, **more):
    hardware = [a.RappAmplifier(6, 2), a.CarrierOffset([-0.1, 0.1]), a.DCOffset(-20), *devices]
    radios = a.Radios(a.Mixer(1, 5), a.Mixer(1, 5), per_frame=True)
    return a.Link(a.AFDM(256), "16qam", radios=radios, impairments=hardware, **more)


class Echo(a.Device):
    """A transmitter's filter, which needs a piece of its own."""

    stage, unknowns, memory = a.Stage.AFTER_TX_MIXER, 1, 3

    class Filter(a.Piece):
        def __init__(self, tap):
            self.tap = tap

        def __call__(self, samples):
            return samples + self.tap * pad(samples, (3, -3))

        def linearise(self, belief):
            one, zero = torch.ones_like(self.tap), torch.zeros_like(self.tap)
            output = a.Gaussian(self(belief.mean), belief.variance)
            return a.Linearisation(output, (one, zero, zero, self.tap), (zero,) * 4)

    def at(self, values, size):
        return self.Filter(0.15j * values)

    def sensitivities(self, piece, entering):
        return 0.15j * pad(entering, (3, -3))[:, None]


@pytest.mark.parametrize(
    "device", [Droop(0.4), Echo(), *map(Bending, a.Stage)], ids=lambda x: f"{x}-{x.stage.name}"
)
@torch.no_grad()
def test_the_genie_is_told_it_and_the_blind_loop_recovers_it(device):
    link = link_with(device)
    frames = frames_of(link, 8, 36)
    ((_, true),) = frames.observation.hardware.devices
    assert ber(a.FrontEndGenie(link.frame_format), frames) == 0
    assert ber(a.FrontEndEM(link.frame_format, 12), frames) > 1e-3
    found = a.FrontEndEM(link.frame_format, devices=[device]).detect(frames.observation)
    assert torch.equal(found.llrs > 0, frames.bits.bool())
    # Bending's first unknown is much like the amplifier's AM/PM, so only the last one is judged.
    torch.testing.assert_close(found.hardware.devices[0][1][:, -1], true[:, -1], atol=0.3, rtol=0)


@pytest.mark.parametrize("pilots", [None, a.Pilots()], ids=["told", "pilots"])
@torch.no_grad()
def test_shipped_weights_serve_beside_it(pilots):
    link = link_with(Droop(), pilots=pilots)
    frames = frames_of(link, 16, 32)
    plain = a.load_receiver("learned_front_end", link)
    extended = a.load_receiver("learned_front_end", link, devices=[Droop()])
    assert torch.equal(extended.prior, pad(plain.prior, (0, 1)))
    assert ber(extended, frames) < 2e-4
    # The channel estimator takes a slow droop for fading.
    assert pilots or ber(plain, frames) > 3e-3


def test_its_prior_learns_and_is_saved_while_the_links_device_stays(tmp_path):
    class Weighted(Droop):
        def __init__(self):
            super().__init__()
            self.spread = torch.nn.Parameter(torch.tensor(0.1))

    device = Weighted()
    link = link_with(device)
    receiver = a.load_receiver("learned_front_end", link, layers=3, devices=[device]).train()
    with torch.no_grad():
        frames = frames_of(link, 2, 24)
    BitwiseCrossEntropy()(receiver.detect(frames.observation), frames).backward()
    assert receiver.prior.grad[:, -1].abs().min() > 0
    assert device.spread.grad is None
    with torch.no_grad():
        receiver.prior[0, -1] = 0.5
    path = a.save_receiver(receiver, link, tmp_path / "a.ckpt")
    loaded = a.load_receiver(path, link, {"Weighted": Weighted})
    assert torch.equal(loaded(frames.observation), receiver.eval()(frames.observation))


def test_calibration_finds_its_mean():
    link = link_with(Droop(0.4, 0))
    receiver = a.FrontEndEM(link.frame_format, calibrated=True, devices=[Droop(0.3, 0.1)])
    receiver.calibrate(frames_of(link, 16, 30))
    assert receiver.prior[0, -1].item() == pytest.approx(1, abs=0.1)


def test_a_frozen_dataclass_can_be_a_device(tmp_path):
    @dataclass(frozen=True)
    class Gain(a.Device):
        spread: float = 0.2
        stage, unknowns = a.Stage.BEFORE_TX_MIXER, 1

        def forward(self, samples, drawn, size):
            return samples * (self.spread * drawn).exp()

    link = link_with(Gain())
    assert ber(a.FrontEndGenie(link.frame_format), frames_of(link, 4, 40)) == 0
    receiver = a.load_receiver("learned_front_end", link, layers=2, devices=[Gain()])
    recipe = Recipe(batch_size=2, validation_frames=2, validation_snr_db=20)
    train(receiver, link, tmp_path, recipe=recipe, trainer={"max_steps": 1, "logger": False})
    assert receiver.prior[:, -1].all()


def test_it_is_chosen_on_the_command_line(command):
    command(
        f"afdm-eval --config-dir {EXAMPLES} experiment=droop snr_db=34 stop.max_frames=8 "
        "output_dir=out"
    )
    rates = {point.receiver: point.ber for point in a.Results.from_csv("out/results.csv").points}
    assert rates["learned_with_droop"] < rates["learned_front_end"] / 10


def test_the_genie_refuses_a_device_ahead_of_the_amplifier():
    link = a.Link(impairments=[Droop(), a.RappAmplifier()])
    with pytest.raises(a.InputError, match="any Device listed last in its stage"):
        a.evaluate(link, {"genie": a.FrontEndGenie(link.frame_format)}, 10)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"unknowns": 0}, "Faulty.unknowns: must be a whole number"),
        ({"stage": None}, "must set stage"),
        ({"stage": a.Stage.AFTER_RX_MIXER}, "must implement undo"),
        ({"stage": a.Stage.AFTER_RX_MIXER, "undo": Droop.forward}, "does not undo"),
        ({"forward": lambda self, x, drawn, size: x + 0.1 * x.roll(1, -1)}, "changes others"),
        ({"draw": lambda self, frames, length, generator: torch.zeros(frames)}, "draw must return"),
    ],
)
def test_a_device_that_would_be_modelled_wrongly_is_refused(members, message):
    device = type("Faulty", (Droop,), members)()
    with pytest.raises(a.InputError, match=f"impairments.*{message}"):
        a.Link(impairments=[device])
    with pytest.raises(a.InputError, match=f"devices.*{message}"):
        a.FrontEndEM(a.Link().frame_format, devices=[device])


def test_ranges_and_other_impairments_are_refused_as_devices():
    with pytest.raises(a.InputError, match="has a range"):
        a.Link(impairments=[Droop(a.Range(0, 1))])
    with pytest.raises(a.InputError, match="devices: must be an instance of Device"):
        a.FrontEndEM(a.Link().frame_format, devices=[a.DCOffset()])
