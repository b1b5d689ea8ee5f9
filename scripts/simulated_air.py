"""A pair of radios and the air between them, from numpy and scipy alone.

over_the_air.py and the tests record bursts through it, so it shares no code with the receiver.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import czt


def mixer(samples, gain, phase_deg, echo=0.0):
    """`echo` is the second tap of a filter that the I branch alone has."""
    phase, i = np.deg2rad(phase_deg), samples.real + echo * np.roll(samples.real, 1)
    return gain * i + 1j * (np.cos(phase) * samples.imag + np.sin(phase) * samples.real)


@dataclass(frozen=True)
class Air:
    """Paths are (gain, delay in played samples, Doppler in Hz). Rates are in Hz."""

    snr_db: float = 28.0
    offset: float = 60e3
    drift_ppm: float = 50.0
    paths: tuple = ((0.9, 0.0, 0), (0.35j, 1.4, 0), (-0.2 + 0.15j, 3.7, 0))
    tx: tuple = (1.1, 4.0)
    rx: tuple = (0.88, -5.0)
    dc: complex = 0.02 - 0.01j
    lead: float = 3000.3
    rate: float = 2e6
    rms: float = 0.18
    backoff_db: float = np.inf
    """Of a Rapp amplifier with a smoothness of 2."""
    linewidth: float = 0.0
    leak: complex = 0j
    """The transmitter's carrier, over the frames' amplitude."""

    def record(self, burst, copies=1, seed=0):
        """Play some copies back to back, `lead` played samples into the recording."""
        sent = mixer(burst.samples.astype(complex), *self.tx)
        frames = sent[burst.layout.frame_starts[0] * burst.oversampling :]
        sent += self.leak * frames.std()
        sent /= (1 + np.abs(sent / frames.std()) ** 4 / 10 ** (self.backoff_db / 5)) ** 0.25
        power = np.mean(np.abs(frames) ** 2)
        played = np.pad(np.tile(sent, copies), (0, 2 * int(self.lead) + 64))
        step = burst.sample_rate / self.rate / (1 + self.drift_ppm * 1e-6)
        count, size = int(len(played) / step), len(played)
        index, bins = np.arange(count), np.arange(size) - size // 2
        spectrum, arrived = np.fft.fftshift(np.fft.fft(played)) / size, 0
        for doppler in {path[2] for path in self.paths}:
            response = sum(
                gain * np.exp(-2j * np.pi * bins * (self.lead + delay) / size)
                for gain, delay, own in self.paths
                if own == doppler
            )
            # The band-limited signal itself, at the receiver's instants.
            wave = czt(spectrum * response, count, np.exp(2j * np.pi * step / size))
            turns = (self.offset + doppler) / burst.sample_rate + bins[0] / size
            arrived = arrived + wave * np.exp(2j * np.pi * turns * step * index)
        rng = np.random.default_rng(seed)
        noise = rng.normal(size=(count, 2)) @ [1, 1j]
        walk = rng.normal(size=count).cumsum() * np.sqrt(2 * np.pi * self.linewidth / self.rate)
        arrived = arrived * np.exp(1j * walk)
        variance = self.rate / burst.symbol_rate * 10 ** (-self.snr_db / 10)
        heard = (arrived / np.sqrt(power) + noise * np.sqrt(variance / 2)) / np.sqrt(1 + variance)
        return mixer(self.rms * heard, *self.rx) + self.dc


def write_cu8(samples, path):
    pairs = np.stack([samples.real, samples.imag], -1)
    np.rint(pairs * 128 + 127.5).clip(0, 255).astype(np.uint8).tofile(path)
    return path
