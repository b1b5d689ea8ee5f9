"""One codeword over several frames."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.core.errors import InputError, check_integer, check_kind
from afdm_torch.core.tensors import map_tensors, tensors_in
from afdm_torch.phy.coding import Code, Decoding

T = TypeVar("T")
_MOST_FRAMES = 64


class Interleaved(Code):
    """One long codeword, whose symbols go to several frames in turn.

    Each frame has a channel of its own, so the word outlasts a fade. The frames are consecutive
    ones of a flat batch, and any that are left over share a shorter word.

    Args:
        code: The code, whose word becomes `frames` times as long.
        frames: How many a word spans, up to 64.

    >>> from afdm_torch import LDPC
    >>> Interleaved(LDPC(0.5), frames=4).summary(128)
    '5G LDPC (512, 256) over 4 frames'
    """

    def __init__(self, code: Code, frames: int) -> None:
        self.code = check_kind("code", code, Code, "LDPC()")
        self.frames_per_word = check_integer("frames", frames, 1, _MOST_FRAMES)
        if code.frames_per_word > 1:
            raise InputError("is interleaved already", "code")

    def message_length(self, codeword_length: int) -> int:
        """The message bits of each frame. What does not divide among them is filled with zeros."""
        frames = self.frames_per_word
        return self.code.message_length(frames * codeword_length) // frames

    def encode(self, message: Tensor, codeword_length: int, bits_per_symbol: int) -> Tensor:
        def encoded(groups: Tensor) -> Tensor:
            length, rows = groups.shape[1] * codeword_length, groups.flatten(1)
            rows = pad(rows, (0, self.code.message_length(length) - rows.shape[1]))
            word = self.code.encode(rows, length, bits_per_symbol)
            return _dealt(word, groups.shape[1], bits_per_symbol)

        return self._by_word(encoded, message)

    def soft_decode(
        self, llrs: Tensor, bits_per_symbol: int, iterations: int | None = None
    ) -> Decoding:
        def decoded(groups: Tensor) -> Decoding:
            word, frames = _collected(groups, bits_per_symbol), groups.shape[1]
            found = self.code.soft_decode(word, bits_per_symbol, iterations)
            return Decoding(
                self._shares(found.message, groups),
                _dealt(found.llrs, frames, bits_per_symbol),
                found.is_valid[:, None].expand(-1, frames),
            )

        return self._by_word(decoded, llrs)

    def decode(self, llrs: Tensor, bits_per_symbol: int) -> Tensor:
        def decoded(groups: Tensor) -> Tensor:
            word = _collected(groups, bits_per_symbol)
            return self._shares(self.code.decode(word, bits_per_symbol), groups)

        return self._by_word(decoded, llrs)

    def describe(self) -> dict[str, Any]:
        return self.code.describe() | {"frames": self.frames_per_word}

    def summary(self, codeword_length: int) -> str:
        frames = self.frames_per_word
        return f"{self.code.summary(frames * codeword_length)} over {frames} frames"

    def _shares(self, message: Tensor, groups: Tensor) -> Tensor:
        _, frames, length = groups.shape
        return message[:, : frames * self.message_length(length)].unflatten(1, (frames, -1))

    def _by_word(self, function: Callable[[Tensor], T], values: Tensor) -> T:
        """Call a function of `[words, frames, ·]` on the whole words, and on the rest."""
        rows, frames = values.reshape(-1, values.shape[-1]), self.frames_per_word
        whole, rest = rows.split([len(rows) - len(rows) % frames, len(rows) % frames])
        groups = whole.view(-1, frames, rows.shape[1]), rest[None]
        found = [function(one) for one in groups if one.numel()]
        columns = zip(*map(tensors_in, found), strict=True)
        joined = (torch.cat([part.flatten(0, 1) for part in parts]) for parts in columns)
        batch = values.shape[:-1]
        return map_tensors(lambda like: next(joined).view(*batch, *like.shape[2:]), found[0])


def _dealt(word: Tensor, frames: int, bits_per_symbol: int) -> Tensor:
    return word.unflatten(1, (-1, frames, bits_per_symbol)).transpose(1, 2).flatten(2)


def _collected(groups: Tensor, bits_per_symbol: int) -> Tensor:
    return groups.unflatten(2, (-1, bits_per_symbol)).transpose(1, 2).flatten(1)
