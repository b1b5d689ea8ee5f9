"""Random streams named by what they are for."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from afdm_torch.core.errors import check_integer

_TWISTER_WORDS = 624
_TWISTER_OFFSET = 24  # bytes ahead of the Mersenne Twister's words in torch's CPU state


@contextmanager
def seeded_weights(seed: int) -> Iterator[None]:
    """Make modules built here start from the same weights, and leave the global generator be."""
    with torch.random.fork_rng(devices=[]):
        torch.set_rng_state(seeded_generator(check_seed(seed), "weights").get_state())
        yield


def uniform(*shape: int, generator: torch.Generator) -> torch.Tensor:
    """Draw from [0, 1) in float32: the default dtype would change what a seed gives."""
    return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")


def normal(*shape: int, generator: torch.Generator) -> torch.Tensor:
    """Draw from the standard normal distribution, in float32 like `uniform`."""
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")


def check_seed(seed: object) -> int:
    """Any whole number that fits in 64 bits is a seed, 0 too."""
    return check_integer("seed", seed, -(2**63), 2**64)


def seeded_generator(
    seed: int, purpose: str = "test", snr_db: float | None = None, index: int = 0, rank: int = 0
) -> torch.Generator:
    """The random generator of one batch, seeded by a hash of all five arguments.

    `manual_seed` keeps 32 bits, so long runs would share batches by chance, between training and
    test too. The hash fills the generator's whole state instead.

    Args:
        seed: The run's seed, of up to 64 bits.
        purpose: What the batch is for, such as `test` or `train`.
        snr_db: The batch's Es/N0 in dB, if it has one.
        index: The batch's number.
        rank: The process that draws it, in distributed training.

    Returns:
        A generator on the CPU.

    >>> first, second = seeded_generator(1), seeded_generator(1 + 2**32)
    >>> torch.equal(torch.rand(4, generator=first), torch.rand(4, generator=second))
    False
    """
    snr = None if snr_db is None else round(snr_db * 1e6)
    name = f"{seed}/{purpose}/{snr}/{index}/{rank}".encode()
    words = np.frombuffer(hashlib.shake_256(name).digest(4 * _TWISTER_WORDS), dtype="<u4")
    generator = torch.Generator()
    state = generator.get_state()
    state.numpy()[_TWISTER_OFFSET:].view(np.uint64)[:_TWISTER_WORDS] = words
    generator.set_state(state)
    return generator
