"""The loop over the whole front end, against dense formulas and the true hardware."""

from dataclasses import replace

import pytest
import torch

import afdm_torch as a
from afdm_torch.channels.taps import convolve
from afdm_torch.hardware.amplifier import AmplifierPiece
from afdm_torch.hardware.device import Modulated, products_of
from afdm_torch.hardware.mixer import MixerPiece
from afdm_torch.receivers.front_end.chain import in_series
from afdm_torch.receivers.front_end.devices import FrontEndModel, told_chain
from afdm_torch.receivers.front_end.jacobian import Jacobian
from tests.oracles import ber, complex_noise, frames_of
from tests.parts.families import Bending

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|full diversity)")
FILTERED = a.Mixer(1, 5, filter_spread=[0, 0.16, 0.05])


def cheap(waveform=None, modulation="16qam", mixer=None, pilots=None):
    mixer = mixer or a.Mixer(1, 5)
    hardware = [
        a.RappAmplifier([3, 7], 2),
        a.CarrierOffset([-0.1, 0.1]),
        a.PhaseNoise(0.01),
        a.DCOffset(-20),
    ]
    radios = a.Radios(mixer, mixer, per_frame=True)
    return a.Link(
        waveform or a.AFDM(256), modulation, radios=radios, impairments=hardware, pilots=pilots
    )


def sure(symbols):
    return a.Gaussian(symbols, torch.zeros(len(symbols), 1, dtype=torch.float64))


def test_the_told_chain_reproduces_the_link_with_a_turning_prefix():
    link = cheap(a.AFDM(48, c1=0.07), mixer=FILTERED).double()
    frames, waveform = frames_of(link, 4, 120), link.frame_format.waveform
    seen = frames.observation
    chain = told_chain(seen)
    response = seen.channel.response(waveform)
    radiated = chain.radiate(waveform, sure(frames.symbols), 4)
    arrived = chain.undo(torch.cat([seen.prefix, seen.samples], -1), 48)
    torch.testing.assert_close(convolve(response, radiated.mean), arrived, atol=5e-3, rtol=0)

    # The taps are the derivative of that, which the slopes at the nearest knot come close to.
    change = 1e-3 * complex_noise(4, 48)
    moved = chain.radiate(waveform, sure(frames.symbols + change), 4)
    true = convolve(response, moved.mean - radiated.mean)
    linear = radiated.taps(response, waveform)(waveform.modulate(change))
    assert (linear - true).norm() < 0.03 * true.norm()


@pytest.mark.parametrize("kind", [AmplifierPiece, a.Piece], ids=["at the knots", "by default"])
def test_the_amplifiers_fit_is_the_regression_over_a_gaussian(kind):
    amplifier, nothing = a.RappAmplifier(4, 2), torch.zeros(0).double()
    curve = amplifier.reveal(a.Hardware.ideal(complex_noise(1, 2)), nothing, 2).gain_curve
    mean, error = torch.tensor([[0.9 + 0.8j]]).cdouble(), 0.5 * complex_noise(200_000)
    fit = kind.linearise(AmplifierPiece(curve), a.Gaussian(mean, torch.tensor([[0.25]]).double()))
    output = amplifier(mean[0] + error, nothing, 1)
    columns = torch.stack([torch.ones_like(error), error, error.conj()], -1)
    expected = torch.linalg.lstsq(columns, output[:, None]).solution[:, 0]
    found = torch.cat([fit.output.mean[0], fit.direct[0][0], fit.image[0][0]])
    torch.testing.assert_close(found, expected, atol=0.015, rtol=0)
    left = (output - columns @ expected).abs().square().mean().item()
    assert fit.distortion.item() == pytest.approx(left, rel=0.3)


@pytest.mark.parametrize("own", [[], [Bending(stage) for stage in a.Stage]], ids=["shipped", "own"])
def test_each_sensitivity_is_the_derivative_of_its_piece(own):
    waveform, size = a.OFDM(64), 64
    model = FrontEndModel(size, ["filters"] if own else [], own)
    symbols, response = complex_noise(1, size), complex_noise(1, 2, 1).expand(1, 2, size)
    values = 0.2 * torch.randn(1, len(model.places), dtype=torch.float64)
    chain = model.chain(values)

    def received(values):
        other = model.chain(values)
        samples = convolve(response, other.radiate(waveform, sure(symbols), 3).mean)
        for piece in other.rx:
            samples = piece(samples)
        return chain.undo(samples, size)

    changes = (
        torch.stack(
            [
                received(values + 1e-5 * one) - received(values)
                for one in torch.eye(len(model.places))
            ],
            1,
        )
        / 1e-5
    )
    radiated = chain.radiate(waveform, sure(symbols), 3)
    jacobian = chain.sensitivities(
        model.devices, radiated, response, convolve(response, radiated.mean)
    )
    rows = torch.view_as_real(changes).flatten(-2)
    expected = rows @ rows.mT / size
    scale = expected.diagonal(0, -2, -1).sqrt()
    for found in (jacobian.gram(), jacobian.project(changes)):
        assert ((found - expected) / scale[..., None] / scale).abs().max() < 0.08


@pytest.mark.parametrize(
    ("kind", "mixer"), [(MixerPiece, FILTERED), (a.Piece, a.Mixer(1, 5))], ids=["exact", "default"]
)
def test_a_linearisation_says_how_much_of_the_variance_passes(kind, mixer):
    imbalance, _ = a.Radios(mixer, per_frame=True).draw(3, a.seeded_generator(0))
    piece = MixerPiece(a.IQImbalance(1.5 * imbalance.direct, imbalance.image))
    belief = a.Gaussian(complex_noise(3, 8), torch.full((3, 1), 0.25).double())
    passed = piece(0.5 * complex_noise(3, 100_000)).abs().square().mean(-1, keepdim=True)
    found = kind.linearise(piece, belief).output.variance
    torch.testing.assert_close(found, passed, rtol=0.02, atol=0)


def test_filters_in_series_act_as_one_behind_the_other():
    def applied(taps, samples):
        return sum(
            direct * late + image * late.conj()
            for lag, (direct, image) in enumerate(zip(*taps, strict=True))
            for late in [torch.nn.functional.pad(samples, (lag, -lag))]
        )

    first, second = ((tuple(complex_noise(n, 9)), tuple(complex_noise(n, 9))) for n in (3, 2))
    samples = complex_noise(9)
    torch.testing.assert_close(
        applied(in_series(first, second), samples), applied(second, applied(first, samples))
    )


def test_modulated_sensitivities_equal_written_out_ones():
    before, after, carrier = complex_noise(3, 2, 16), complex_noise(3, 4, 16), complex_noise(3, 16)
    shapes, signals = torch.randn(5, 16).double(), complex_noise(3, 2, 16)
    short = Jacobian(
        torch.cat([before, after], 1),
        Modulated(carrier, shapes, products_of(shapes)),
        before.shape[1],
    )
    full = Jacobian(torch.cat([before, carrier[:, None] * shapes, after], 1))
    torch.testing.assert_close(
        (short.gram(), short.project(signals)), (full.gram(), full.project(signals))
    )


def test_sweeps_undo_a_mixer_with_filters():
    mixer, _ = a.Radios(FILTERED, per_frame=True).draw(8, a.seeded_generator(0))
    samples = complex_noise(8, 40)
    torch.testing.assert_close(
        MixerPiece(mixer, 14).undo(mixer(samples)), samples, atol=1e-6, rtol=0
    )


def test_untrained_the_learned_receiver_equals_the_classical_one():
    link = cheap(a.AFDM(64))
    seen = frames_of(link, 8, 24).observation
    classical = a.FrontEndEM(link.frame_format)
    learned = a.LearnedFrontEnd(link.frame_format, offsets=classical.offsets).eval()
    torch.testing.assert_close(learned(seen), classical(seen))


@pytest.mark.parametrize("name", ["front_end_em", "learned_front_end"])
def test_it_finds_the_hardware_and_loses_no_frame(name):
    link = cheap()
    frames = frames_of(link, 24, 40)
    true = frames.observation
    is_learned = name == "learned_front_end"
    receiver = a.load_receiver(name, link) if is_learned else a.FrontEndEM(link.frame_format)
    with torch.no_grad():
        found = receiver.detect(true)
    assert torch.equal(found.llrs > 0, frames.bits.bool())
    assert ber(a.VAMP(link.frame_format), frames) > 0.05
    for ours, theirs in ((found.tx, true.tx), (found.rx, true.rx)):
        torch.testing.assert_close(ours.mismatch(), theirs.mismatch(), atol=0.02, rtol=0)
    torch.testing.assert_close(found.hardware.dc, true.hardware.dc, atol=0.01, rtol=0)
    # A common phase may be the amplifier's or the oscillator's.
    turn = found.hardware.rotation() - true.hardware.rotation()
    assert turn.std(-1).max() < 0.04
    probe = torch.linspace(0.5, 1.8, 8).cfloat().expand(24, -1)
    torch.testing.assert_close(
        found.hardware.amplify(probe).abs(), true.hardware.amplify(probe).abs(), atol=0.04, rtol=0
    )


@pytest.mark.parametrize(
    "link",
    [
        cheap(mixer=FILTERED),
        cheap(pilots=a.Pilots()),
        cheap(a.OTFS(256), "qpsk", pilots=a.Pilots()),
        cheap(a.OFDM(128), "qpsk"),
    ],
    ids=["filters", "pilots", "otfs", "ofdm"],
)
def test_the_shipped_weights_serve_other_links(link):
    assert ber(a.load_receiver("learned_front_end", link), frames_of(link, 12, 34)) < 2e-3


@pytest.mark.parametrize("error_db", [-3, 3])
def test_the_shipped_weights_cope_with_a_wrong_noise_variance(error_db):
    link = cheap()
    frames, receiver = frames_of(link, 96, 20), a.load_receiver("learned_front_end", link)
    stated = frames.observation.noise_variance * 10 ** (error_db / 10)
    misled = replace(frames, observation=replace(frames.observation, noise_variance=stated))
    assert ber(receiver, misled) < 1.2 * ber(receiver, frames)


def test_each_piece_that_is_left_out_costs():
    link = cheap()
    frames = frames_of(link, 12, 34)
    assert ber(a.FrontEndEM(link.frame_format, 12, ["filters"]), frames) == 0
    for piece in ("tx_mixer", "amplifier", "oscillator", "rx_mixer", "dc"):
        assert ber(a.FrontEndEM(link.frame_format, 8, piece), frames) > 0, piece
    with pytest.raises(a.InputError, match="without: unknown value 'amp'"):
        a.FrontEndEM(link.frame_format, without=["amp"])


def test_calibration_learns_one_pair_of_radios():
    hardware = [a.RappAmplifier(4, 2), a.CarrierOffset(0.08), a.DCOffset(-20)]
    link = a.Link(modulation="16qam", impairments=hardware)
    receiver = a.FrontEndEM(link.frame_format, 1, calibrated=True)
    seen = frames_of(link, 16, 10, seed=1).observation
    with pytest.raises(a.InputError, match="has not been calibrated"):
        receiver(seen)
    receiver.calibrate(frames_of(link, 48, 30))
    found = receiver.detect(seen)
    assert receiver.knowledge() == "channel, calibrated on these radios"
    torch.testing.assert_close(found.tx.mismatch(), seen.tx.mismatch(), atol=0.01, rtol=0)
    torch.testing.assert_close(
        found.hardware.rotation(), seen.hardware.rotation(), atol=0.05, rtol=0
    )


def test_the_genie_and_the_blind_receivers_serve_a_file(tmp_path):
    link, stop = cheap(a.AFDM(64)), a.StopRule(max_frames=16)
    file = a.FrameFile(a.export_frames(link, tmp_path / "a.npz", 16, 20))

    def errors(source):
        kinds = {"genie": a.FrontEndGenie, "blind": a.FrontEndEM}
        receivers = {name: kind(source.frame_format) for name, kind in kinds.items()}
        return [point.bit_errors for point in a.evaluate(source, receivers, 20, stop=stop).points]

    assert errors(file) == errors(link)


def test_front_end_em_does_not_run_off_where_both_images_coincide():
    radios, flaws = a.Radios.random(), [a.RappAmplifier(5, 2), a.PhaseNoise(0.01)]
    link = a.Link(a.AFDM(256), "16qam", a.AWGNChannel(), radios, impairments=flaws)
    assert ber(a.FrontEndEM(link.frame_format), frames_of(link, 16, 17)) < 0.01
