"""What transmitter and receiver agree on beforehand."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from afdm_torch.core.accelerators import resident
from afdm_torch.core.errors import check_kind, under_key
from afdm_torch.core.rebuilding import Supplied
from afdm_torch.core.tensors import FullPrecisionModule, computed_once, shallow_copy
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.phy.antennas import SINGLE, Antennas, Counts
from afdm_torch.phy.coding import Code
from afdm_torch.phy.constellation import Constellation, Gaussian
from afdm_torch.phy.pilots import PilotLayout
from afdm_torch.phy.waveform import Waveform


class FrameFormat(FullPrecisionModule, Supplied):
    """The waveform, the constellation, any pilots and any code: all that a receiver is built from.

    Its methods work on whole frames of N symbols, of which only the data carry bits. Unless both
    counts of `antennas` are 1, symbols are `[..., Tx, N]`, and the streams' bits lie in a row.

    Args:
        waveform: The transform and its prefix.
        constellation: What the data bits are mapped to.
        pilots: Their layout, as `Pilots.layout` gives it.
        antennas: How many send, and how many receive.
        code: The channel code.
        prefix_length: In samples.

    >>> from afdm_torch import OFDM
    >>> FrameFormat(OFDM(8), Constellation("16qam")).bits_per_frame
    32
    """

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        pilots: PilotLayout | None = None,
        antennas: Counts = SINGLE,
        code: Code | None = None,
        prefix_length: int = 0,
    ) -> None:
        super().__init__()
        self.waveform = check_kind("waveform", waveform, Waveform, "OFDM(64)")
        self.constellation = check_kind(
            "constellation", constellation, Constellation, 'Constellation("qpsk")'
        )
        with under_key("waveform"):
            waveform.check()
        self.pilots, self.antennas = pilots, Antennas(*antennas).counts
        self._streams = () if self.antennas == SINGLE else self.antennas[:1]
        self.code, self.size, self.prefix_length = code, waveform.size, prefix_length
        self.data_symbols = self.size if pilots is None else len(pilots.data_positions)
        self.bits_per_frame = self.antennas[0] * self.data_symbols * constellation.bits_per_symbol

    def replace(self, **parts: Any) -> FrameFormat:
        """A format with some other arguments, which shares the rest."""
        names = ("waveform", "constellation", "pilots", "antennas", "code", "prefix_length")
        return FrameFormat(**{name: getattr(self, name) for name in names} | parts)

    @computed_once
    def with_axes(self) -> FrameFormat:
        """The same format, whose symbols are `[..., Tx, N]` even with one antenna at each end."""
        twin = shallow_copy(self)
        twin._streams = self.antennas[:1]
        return twin

    def symbols(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Map `[..., bits_per_frame]` bits to a frame, `[..., N]`."""
        return self._fill(self.constellation.map(self._by_stream(bits), dtype))

    def data(self, values: Tensor) -> Tensor:
        """Pick the data positions from `[..., N]`. A value that the frame shares passes through."""
        if self.pilots is None or values.shape[-1] == 1:
            return values
        positions = resident(self.pilots.data_positions, values.device)
        return values.gather(-1, positions.expand(*values.shape[:-1], -1))

    def bare(self, symbols: Tensor) -> Tensor:
        """The data symbols of a frame, `[..., N]`, without any pilots on top of them."""
        return self.data(self._shifted(symbols, -1))

    def superimposed(self, estimate: Gaussian) -> Gaussian:
        """Put superimposed pilots back on an estimate `[..., N]` from samples freed of pilots."""
        return Gaussian(self._shifted(estimate.mean, 1), estimate.variance)

    def llrs(self, estimate: Gaussian) -> Tensor:
        """The LLRs, `[..., bits_per_frame]`, from an unbiased estimate of the frame, `[..., N]`."""
        llrs = self.constellation.llrs(self._data_estimate(estimate))
        return llrs.flatten(-2) if self._streams else llrs

    def denoise(self, estimate: Gaussian) -> Gaussian:
        """The posterior of each symbol, given an unbiased estimate of the frame, `[..., N]`."""
        posterior = self.constellation.denoise(
            Gaussian(self._shifted(estimate.mean, -1), estimate.variance)
        )
        if self.pilots is None:
            return posterior
        # Denoising the pilots too costs less than picking out the data.
        is_data = self._fill(posterior.variance.new_ones(self.data_symbols))
        return _only_data(posterior, is_data, self.pilots.symbols_like(posterior.mean))

    def soft_symbols(self, llrs: Tensor) -> Gaussian:
        """The mean and variance of each symbol, `[..., N]`, from LLRs `[..., bits_per_frame]`."""
        return self._with_pilots(self.constellation.soft_symbols(self._by_stream(llrs)))

    def prior(self, like: Tensor) -> Gaussian:
        """What is known before detection, with one variance, for samples `like`, `[..., N]`."""
        data = like.new_zeros(
            *like.shape[: -1 - len(self._streams)], *self._streams, self.data_symbols
        )
        return Gaussian(self._fill(data), torch.ones_like(data[..., :1].real))

    def describe(self) -> dict[str, Any]:
        """The waveform, the constellation and any antennas, as plain values."""
        found = {"waveform": self.waveform.describe()} | self.constellation.describe()
        counts = dict(zip(("tx", "rx"), self.antennas, strict=True))
        return found | {"antennas": counts} if self.antennas != SINGLE else found

    @torch.no_grad()
    def difference(self, other: FrameFormat) -> str | None:
        """The part in which `other` sends differently, judged by what both do; or None."""

        def outputs(frames: FrameFormat) -> dict[str, Tensor]:
            waveform = frames.waveform
            data = torch.full((frames.antennas[0], frames.data_symbols), 1j, dtype=torch.complex64)
            return {
                "waveform": waveform.add_prefix(waveform.modulate(waveform.probe()), 1).cpu(),
                "constellation": frames.constellation.points(),
                "pilots": FrameFormat._fill(frames, data),
            }

        if self.antennas != other.antennas:
            return "antennas"
        theirs = outputs(other)
        for part, ours in outputs(self).items():
            if ours.shape != theirs[part].shape or not ours.allclose(theirs[part], 1e-4, 1e-3):
                return part
        return None

    def _shifted(self, symbols: Tensor, sign: int) -> Tensor:
        if self.pilots is None or not self.pilots.is_superimposed:
            return symbols
        return symbols + sign * self.pilots.symbols_like(symbols)

    def _by_stream(self, bits: Tensor) -> Tensor:
        return bits.unflatten(-1, (*self._streams, -1)) if self._streams else bits

    def _data_estimate(self, estimate: Gaussian) -> Gaussian:
        return Gaussian(self.bare(estimate.mean), self.data(estimate.variance))

    def _with_pilots(self, data: Gaussian) -> Gaussian:
        return Gaussian(self._fill(data.mean), self._fill(data.variance))

    def _fill(self, data: Tensor) -> Tensor:
        """Add the pilots to complex symbols, or put zeros around real variances."""
        if self.pilots is None:
            return data
        known = self.pilots.symbols_like(data) if data.is_complex() else data.new_zeros(self.size)
        frame = known.expand(*data.shape[:-1], self.size)
        return frame.index_add(-1, resident(self.pilots.data_positions, data.device), data)


@fused
def _only_data(posterior: Gaussian, is_data: Tensor, pilots: Tensor) -> Gaussian:
    return Gaussian(posterior.mean * is_data + pilots, posterior.variance * is_data)
