"""Each family of parts: the shipped ones, and those of examples/own_parts."""

import sys
from pathlib import Path

import torch
import yaml

import afdm_torch as a

EXAMPLES = Path(__file__).parents[2] / "examples/own_parts"
sys.path.append(str(EXAMPLES))

from my_channel import TwoRays  # noqa: E402
from my_code import Hamming as Hamming  # noqa: E402
from my_compensator import Compensated  # noqa: E402
from my_denoiser import Doubting as Doubting  # noqa: E402
from my_detector import Turbo  # noqa: E402
from my_device import Droop  # noqa: E402
from my_estimator import TapGate as TapGate  # noqa: E402
from my_impairment import Impulses  # noqa: E402
from my_predistorter import Cubic  # noqa: E402
from my_steering import Pacer as Pacer  # noqa: E402
from my_suppressor import Gate  # noqa: E402
from my_waveform import Hadamard  # noqa: E402


def example(name):
    settings = yaml.safe_load((EXAMPLES / f"{name}.yaml").read_text())
    settings.pop("_target_", None)
    return settings


class Bending(a.Device):
    """At any stage: a phase that grows with the power, and a gain that ripples."""

    unknowns = 2

    def __init__(self, stage):
        super().__init__()
        self.stage = stage

    def _ripple(self, samples, drawn, size):
        time = torch.arange(size - samples.shape[-1], size).to(drawn)
        return (0.2 * drawn[:, 1, None] * torch.cos(time * 6 * torch.pi / size)).exp()

    def forward(self, samples, drawn, size):
        turned = samples * (0.05j * drawn[:, 0, None] * (samples * samples.conj())).exp()
        return turned * self._ripple(samples, drawn, size)

    def undo(self, samples, drawn, size):
        turned = samples / self._ripple(samples, drawn, size)
        return turned * (-0.05j * drawn[:, 0, None] * (turned * turned.conj())).exp()


def measured_samples():
    return torch.randn(2000, dtype=torch.complex64, generator=a.seeded_generator(0))


def measured_amplifier():
    wanted = measured_samples()
    return a.MeasuredAmplifier(wanted, wanted * (1 - (0.03 - 0.02j) * wanted.abs()), [-3, 0])


WAVEFORMS = {kind.name: kind for kind in (a.AFDM, a.OFDM, a.OTFS, a.OCDM, Hadamard)}
CONSTELLATIONS = {
    **{name: lambda name=name: a.Constellation(name) for name in ("bpsk", "8psk", "16qam")},
    "star8": lambda: a.Constellation(**example("modulation/star8")),
    "pam4": lambda: a.Constellation(points=[3, 1, -3, -1]),
    "trainable": lambda: a.Constellation("qpsk", trainable=True),
}
CHANNELS = {
    "awgn": a.AWGNChannel,
    "doubly_selective": a.DoublySelectiveChannel,
    "tdl": lambda: a.TDLChannel(model="D"),
    "eva": lambda: a.ProfileChannel(**example("channel/eva")),
    "two_rays": TwoRays,
}
IMPAIRMENTS = {
    "rapp": lambda: a.RappAmplifier([5, 9], [2, 3]),
    "am_pm": lambda: a.AMPM([-5, 5]),
    "measured": measured_amplifier,
    "cfo": lambda: a.CarrierOffset([-0.1, 0.1]),
    "phase_noise": lambda: a.PhaseNoise([0.001, 0.01]),
    "dc_offset": lambda: a.DCOffset([-30, -20]),
    "adc": lambda: a.ADC([6, 8]),
    "learned_predistorter": a.LearnedPredistorter,
    "inverse_predistorter": lambda: a.InversePredistorter(0.2, 1),
    "impulses": lambda: Impulses(0.05),
    "cubic": Cubic,
    "droop": Droop,
    "impulsive_noise": lambda: a.ImpulsiveNoise([0.01, 0.05], [-20, -10]),
    "noise_burst": lambda: a.NoiseBurst([2, 6], -10),
    "narrowband": lambda: a.NarrowbandInterference(-20, bandwidth=[0, 0.1], keying=9, sweep=0.01),
    "recorded": lambda: a.RecordedInterference(measured_samples(), [-25, -20]),
    "compression": lambda: a.Compression([2, 3]),
    "clipping": lambda: a.Clipping(2),
    "sometimes": lambda: a.Sometimes(a.PhaseNoise([0.001, 0.01]), 0.5),
}
RECEIVERS = {
    "mmse": a.MMSE,
    "wl_mmse_rx": a.RxWidelyLinearMMSE,
    "wl_mmse": a.WidelyLinearMMSE,
    "cascade": a.Cascade,
    "cascade_mrc": lambda frames: a.Cascade(frames, a.MRCDetector(3)),
    "cascade_ep": lambda frames: a.Cascade(frames, a.EPDetector(2)),
    "circularity": a.CircularityCompensator,
    "ep": lambda frames: a.EP(frames, 2),
    "vamp": lambda frames: a.VAMP(frames, 2),
    "ml": a.ML,
    "blind_em": lambda frames: a.BlindEM(frames, 2),
    "front_end_em": lambda frames: a.FrontEndEM(frames, 2),
    "front_end_genie": lambda frames: a.FrontEndGenie(frames, 2),
    "learned_cascade": lambda frames: a.LearnedCascade(frames, memory=1),
    "learned_vamp": lambda frames: a.LearnedVAMP(frames, 2),
    "learned_blind": lambda frames: a.LearnedBlind(frames, 2),
    "learned_unfolded": lambda frames: a.LearnedUnfolded(frames, 2),
    "learned_front_end": lambda frames: a.LearnedFrontEnd(frames, 2, 8).eval(),
    "robust_em": lambda frames: a.RobustEM(frames, 2),
    "robust_genie": lambda frames: a.RobustGenie(frames, 2),
    "learned_robust": lambda frames: a.LearnedRobust(frames, 2, 8).eval(),
    "gated": lambda frames: a.VAMP(frames, 2, suppressor=Gate()),
    "learned_resnet": lambda frames: a.LearnedResNet(frames, 1),
    "compensated": lambda frames: Compensated(
        frames, torch.nn.Linear(2, 2), a.VAMP(frames, 2, told=False)
    ),
    "turbo": lambda frames: Turbo(frames, 2),
}


def receivers_for(link):
    """Every receiver that can serve a link of more than a few bits."""
    whole = {
        "blind_em": a.BlindEM,
        "cascade_mrc": lambda frames: a.Cascade(frames, a.MRCDetector()),
    }
    declined = {"ml"} | (set() if link.frame_format.constellation.is_proper() else {"circularity"})
    return {
        name: build(link.frame_format).eval()
        for name, build in (RECEIVERS | whole).items()
        if name not in declined
    }
