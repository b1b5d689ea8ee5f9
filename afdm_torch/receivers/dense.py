"""What the receivers that need N×N matrices share."""

from __future__ import annotations

import torch
from torch import Tensor

from afdm_torch.channels.taps import Taps
from afdm_torch.core.errors import InputError
from afdm_torch.core.tensors import map_tensors
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.waveform import Waveform

MAX_DENSE_SIZE = 1024


def check_dense_size(size: int) -> None:
    """Refuse a frame whose matrices would take gigabytes."""
    if size > MAX_DENSE_SIZE:
        raise InputError(
            f"builds N×N matrices, which is limited to N = {MAX_DENSE_SIZE}, not {size}; "
            "vamp has no such limit"
        )


def responses(waveform: Waveform, taps: Taps, symbols: Tensor) -> Tensor:
    """The samples that each of `[K, N]` symbol vectors gives through the taps, `[..., K, N]`."""
    return map_tensors(lambda part: part[..., None, :, :], taps)(waveform.modulate(symbols))


def normal_equations(
    frame_format: FrameFormat, channel: Taps, samples: Tensor
) -> tuple[Tensor, Tensor]:
    """HᴴH and Hᴴy for the effective channel H."""
    pulses = torch.eye(frame_format.size, dtype=samples.dtype, device=samples.device)
    columns = responses(frame_format.waveform, channel, pulses)
    adjoint = columns.conj_physical()
    return adjoint @ columns.mT, (adjoint * samples[:, None]).sum(-1)
