"""Layered sum-product decoding of a sparse code. LLRs are ln P(1)/P(0)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.core.accelerators import has_double, resident
from afdm_torch.kernels.fallback import falling_back, is_transformed
from afdm_torch.kernels.fusion.decorator import may_fuse

# The largest message of a check. The kernel holds e to the power of a bit's prior and all its
# messages, 30 at most in 5G, so their sum must stay under 700.
_LIMIT = 20.0
# An LLR within this is rounding, and decides no bit.
_UNDECIDED = 1e-9
# A word that never settles is chaotic, and its gradient would grow until it overflows.
_LARGEST_GRADIENT = 1e12


class TannerGraph:
    """Parity checks in layers, `[checks, degree]` indices of bits. No bit is twice in a layer."""

    def __init__(self, layers: Sequence[Tensor]) -> None:
        self.layers = tuple(layers)
        degrees = np.concatenate([np.full(len(layer), layer.shape[1]) for layer in layers])
        self._starts = np.append(0, degrees.cumsum()).astype(np.uint32)
        self._bits = np.concatenate([layer.numpy().ravel() for layer in layers]).astype(np.uint32)

    def propagate(self, priors: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        """The posteriors of `[words, bits]` LLRs, and whether each word's checks hold.

        A word stops at the first iteration after which they do.
        """
        if may_fuse([priors]) and not (priors.requires_grad and torch.is_grad_enabled()):
            with falling_back("numba"):
                from afdm_torch.kernels.simd.sum_product import sum_product

                return sum_product(priors, self._starts, self._bits, iterations, _LIMIT, _UNDECIDED)
        return self.propagate_in_torch(priors, iterations)

    def propagate_in_torch(self, priors: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        """The same on any device, and with a gradient."""
        if not has_double(priors.device):
            posteriors, is_valid = self.propagate(priors.cpu(), iterations)
            return posteriors.to(priors.device), is_valid.to(priors.device)
        layers = [resident(layer, priors.device) for layer in self.layers]
        # As ln P(0)/P(1), for which the tanh rule has no signs, and with the words last.
        beliefs = posteriors = -priors.double().T.contiguous()
        messages = [beliefs.new_zeros(()) for _ in layers]
        is_valid = priors.new_zeros(priors.shape[0], dtype=torch.bool)
        for _ in range(iterations):
            for index, layer in enumerate(layers):
                extrinsic = beliefs[layer] - messages[index]
                if extrinsic.requires_grad:
                    extrinsic.register_hook(_bounded)
                messages[index] = _check_messages(extrinsic)
                beliefs = beliefs.index_put((layer,), extrinsic + messages[index])
            posteriors = torch.where(is_valid, posteriors, beliefs)
            is_valid = _checks_hold(layers, posteriors.detach())
            # Neither a traced graph nor `vmap` can branch on values.
            if not torch.compiler.is_compiling() and not is_transformed() and is_valid.all():
                break
        return -posteriors.T.to(priors.dtype), is_valid


def _check_messages(llrs: Tensor) -> Tensor:
    """What checks say of each bit, given the others: 2·artanh Π tanh(LLR/2)."""
    tanh = torch.tanh(llrs / 2)  # [checks, degree, words]

    def product_before(factors: Tensor) -> Tensor:
        return pad(factors[:, :-1], (0, 0, 1, 0), value=1.0).cumprod(1)

    others = product_before(tanh) * product_before(tanh.flip(1)).flip(1)
    return 2 * torch.atanh(math.tanh(_LIMIT / 2) * others)


def _bounded(gradient: Tensor | None) -> Tensor | None:
    return None if gradient is None else gradient.clamp(-_LARGEST_GRADIENT, _LARGEST_GRADIENT)


def _checks_hold(layers: Sequence[Tensor], beliefs: Tensor) -> Tensor:
    signs = beliefs.sign() * (beliefs.abs() > _UNDECIDED)
    return torch.cat([signs[layer].prod(1) > 0 for layer in layers]).all(0)
