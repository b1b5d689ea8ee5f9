"""The contract of a channel code, and the 5G LDPC code."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from afdm_torch.core.describing import plain, settings_of
from afdm_torch.core.errors import InputError, check_integer, check_kind, check_number
from afdm_torch.core.seeding import seeded_generator, uniform
from afdm_torch.phy.nr_ldpc import LiftedCode

_PROBES, _MOST_ITERATIONS = 16, 1000
# The largest LLR that is believed. It is less than a check can say, so one check can overrule it.
_SURE = 16.0


@dataclass(frozen=True)
class Decoding:
    """What a decoder makes of each word.

    Args:
        message: The message bits, uint8 `[..., k]`.
        llrs: The posterior ln P(1)/P(0) of the code bits in the order sent, `[..., n]`, finite.
        is_valid: Whether all checks hold, bool `[...]`. They do not if a word's LLRs are all 0.

    >>> LDPC().soft_decode(torch.zeros(128), bits_per_symbol=2).is_valid
    tensor(False)
    """

    message: Tensor
    llrs: Tensor
    is_valid: Tensor


class Code(ABC):
    """A channel code with one word of n bits in each frame, for a message of k bits.

    A subclass implements `message_length`, `encode` and `soft_decode`, or `decode` in its place if
    it has no soft output. Evaluation calls them from several threads at once.

    >>> isinstance(LDPC(), Code), LDPC().summary(128)
    (True, '5G LDPC (128, 64)')
    """

    frames_per_word = 1
    """More only for `Interleaved`."""

    @abstractmethod
    def message_length(self, codeword_length: int) -> int:
        """k, the message bits in a word of `codeword_length` bits."""

    @abstractmethod
    def encode(self, message: Tensor, codeword_length: int, bits_per_symbol: int) -> Tensor:
        """Encode `[..., k]` bits to `[..., codeword_length]`, of the same dtype.

        Each run of `bits_per_symbol` bits becomes one symbol, which an interleaver may heed.
        """

    def soft_decode(
        self, llrs: Tensor, bits_per_symbol: int, iterations: int | None = None
    ) -> Decoding:
        """Decode `[..., n]` LLRs, ln P(1)/P(0). `iterations` overrides the code's own, if any."""
        raise InputError(f"{type(self).__name__} has no soft output: it must implement soft_decode")

    def decode(self, llrs: Tensor, bits_per_symbol: int) -> Tensor:
        """Decode `[..., n]` LLRs to the message bits, uint8 `[..., k]`."""
        with torch.no_grad():
            return self.soft_decode(llrs, bits_per_symbol).message

    def describe(self) -> dict[str, Any]:
        """The settings, as plain values: by default the name and the public attributes."""
        return {"name": type(self).__name__} | settings_of(self)

    def summary(self, codeword_length: int) -> str:
        """The name and (n, k) for words of `codeword_length` bits, for a caption."""
        return f"{type(self).__name__} ({codeword_length}, {self.message_length(codeword_length)})"


@dataclass(frozen=True)
class LDPC(Code):
    """One 5G LDPC codeword in each frame, decoded by layered belief propagation.

    Args:
        rate: The code rate k/n, from 0.2 to 0.95.
        iterations: The most that the decoder takes.

    >>> LDPC(rate=0.75).message_length(1024)
    768
    """

    rate: float = 0.5
    iterations: int = 20

    def __post_init__(self) -> None:
        check_number("rate", self.rate, 0.2, 0.95)
        check_integer("iterations", self.iterations, 1, _MOST_ITERATIONS)

    def message_length(self, codeword_length: int) -> int:
        """k, the message bits in a word of `codeword_length` bits."""
        return round(self.rate * codeword_length)

    def encode(self, message: Tensor, codeword_length: int, bits_per_symbol: int) -> Tensor:
        """Encode `[..., k]` bits to `[..., codeword_length]`, interleaved for the constellation."""
        code, words = self._lifted(codeword_length, bits_per_symbol), _words("message", message)
        if words.shape[1] != code.message_length:
            raise InputError(
                f"must have {code.message_length} bits for {self.summary(codeword_length)}, "
                f"got {words.shape[1]}",
                "message",
            )
        if (words != words.bool()).any():
            raise InputError("must hold only 0 and 1", "message")
        return code.encode(words.detach()).to(message).view(*message.shape[:-1], len(code.sent))

    def soft_decode(
        self, llrs: Tensor, bits_per_symbol: int, iterations: int | None = None
    ) -> Decoding:
        """Run sum-product on `[..., n]` LLRs until a word's checks hold, or for `iterations`.

        LLRs are clipped to ±16, and NaN counts as 0. Those of a valid word come back beyond ±16.
        """
        iterations = self.iterations if iterations is None else iterations
        iterations = check_integer("iterations", iterations, 1, _MOST_ITERATIONS)
        words, batch = _words("llrs", llrs), llrs.shape[:-1]
        code = self._lifted(words.shape[1], bits_per_symbol)
        words = words if words.dtype == torch.float64 else words.float()
        priors = code.priors(words.nan_to_num().clamp(-_SURE, _SURE))
        posteriors, is_valid = code.graph.propagate(priors, iterations)
        message = (posteriors[:, : code.message_length] > 0).to(torch.uint8)
        sent = posteriors.gather(1, code.sent.to(llrs.device).expand(words.shape))
        # A word stops as soon as it is valid, when its beliefs have not yet grown to say so.
        sent = torch.addcmul(sent, sent.sign(), _SURE * is_valid[:, None].to(sent))
        return Decoding(
            message.reshape(*batch, code.message_length),
            sent.reshape(llrs.shape),
            is_valid.reshape(batch),
        )

    def describe(self) -> dict[str, Any]:
        """The rate and the iterations. Stored runs know this code by them, without a name."""
        return plain(asdict(self))

    def summary(self, codeword_length: int) -> str:
        """As in "5G LDPC (1024, 768)"."""
        return f"5G LDPC ({codeword_length}, {self.message_length(codeword_length)})"

    def _lifted(self, length: int, bits_per_symbol: int) -> LiftedCode:
        length = check_integer("codeword_length", length, 1, 2**31)
        bits_per_symbol = check_integer("bits_per_symbol", bits_per_symbol, 1, 2**31)
        return _usable(length, self.message_length(length), bits_per_symbol, int(self.iterations))


def checked_message_length(code: Code, length: int, bits_per_symbol: int) -> int:
    """Refuse a code whose sizes are off, or that does not decode its own noiseless words."""
    size, name = code.message_length(length), type(code).__name__
    size = check_integer(f"{name}.message_length", size, 1, length)
    shape = (2 * code.frames_per_word, size)
    message = uniform(*shape, generator=seeded_generator(0, "probe")).round().to(torch.uint8)
    words = code.encode(message, length, bits_per_symbol)
    if not isinstance(words, Tensor) or words.shape != (len(message), length):
        raise InputError(f"{name}.encode must return {length} bits for each message")
    if isinstance(code, LDPC):  # It has checked itself, without compiling its kernel.
        return size
    found = code.decode(_SURE * (2.0 * words - 1), bits_per_symbol)
    if not isinstance(found, Tensor) or found.shape != shape or (found != message).any():
        raise InputError(f"{name} does not decode its own words; LLRs are positive for a 1")
    return size


@functools.lru_cache(maxsize=256)  # An export cannot build a code, so it takes this one too.
@torch.inference_mode(False)
def _usable(length: int, message_length: int, bits_per_symbol: int, iterations: int) -> LiftedCode:
    code = LiftedCode(length, message_length, bits_per_symbol)
    # The first message bits are never sent, and too few checks or iterations cannot restore them.
    message = uniform(_PROBES, message_length, generator=seeded_generator(0, "probe")).round()
    priors = code.priors(_SURE * (2.0 * code.encode(message) - 1))
    posteriors, _ = code.graph.propagate_in_torch(priors, iterations)
    if not torch.equal(posteriors[:, :message_length] > 0, message.bool()):
        raise InputError(
            f"the 5G ({length}, {message_length}) code cannot decode even perfect LLRs in "
            f"{iterations} iterations; lower the rate, or raise waveform.size"
        )
    return code


def _words(key: str, values: Tensor) -> Tensor:
    """With one leading dimension."""
    check_kind(key, values, Tensor, "torch.zeros(8, 128)")
    if values.is_complex() or not values.ndim or not values.shape[-1]:
        found = f"{values.dtype} {list(values.shape)}"
        raise InputError(f"must be real, with a word's bits last; got {found}", key)
    return values.reshape(-1, values.shape[-1])
