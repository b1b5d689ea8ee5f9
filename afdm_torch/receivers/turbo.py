"""The decoder in the loop: its soft output takes the place of the constellation's denoiser."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from afdm_torch.core.errors import InputError, check_integer
from afdm_torch.phy.coding import Code
from afdm_torch.phy.frame_format import FrameFormat

_DECODER_ITERATIONS = 10


@dataclass(frozen=True)
class Decoded:
    """What the decoder in a receiver's loop has made of each frame so far.

    Args:
        posterior: The LLRs of the code bits, from which the soft symbols follow.
        llrs: The receiver's answer: the posterior of a valid word, and else the detector's LLRs.
        is_valid: Whether the word's checks hold, `[..., 1]`.

    >>> Decoded(torch.ones(1, 4), torch.ones(1, 4), torch.tensor([[True]])).is_valid.all()
    tensor(True)
    """

    posterior: Tensor
    llrs: Tensor
    is_valid: Tensor


def decode(
    frame_format: FrameFormat, iterations: int, llrs: Tensor, earlier: Decoded | None = None
) -> Decoded:
    """One round. A word that was valid stays. To a gradient, what the decoder adds is constant."""
    assert frame_format.code is not None
    if earlier is not None:
        llrs = torch.where(earlier.is_valid, earlier.llrs, llrs)
    bits_per_symbol = frame_format.constellation.bits_per_symbol
    found = frame_format.code.soft_decode(llrs.detach(), bits_per_symbol, iterations)
    posterior, is_valid = found.llrs.to(llrs) + (llrs - llrs.detach()), found.is_valid[..., None]
    return Decoded(posterior, torch.where(is_valid, posterior, llrs), is_valid)


def check_turbo(turbo: Any, frame_format: FrameFormat) -> int:
    """The argument `turbo` as the decoder's iterations in each round; 0 without the decoder."""
    if isinstance(turbo, bool):
        turbo = _DECODER_ITERATIONS * turbo
    if not (iterations := check_integer("turbo", turbo, 0, 1000)):
        return 0
    if (code := frame_format.code) is None:
        raise InputError("needs a link with a code, such as code=ldpc", "turbo")
    if type(inner := getattr(code, "code", code)).soft_decode is Code.soft_decode:
        raise InputError(f"needs soft_decode, which {type(inner).__name__} lacks", "turbo")
    return iterations
