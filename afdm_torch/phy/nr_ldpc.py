"""One LDPC code of 5G NR (TS 38.212), with its checks and its rate matching read from Sionna.

A whole word is the message, filler bits that are 0, and the parity bits. The first two columns of
the base graph are never sent, nor are the fillers, nor the parity bits beyond the length.
"""

from __future__ import annotations

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afdm_torch.core.errors import InputError
from afdm_torch.phy.belief_propagation import TannerGraph

# The base graph's first rows, whose parity bits depend on each other.
_CORE_LAYERS = 4
# More than all the checks of a filler bit can outweigh.
_FILLER_LLR = -350.0
_IMPORT_LOCK = threading.Lock()


class LiftedCode:
    """The tables of the (`length`, `message_length`) code, which threads may share."""

    def __init__(self, length: int, message_length: int, bits_per_symbol: int) -> None:
        encoder = _sionna_encoder(length, message_length, bits_per_symbol)
        lifting, first_parity = encoder.z, encoder.k_ldpc
        self.message_length, self._fillers = message_length, slice(message_length, first_parity)
        sendable = np.r_[2 * lifting : message_length, first_parity : encoder.n_ldpc]
        self.sent = torch.from_numpy(sendable[encoder.out_int.numpy()])
        """Where each bit that is sent lies in the whole word."""
        # Beyond the core, a check has a parity bit to itself, and says nothing unless that is sent.
        self._size = max(int(self.sent.max()) + 1, first_parity + _CORE_LAYERS * lifting)
        checks = encoder.pcm[: self._size - first_parity].astype(np.int64)
        rows = [checks[start : start + lifting] for start in range(0, checks.shape[0], lifting)]
        layers = [_bits_of(row) for row in rows]
        # Sparse layers go first: they restore the bits that were not sent, which the core needs.
        self.graph = TannerGraph(sorted(layers, key=lambda layer: layer.shape[1]))
        # In the sum of the core's layers, all parity bits cancel but the first column's. From
        # there on, the last bit of each check is the only one that is not known yet.
        core = sum(rows[1:_CORE_LAYERS], start=rows[0])
        core.data %= 2
        core.eliminate_zeros()
        self._encoding_order = [_bits_of(core), *layers]

    def encode(self, message: Tensor) -> Tensor:
        """The bits to send for `[words, k]` bits, as uint8."""
        word = message.new_zeros(self._size, len(message), dtype=torch.uint8)
        word[: self.message_length] = message.T
        for layer in self._encoding_order:
            known = word.index_select(0, layer[:, :-1].flatten().to(word.device))
            word[layer[:, -1]] = known.unflatten(0, (len(layer), -1)).sum(1, dtype=torch.uint8) & 1
        return word[self.sent].T.contiguous()

    def priors(self, llrs: Tensor) -> Tensor:
        """The LLRs of whole words, from the `[words, n]` that were received."""
        whole = llrs.new_zeros(llrs.shape[0], self._size)
        whole[:, self._fillers] = _FILLER_LLR
        return whole.scatter(1, self.sent.to(llrs.device).expand(llrs.shape), llrs)


def _bits_of(checks: Any) -> Tensor:
    """The columns of a sparse matrix whose rows are equally full, `[rows, degree]`, ascending."""
    return torch.from_numpy(np.sort(checks.indices.reshape(checks.shape[0], -1))).long()


def _sionna_encoder(length: int, message_length: int, bits_per_symbol: int) -> Any:
    with _IMPORT_LOCK, _global_seeds_kept():
        try:
            from sionna.phy.fec.ldpc import LDPC5GEncoder
        except ImportError:
            raise InputError("LDPC needs Sionna: run pip install sionna-no-rt") from None
    try:
        return LDPC5GEncoder(
            message_length, length, num_bits_per_symbol=bits_per_symbol, device="cpu"
        )
    except ValueError as error:
        raise InputError(f"5G has no ({length}, {message_length}) code: {error}") from None


@contextmanager
def _global_seeds_kept() -> Iterator[None]:
    """Importing Sionna reseeds the global generators."""
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    with torch.random.fork_rng():
        yield
    random.setstate(python_state)
    np.random.set_state(numpy_state)  # noqa: NPY002
