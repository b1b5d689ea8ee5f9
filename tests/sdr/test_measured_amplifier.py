import numpy as np
import torch

from afdm_torch import MeasuredAmplifier


def compressed(samples):
    return samples / (1 + 0.3 * abs(samples))


def test_drive_scales_the_amplitude_that_meets_the_curve():
    wanted = np.random.default_rng(0).normal(size=(20_000, 2)) @ [1, 1j] / 2**0.5
    amplifier = MeasuredAmplifier(wanted, compressed(wanted), drive_db=20 * np.log10(2))
    mean_gain = np.vdot(wanted, compressed(wanted)) / np.vdot(wanted, wanted)
    probe = np.linspace(0.2, 1.2, 6) * 1j
    output = amplifier(torch.from_numpy(probe), torch.zeros(0), 1)
    np.testing.assert_allclose(output, compressed(2 * probe) / 2 / mean_gain, rtol=0.01)
