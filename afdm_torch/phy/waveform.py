"""The contract of a waveform, with defaults that are right for any unitary transform."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from afdm_torch.core.describing import settings_of
from afdm_torch.core.errors import InputError, check_integer
from afdm_torch.core.seeding import seeded_generator
from afdm_torch.core.tensors import FullPrecisionModule, computed_once, device_of
from afdm_torch.phy.samples import energy, phasor

MAX_SIZE = 65_536
_ENTRIES_PER_CHUNK = 2**20
_MOST_PILOTS, _MOST_SHIFTS = 64, 512
_UNITARY_TOLERANCE = 2e-3


class Waveform(FullPrecisionModule):
    r"""A unitary transform A between N symbols and N samples, with its prefix.

    .. math::
        s = A^H x, \quad y = A r

    A subclass implements `modulate` and `demodulate`, on `[..., N]`. The other methods have
    general defaults, which it may replace with closed forms.

    Args:
        size: N, the symbols in a frame.

    >>> class SingleCarrier(Waveform):
    ...     modulate = demodulate = staticmethod(torch.clone)
    >>> SingleCarrier(4).add_prefix(torch.arange(4), 2)
    tensor([2, 3, 0, 1, 2, 3])
    """

    name = "waveform"
    """By default the class's name in lower case."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.name == Waveform.name:
            cls.name = cls.__name__.lower()

    def __init__(self, size: int = 64) -> None:
        super().__init__()
        self.size = check_integer("size", size, 1, MAX_SIZE)

    def modulate(self, symbols: Tensor) -> Tensor:
        """The samples s = Aᴴx of symbols x, both `[..., N]`."""
        raise NotImplementedError(f"{type(self).__name__} must implement modulate")

    def demodulate(self, samples: Tensor) -> Tensor:
        """The symbols y = Ar of samples r, both `[..., N]`."""
        raise NotImplementedError(f"{type(self).__name__} must implement demodulate")

    def forward(self, symbols: Tensor) -> Tensor:
        """The same as `modulate`."""
        return self.modulate(symbols)

    def matrix(self, dtype: torch.dtype = torch.complex64) -> Tensor:
        """The dense A, `[N, N]`."""
        return self.demodulate(torch.eye(self.size, dtype=dtype)).mT

    def add_prefix(self, samples: Tensor, length: int) -> Tensor:
        """Continue the signal backwards by `length` samples: `[..., length + N]`."""
        prefix = wrapped(samples, length)
        if (phase := self.prefix_phase(length, samples)) is not None:
            prefix = prefix * phase
        return torch.cat([prefix, samples], -1)

    def prefix_phase(self, length: int, like: Tensor) -> Tensor | None:
        """What multiplies a cyclic prefix, `[length]`; None when nothing does."""
        return None

    def describe(self) -> dict[str, Any]:
        """The settings, as plain values: by default the public attributes."""
        settings = settings_of(self)
        settings.pop("spreads_symbols", None)
        return {"name": self.name} | settings

    def fitted_to(self, max_delay: int, max_doppler: float) -> Waveform:
        """This waveform with whatever it derives from a link's channel.

        Args:
            max_delay: The channel's last tap, in samples.
            max_doppler: Its largest Doppler shift, in subcarrier spacings.
        """
        return self

    @computed_once
    def spreads_symbols(self) -> bool:
        """Whether all symbols see much the same channel, so that one error variance serves a frame.

        If not, linear receivers find one for each symbol, in O(N²·L). By default it is measured:
        no small shift in delay and Doppler may leave a symbol much as it was.
        """
        with torch.no_grad():
            pulses = self._pulses(torch.arange(4) * (self.size - 1) // 3)
            shifts = [pair for pair in itertools.product(range(3), range(-2, 3)) if any(pair)]
            overlap = (self._shifted(pulses, shifts) * pulses.conj()).sum(-1)
        return bool(energy(overlap).max() < 0.25)

    def mirror(self, powers: Tensor) -> Tensor:
        """The power that the conjugate signal puts on each symbol, from `powers`, `[..., N]`."""
        if powers.shape[-1] == 1:
            return powers
        rows = []
        positions = torch.arange(self.size, device=powers.device)
        for chosen in positions.split(max(1, _ENTRIES_PER_CHUNK // self.size)):
            # A·Aᵀ is symmetric: where a symbol's image lands is also where its share comes from.
            images = self.demodulate(self._pulses(chosen, powers.device).conj_physical())
            rows.append(powers @ energy(images).to(powers).mT)
        return torch.cat(rows, -1)

    @torch.no_grad()
    def pilot_pattern(self, max_delay: int, doppler_bins: int) -> tuple[Tensor, Tensor]:
        """The positions of the pilots, and of pilots and guards together, maybe with repeats.

        By default: the fewest evenly spaced pilots that tell all delays and Doppler shifts apart,
        and guards where data would meet their echoes, on three quarters of the frame at most.

        Args:
            max_delay: The channel's last tap, in samples.
            doppler_bins: The shifts to allow for on each side, in subcarrier spacings.
        """
        shifts = _grid(range(max_delay + 1), doppler_bins)
        if len(shifts) > min(_MOST_SHIFTS, self.size):
            raise InputError(
                f"pilots cannot tell {len(shifts)} delays and Doppler shifts apart in a frame of "
                f"{self.size}; the limit is the frame's size, and {_MOST_SHIFTS}"
            )
        best = -1.0
        for count in range(1, min(len(shifts), _MOST_PILOTS) + 1):
            candidates = torch.arange(count) * self.size // count
            echoes = self._shifted(self._pulses(candidates).sum(0), shifts)
            weakest = torch.linalg.eigvalsh(echoes @ echoes.mH)[0].item() / count
            if weakest > best + 0.01:
                best, pilots = weakest, candidates
            if best > 0.5:
                break
        reach = torch.zeros(self.size, dtype=torch.float32)
        for delay in range(-max_delay, max_delay + 1):
            echoes = self._shifted(self._pulses(pilots), _grid([delay], 2 * doppler_bins))
            reach = reach.maximum(energy(self.demodulate(echoes)).amax((0, 1)).cpu())
        # Rounded and stable, so that ties fall the same way on every machine.
        strength, order = reach.round(decimals=3).sort(descending=True, stable=True)
        return pilots, torch.cat([pilots, order[strength > 0.05][: 3 * self.size // 4]])

    @torch.no_grad()
    def check(self) -> None:
        """Refuse a transform that is not unitary, or a prefix that receivers would misread."""
        if device_of(self).type == "meta":
            return
        self._serve_both_precisions()
        name, symbols = type(self).__name__, self.probe()
        samples = self.modulate(symbols)
        if samples.shape != symbols.shape:
            raise InputError(
                f"{name}.modulate turned {list(symbols.shape)} into {list(samples.shape)}"
            )
        first, second = symbols
        length = min(3, self.size)
        errors = {
            "is not unitary: modulate changes the energy (an FFT needs norm='ortho')": (
                energy(samples).sum(-1) / energy(symbols).sum(-1) - 1
            ),
            "is not unitary: modulate is not linear in each frame's symbols": (
                self.modulate(first + 1j * second) - samples[0] - 1j * samples[1]
            ),
            "is not unitary: demodulate does not undo modulate": self.demodulate(samples) - symbols,
            "has a prefix that receivers cannot model; implement prefix_phase, not add_prefix": (
                self.add_prefix(samples, length) - Waveform.add_prefix(self, samples, length)
            ),
        }
        for fault, error in errors.items():
            if not error.abs().square().mean().sqrt() < _UNITARY_TOLERANCE:
                raise InputError(f"{name} {fault}")

    def probe(self) -> Tensor:
        """Fixed random symbols, `[2, 2, N]`, on which to see what the waveform does."""
        generator = seeded_generator(0, "probe")
        symbols = torch.randn(2, 2, self.size, dtype=torch.complex64, generator=generator)
        return symbols.to(device_of(self))

    def _serve_both_precisions(self) -> None:
        """Some receivers work in double precision, which a subclass's tables may not follow."""
        for name in ("modulate", "demodulate"):
            method = getattr(self, name)
            probes = (self.probe().to(dtype) for dtype in (torch.complex64, torch.complex128))
            results = {probe.dtype: _result_dtype(method, probe) for probe in probes}
            if any(given != found for given, found in results.items()):
                native = next((given for given, found in results.items() if found), torch.complex64)
                setattr(self, name, partial(_in_own_precision, self, name, native))

    def _pulses(self, positions: Tensor, device: torch.device | None = None) -> Tensor:
        """The samples of single symbols, `[len(positions), N]`."""
        symbols = positions[:, None] == torch.arange(self.size, device=positions.device)
        return self.modulate(symbols.to(device or device_of(self), torch.complex64))

    def _shifted(self, samples: Tensor, shifts: list[tuple[int, int]]) -> Tensor:
        """The samples at each (delay, Doppler shift), along a new first dimension."""
        angle = torch.arange(self.size).to(samples.real) * (-2 * math.pi / self.size)
        return torch.stack([samples.roll(lag, -1) * phasor(bins * angle) for lag, bins in shifts])


def wrapped(samples: Tensor, length: int) -> Tensor:
    """The `length` samples ahead of a frame that repeats."""
    repeats, rest = divmod(length, samples.shape[-1])
    end = samples[..., samples.shape[-1] - rest :]
    return torch.cat([end, *[samples] * repeats], -1) if repeats else end


def guarded_doppler_bins(max_doppler: float) -> int:
    """⌈ν_max⌉ + ζ, where ζ = 1 bin catches most of what fractional Doppler spills."""
    return math.ceil(max_doppler) + 1


def _grid(delays: Iterable[int], doppler_bins: int) -> list[tuple[int, int]]:
    return list(itertools.product(delays, range(-doppler_bins, doppler_bins + 1)))


def _result_dtype(method: Callable[[Tensor], Tensor], values: Tensor) -> torch.dtype | None:
    try:
        return method(values).dtype
    except RuntimeError:  # If the precision is not the cause, the check meets the error again.
        return None


def _in_own_precision(waveform: Waveform, name: str, native: torch.dtype, values: Tensor) -> Tensor:
    # Buffers and parameters follow `double()`, so they say what the precision is now.
    tables = itertools.chain(waveform.parameters(), waveform.buffers())
    native = next((table.dtype for table in tables if table.is_complex()), native)
    return getattr(type(waveform), name)(waveform, values.to(native)).to(values.dtype)
