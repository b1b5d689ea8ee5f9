"""The 5G LDPC code, by way of Sionna."""

from __future__ import annotations

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afdm_torch.core.errors import InputError, check_integer, check_number
from afdm_torch.core.seeding import seeded_generator, uniform

# Sionna's blocks keep state between calls, and evaluation runs batches in threads.
_SIONNA_LOCK = threading.Lock()
_PROBES, _SURE = 16, 20.0


@dataclass(frozen=True)
class LDPC:
    """One 5G LDPC codeword in each frame, decoded by belief propagation."""

    rate: float = 0.5
    iterations: int = 20

    def __post_init__(self) -> None:
        check_number("rate", self.rate, 0.2, 0.95)
        check_integer("iterations", self.iterations, 1, 1000)

    def message_length(self, codeword_length: int) -> int:
        """The message bits in a codeword."""
        return round(self.rate * codeword_length)

    def encode(self, message: Tensor, codeword_length: int, bits_per_symbol: int) -> Tensor:
        """Encode `[..., k]` bits to `[..., codeword_length]`, interleaved for the constellation."""
        with _SIONNA_LOCK:
            encoder, _ = _codec(self, codeword_length, bits_per_symbol)
            return encoder(message.float().cpu()).to(message)

    def decode(self, llrs: Tensor, bits_per_symbol: int) -> Tensor:
        """Return the message bits, `[..., k]`."""
        with _SIONNA_LOCK:
            _, decoder = _codec(self, llrs.shape[-1], bits_per_symbol)
            return decoder(llrs.float().cpu()).to(llrs.device, torch.uint8)


@lru_cache(maxsize=8)
def _codec(code: LDPC, length: int, bits_per_symbol: int) -> tuple[Any, Any]:
    with _global_seeds_kept():
        try:
            from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
        except ImportError:
            raise InputError("LDPC needs Sionna: run pip install sionna-no-rt") from None
    message_length = code.message_length(length)
    try:
        with torch.inference_mode(False):
            encoder = LDPC5GEncoder(
                message_length, length, num_bits_per_symbol=bits_per_symbol, device="cpu"
            )
            decoder = LDPC5GDecoder(encoder, num_iter=int(code.iterations), device="cpu")
    except ValueError as error:
        raise InputError(f"5G has no ({length}, {message_length}) code: {error}") from None
    # The first message bits are never sent, and too few checks or iterations cannot restore them.
    message = uniform(_PROBES, message_length, generator=seeded_generator(0, "probe")).round()
    with torch.inference_mode(False), torch.no_grad():
        if not torch.equal(decoder(_SURE * (2 * encoder(message) - 1)), message):
            raise InputError(
                f"the 5G ({length}, {message_length}) code cannot decode even perfect LLRs in "
                f"{code.iterations} iterations; lower the rate, or raise waveform.size"
            )
    return encoder, decoder


@contextmanager
def _global_seeds_kept() -> Iterator[None]:
    """Importing Sionna reseeds the global generators."""
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    with torch.random.fork_rng():
        yield
    random.setstate(python_state)
    np.random.set_state(numpy_state)  # noqa: NPY002
