"""The Fourier transform between two chirps."""

from __future__ import annotations

import torch
from torch import Tensor

from afdm_torch.kernels.fallback import falling_back
from afdm_torch.kernels.fusion.decorator import FEWEST_FRAMES, may_fuse

# Longer frames leave the kernel's cache.
KERNEL_SIZES = {2**power for power in range(4, 12)}


def chirped_fft(values: Tensor, before: Tensor, after: Tensor, inverse: bool) -> Tensor:
    """after·F(before·values) along the last dimension, with the unitary F or its inverse."""
    size, given = len(before), (values, before, after)
    if size in KERNEL_SIZES and may_fuse(given) and _suits_kernel(*given):
        with falling_back("numba"):
            from afdm_torch.kernels.simd.fft import KernelFFT, transform

            return (KernelFFT.apply if values.requires_grad else transform)(*given, inverse)
    return (torch.fft.ifft if inverse else torch.fft.fft)(values * before, norm="ortho") * after


def _suits_kernel(values: Tensor, before: Tensor, after: Tensor) -> bool:
    is_batch = values.shape[-1:] == before.shape and values.numel() >= FEWEST_FRAMES * len(before)
    is_fixed = not (torch.is_grad_enabled() and (before.requires_grad or after.requires_grad))
    return is_batch and is_fixed and values.dtype == torch.complex64
