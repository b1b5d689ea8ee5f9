"""What the receivers that need N×N matrices share."""

from __future__ import annotations

import torch
from torch import Tensor

from afdm_torch.channels.taps import Taps, has_antennas, times_rows
from afdm_torch.core.errors import InputError, check_kind
from afdm_torch.core.tensors import map_tensors
from afdm_torch.hardware.oscillator import offset_phasor
from afdm_torch.link.checks import checked_observation
from afdm_torch.link.observation import Observation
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


def effective_channel(observation: Observation, waveform: Waveform) -> Tensor:
    r"""The dense channel from sent to demodulated symbols, without the mixers.

    .. math::
        H_{\mathrm{eff}} = A H A^H

    Args:
        observation: One that holds the channel H.
        waveform: The transform A.

    Returns:
        `[..., N, N]`; with antennas `[..., Rx·N, Tx·N]`, with a block for each pair.

    >>> from afdm_torch import AFDM, AWGNChannel, Link, seeded_generator
    >>> observation = Link(channel=AWGNChannel()).sample(1, 10, seeded_generator(0)).observation
    >>> torch.allclose(effective_channel(observation, AFDM()).real, torch.eye(64), atol=1e-5)
    True
    """
    observation = checked_observation(observation)
    size = check_kind("waveform", waveform, Waveform, "link.frame_format.waveform").size
    if (channel := observation.channel) is None:
        raise InputError("holds no channel; with pilots, a receiver's has one", "observation")
    if channel.direct.shape[-1] != size:
        raise InputError(f"has N = {size}, but the frames {channel.direct.shape[-1]}", "waveform")
    if observation.known_offset is not None:
        channel = times_rows(channel, offset_phasor(observation.known_offset, size))
    pulses = torch.eye(size, dtype=channel.direct.dtype, device=channel.direct.device)
    blocks = waveform.demodulate(responses(waveform, Taps(channel.direct), pulses)).mT
    return blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2) if has_antennas(channel) else blocks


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
