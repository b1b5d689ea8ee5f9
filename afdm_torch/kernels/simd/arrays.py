"""Tensors as the arrays that kernels take."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from afdm_torch.kernels.simd.lanes import LANES


def workspace(shape: tuple[int, ...], dtype: torch.dtype) -> np.ndarray:
    """Room for values in lanes."""
    # torch aligns its memory to whole vector registers; numpy does not.
    return torch.empty(*shape, LANES, dtype=dtype, device="cpu").numpy()


def flat(tensor: Tensor) -> np.ndarray:
    """The real numbers of a tensor in a row; of a contiguous one, in its own memory."""
    array = np.ascontiguousarray(tensor.numpy(force=True)).reshape(-1)
    return array.view(array.real.dtype)
