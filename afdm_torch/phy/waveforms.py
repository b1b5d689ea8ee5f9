"""AFDM, OFDM, OTFS and OCDM: unitary maps between N symbols and N samples."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from afdm_torch.core.accelerators import in_double
from afdm_torch.core.errors import InputError, check_choice, check_integer, check_number
from afdm_torch.core.tensors import complex_type, constant, shallow_copy
from afdm_torch.phy.fourier import chirped_fft
from afdm_torch.phy.samples import phasor
from afdm_torch.phy.waveform import Waveform, guarded_doppler_bins


class AFDM(Waveform):
    r"""Affine frequency division multiplexing, with a chirp-periodic prefix.

    .. math::
        A = \Lambda(c_2) F \Lambda(c_1), \quad \Lambda(c) = \mathrm{diag}(e^{-j 2 \pi c n^2})

    Either chirp rate may be a tensor that requires a gradient; float64 keeps long frames accurate.

    Args:
        size: N, the symbols in a frame.
        c1: The chirp rate in time. A `Link` derives a missing one from its channel as
            (2(⌈ν_max⌉ + 1) + 1)/(2N); outside one, ν_max is the paper's 2.
        c2: The chirp rate over the symbols; by default min(1e-4, 1/(32N)).
        trainable: Those of `c1` and `c2` that become parameters.

    >>> afdm = AFDM(16)
    >>> symbols = torch.randn(3, 16, dtype=torch.complex64)
    >>> torch.allclose(afdm.demodulate(afdm.modulate(symbols)), symbols, atol=1e-5)
    True
    """

    spreads_symbols = True

    def __init__(
        self,
        size: int = 64,
        c1: float | Tensor | None = None,
        c2: float | Tensor | None = None,
        trainable: Sequence[str] = (),
    ) -> None:
        super().__init__(size)
        self._derives_c1 = c1 is None
        self.c1 = _chirp_rate("c1", c1, self._c1_for(max_doppler=2))
        self.c2 = _chirp_rate("c2", c2, min(1e-4, 1 / (32 * self.size)))
        for name in [trainable] if isinstance(trainable, str) else trainable:
            name = check_choice("trainable", name, ("c1", "c2"))
            setattr(self, name, _parameter(_plain(getattr(self, name))))

    def modulate(self, symbols: Tensor) -> Tensor:
        chirps = self._chirp(self.c2, symbols), self._chirp(self.c1, symbols)
        return chirped_fft(symbols, *chirps, inverse=True)

    def demodulate(self, samples: Tensor) -> Tensor:
        chirps = self._chirp(-self.c1, samples), self._chirp(-self.c2, samples)
        return chirped_fft(samples, *chirps, inverse=False)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"c1": _plain(self.c1), "c2": _plain(self.c2)}

    def _chirp(self, rate: float | Tensor, like: Tensor) -> Tensor:
        build = _chirp if isinstance(rate, Tensor) else _cached_chirp
        return build(rate, self.size, complex_type(like.dtype), like.device)

    def prefix_phase(self, length: int, like: Tensor) -> Tensor | None:
        if not isinstance(self.c1, Tensor):
            turns = (2 * self.size * self.c1, self.size**2 * self.c1)
            if all(abs(turn - round(turn)) < 1e-11 for turn in turns):
                return None
        build = _prefix_phase if isinstance(self.c1, Tensor) else _cached_prefix_phase
        return build(self.c1, length, self.size, like.dtype, like.device)

    def _c1_for(self, max_doppler: float) -> float:
        return (2 * guarded_doppler_bins(max_doppler) + 1) / (2 * self.size)

    def fitted_to(self, max_delay: int, max_doppler: float) -> AFDM:
        fitted = self
        if self._derives_c1:
            # A copy keeps a subclass, and shares any other parameters.
            fitted, c1 = shallow_copy(self), self._c1_for(max_doppler)
            fitted._derives_c1 = False
            fitted.c1 = _parameter(c1) if isinstance(self.c1, Tensor) else c1
        spread, step = 2 * math.ceil(max_doppler) + 1, abs(2 * self.size * _plain(fitted.c1))
        if max_delay and not spread - 1e-6 <= step <= (self.size - spread) / max_delay + 1e-6:
            warnings.warn(
                f"AFDM loses full diversity: paths overlap unless {spread} ≤ 2N·c1 ≤ "
                f"(N − {spread})/{max_delay}, but N = {self.size} and 2N·c1 = {step:g}",
                stacklevel=3,
            )
        return fitted

    def mirror(self, powers: Tensor) -> Tensor:
        return powers.mean(-1, keepdim=True)

    def pilot_pattern(self, max_delay: int, doppler_bins: int) -> tuple[Tensor, Tensor]:
        # With the derived c1 this is Q = (l_max + 1)(2(ν_max + ζ) + 1) − 1 of Bemani et al.
        guards = (
            math.ceil(max_delay * abs(2 * self.size * _plain(self.c1)) - 1e-6) + 2 * doppler_bins
        )
        return torch.tensor([0]), torch.arange(-guards, guards + 1) % self.size


class OFDM(Waveform):
    r"""Orthogonal frequency division multiplexing: A is the DFT.

    .. math::
        A_{k n} = e^{-j 2 \pi k n / N} / \sqrt{N}

    Args:
        size: N, the number of subcarriers.

    >>> OFDM(4).modulate(torch.tensor([2, 0, 0, 0j])).real
    tensor([1., 1., 1., 1.])
    """

    spreads_symbols = False

    def modulate(self, symbols: Tensor) -> Tensor:
        return torch.fft.ifft(symbols, norm="ortho")

    def demodulate(self, samples: Tensor) -> Tensor:
        return torch.fft.fft(samples, norm="ortho")

    def mirror(self, powers: Tensor) -> Tensor:
        return powers.flip(-1).roll(1, -1)

    def pilot_pattern(self, max_delay: int, doppler_bins: int) -> tuple[Tensor, Tensor]:
        # One guarded subcarrier for each tap, evenly spaced.
        pilots = torch.arange(max_delay + 1) * self.size // (max_delay + 1)
        guards = torch.arange(-2 * doppler_bins, 2 * doppler_bins + 1)
        return pilots, (pilots[:, None] + guards).flatten() % self.size


class OTFS(Waveform):
    r"""Orthogonal time frequency space, with rectangular pulses and one prefix for the frame.

    Symbols lie on a `[Doppler bins, delay bins]` grid, row by row. With M delay bins,

    .. math::
        A = F_{N/M} \otimes I_M

    Args:
        size: N, the symbols in a frame.
        delay_bins: M, which divides N. By default the grid is as square as N allows.

    >>> OTFS(128).delay_bins
    16
    """

    spreads_symbols = True

    def __init__(self, size: int = 64, delay_bins: int | None = None) -> None:
        super().__init__(size)
        if delay_bins is None:
            rows = max(k for k in range(1, math.isqrt(self.size) + 1) if self.size % k == 0)
            if rows == 1 and self.size > 3:
                raise InputError(f"OTFS needs a grid, but {self.size} is prime", "size")
            delay_bins = self.size // rows
        self.delay_bins = check_integer("delay_bins", delay_bins, 1, self.size)
        if self.size % self.delay_bins:
            raise InputError(f"{delay_bins} does not divide the size {self.size}", "delay_bins")

    def modulate(self, symbols: Tensor) -> Tensor:
        return torch.fft.ifft(self._grid(symbols), dim=-2, norm="ortho").flatten(-2)

    def demodulate(self, samples: Tensor) -> Tensor:
        return torch.fft.fft(self._grid(samples), dim=-2, norm="ortho").flatten(-2)

    def _grid(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (-1, self.delay_bins))

    def mirror(self, powers: Tensor) -> Tensor:
        if powers.shape[-1] == 1:
            return powers
        return self._grid(powers).flip(-2).roll(1, -2).flatten(-2)

    def pilot_pattern(self, max_delay: int, doppler_bins: int) -> tuple[Tensor, Tensor]:
        rows = self.size // self.delay_bins
        if rows < 2 * doppler_bins - 1:
            raise InputError(f"an OTFS grid of {rows} Doppler bins is too short for this Doppler")
        doppler = torch.arange(-2 * doppler_bins, 2 * doppler_bins + 1) % rows
        delay = torch.arange(-max_delay, max_delay + 1) % self.delay_bins
        return torch.tensor([0]), (doppler[:, None] * self.delay_bins + delay).flatten()


class OCDM(Waveform):
    r"""Orthogonal chirp division multiplexing (Ouyang and Zhao 2016): A is the Fresnel transform.

    .. math::
        A = F^H \mathrm{diag}(e^{-j \pi k (k - \rho) / N}) F, \quad \rho = N \text{ mod } 2

    Args:
        size: N, the number of chirps.

    >>> bool(torch.allclose(OCDM(8).matrix().abs(), torch.tensor(8**-0.5)))
    True
    """

    def modulate(self, symbols: Tensor) -> Tensor:
        return torch.fft.ifft(torch.fft.fft(symbols) * self._spectrum(symbols).conj())

    def demodulate(self, samples: Tensor) -> Tensor:
        return torch.fft.ifft(torch.fft.fft(samples) * self._spectrum(samples))

    def _spectrum(self, like: Tensor) -> Tensor:
        """A is circulant, with these eigenvalues."""
        return _fresnel_spectrum(self.size, complex_type(like.dtype), like.device)


def chirp_before_fft(waveform: Waveform, like: Tensor) -> Tensor | None:
    """c, if `demodulate(r)` is the FFT of c·r up to a phase on each symbol."""
    method = getattr(waveform.demodulate, "__func__", None)  # A subclass may have its own.
    if isinstance(waveform, AFDM) and method is AFDM.demodulate:
        return waveform._chirp(-waveform.c1, like)
    return like.new_ones(waveform.size) if method is OFDM.demodulate else None


def _chirp_rate(key: str, rate: float | Tensor | None, default: float) -> float | Tensor:
    if rate is None:
        return default
    return rate if isinstance(rate, Tensor) else check_number(key, rate, -1e3, 1e3)


def _parameter(rate: float) -> nn.Parameter:
    return nn.Parameter(torch.tensor(rate))


def _plain(rate: float | Tensor) -> float:
    return rate.item() if isinstance(rate, Tensor) else rate


def _turns(turns: Tensor) -> Tensor:
    return phasor(2 * math.pi * (turns % 1))


def _chirp(rate: float | Tensor, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    rate, time = _exactly(rate, 0, size)
    return _turns(rate * time.square()).to(dtype).to(device)


def _prefix_phase(
    c1: float | Tensor, length: int, size: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    c1, time = _exactly(c1, -length, 0)
    return _turns(c1 * (time.square() - (time % size).square())).to(dtype).to(device)


def _exactly(rate: float | Tensor, first: int, end: int) -> tuple[float | Tensor, Tensor]:
    """With the times, in double precision: in single, a phase is off by 3e-3 at N = 4096."""
    rate = in_double(rate) if isinstance(rate, Tensor) else rate
    device = rate.device if isinstance(rate, Tensor) else "cpu"
    return rate, torch.arange(first, end, dtype=torch.float64, device=device)


@constant
def _fresnel_spectrum(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    bins = torch.arange(size, dtype=torch.float64, device="cpu")
    return _turns(-bins * (bins - size % 2) / (2 * size)).to(dtype).to(device)


_cached_chirp, _cached_prefix_phase = constant(_chirp), constant(_prefix_phase)

WAVEFORMS: dict[str, type[Waveform]] = {kind.name: kind for kind in (AFDM, OFDM, OTFS, OCDM)}
