"""One way to read a few of a file's frames: the samples that it predicts, and what is left."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from afdm_torch.channels.models import Paths
from afdm_torch.channels.taps import convolve
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.hardware.state import Hardware
from afdm_torch.phy.samples import energy, phasor
from afdm_torch.phy.waveform import Waveform

_STEPS = 3
_PHASE_TERMS = 5
_IMAGE_LAGS = 3


@dataclass(frozen=True)
class Trial:
    """Frames in double precision. Hardware that is None is not described."""

    samples: Tensor
    """With any prefix."""
    noise_variance: float
    symbols: Tensor
    waveform: Waveform
    channel: Tensor | Paths
    taps: int
    tx: IQImbalance | None
    rx: IQImbalance | None
    hardware: Hardware | None

    @cached_property
    def response(self) -> Tensor:
        """h[l, n], `[frames, taps, N]`."""
        if isinstance(self.channel, Paths):
            return self.channel.response(self.waveform.size, self.taps - 1)
        return self.channel.expand(-1, -1, self.waveform.size)

    @cached_property
    def radiated(self) -> Tensor:
        """What enters the channel, with a prefix as long as the channel needs."""
        lead = self.taps - 1 + (0 if self.tx is None else self.tx.memory)
        stream = self.waveform.add_prefix(self.waveform.modulate(self.symbols), lead)
        if self.tx is not None:
            stream = self.tx(stream)
        return stream if self.hardware is None else self.hardware.amplify(stream)

    @cached_property
    def expected(self) -> Tensor:
        """What should leave the channel, without noise, `[frames, N]`."""
        return convolve(self.response, self.radiated)

    @cached_property
    def arrived(self) -> Tensor:
        """The samples with all that is known of the receiving radio undone, `[frames, N]`."""
        stream = self.samples if self.hardware is None else self.samples - self.hardware.dc
        if self.rx is not None:
            stream = self.rx.undo(stream)
        frame = stream[:, -self.waveform.size :]
        return frame if self.hardware is None else frame * phasor(-self.hardware.rotation())

    @cached_property
    def power(self) -> float:
        """The mean power of the expected signal."""
        return float(energy(self.expected).mean())

    @cached_property
    def gain(self) -> float:
        """How much of the expected signal the samples hold."""
        held = float((self.expected.conj() * self.arrived).real.mean())
        return held / max(self.power, torch.finfo(torch.float64).tiny)

    @cached_property
    def residual(self) -> float:
        """The power that is left of the samples, at whichever positive scale suits them best."""
        return float(energy(self.arrived - max(self.gain, 0) * self.expected).mean())


def residual_beyond_hardware(trial: Trial) -> float:
    """Estimate the noise variance, beside a least-squares fit of each frame's own radios."""
    size = trial.waveform.size
    time = torch.linspace(0, 1, size, dtype=torch.float64)
    # A ramp for the carrier offset, and the slowest turns of the phase noise.
    shapes = torch.stack([time, *(torch.cos(math.pi * k * time) for k in range(1, _PHASE_TERMS))])
    turning = 0 if trial.hardware is not None else min(_PHASE_TERMS, size // 8)
    shapes, rotation = shapes[:turning], torch.ones_like(trial.expected)
    for _ in range(_STEPS if turning else 1):
        # At most half of a frame's values go into the fit.
        terms = torch.stack(_terms(trial, rotation)[: max(1, (size - turning) // 2)], 1)
        columns = torch.cat([1j * terms[:, :1] * shapes, terms, 1j * terms], 1)
        design = torch.view_as_real(columns).flatten(-2).mT
        target = torch.view_as_real(trial.arrived.resolve_conj()).flatten(-2)[..., None]
        fit = torch.linalg.lstsq(design, target, rcond=1e-6, driver="gelsd")
        # The step is in proportion to the signal that the frame holds.
        gain = torch.hypot(*fit.solution[:, [turning, turning + terms.shape[1]]].unbind(1))
        rotation = rotation * phasor(fit.solution[:, :turning, 0] / gain.clamp_min(0.1) @ shapes)
    free_values = (2 * size - fit.rank).sum().clamp_min(1)
    return float(2 * (target - design @ fit.solution).square().sum() / free_values)


def _terms(trial: Trial, rotation: Tensor) -> list[Tensor]:
    """The signal, then what the unknown radios may add to it, strongest first."""

    def through(stream: Tensor) -> Tensor:
        return convolve(trial.response, stream) * rotation

    sent, signal = trial.radiated, trial.expected * rotation
    images = []
    for lag in range(_IMAGE_LAGS):
        images.append([through(sent.conj().roll(lag, -1))] if trial.tx is None else [])
        images[-1] += [signal.conj().roll(lag, -1)] if trial.rx is None else []
    if trial.tx is None and trial.rx is None:
        images[0].append(through(sent.conj()).conj())
    others = []
    if trial.hardware is None:
        offset = torch.full_like(signal, math.sqrt(trial.power))
        others = [offset, through(sent * energy(sent)), through(sent * sent.abs())]
        others += [through(sent * sent.square().real)] if trial.tx is None else []
    return [signal, *images[0], *others, *(term for later in images[1:] for term in later)]
