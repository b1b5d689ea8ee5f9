"""Plain torch takes over from a kernel that cannot be built, with one warning.

This is also the only place where kernels ask for torch's private names.
"""

from __future__ import annotations

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.autograd import forward_ad

log = logging.getLogger("afdm_torch.fusion")
failed: set[str] = set()
"""What has failed in this process, and is not tried again: "LLVM", "numba" or "torch"."""
_lock = threading.Lock()


@contextmanager
def falling_back(tool: str) -> Iterator[None]:
    """If the block fails, note that `tool` has, and go on with the plain code after the block."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:  # a compiler raises many types
        _note(tool, error)


def is_transformed() -> bool:
    """Whether `torch.func` follows the steps, or may."""
    try:
        return torch._C._are_functorch_transforms_active()
    except AttributeError as error:
        _note("torch", error)
        return True


def is_forward_mode() -> bool:
    """Whether tensors carry tangents, or may."""
    try:
        return forward_ad._current_level >= 0
    except AttributeError as error:
        _note("torch", error)
        return True


def suits_backward_kernel(*gradients: Tensor | None) -> bool:
    """Not for second derivatives, nor under `vmap`, where a gradient has no memory of its own."""
    with falling_back("torch"):
        in_memory = all(one is None or torch._C._has_storage(one) for one in gradients)
        return in_memory and not torch.is_grad_enabled()
    return False


def _note(tool: str, error: Exception) -> None:
    with _lock:
        is_first, is_new = not failed, tool not in failed
        failed.add(tool)
    if is_new:
        log.debug("%s failed", tool, exc_info=error)
    if is_first:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        warnings.warn(
            f"CPU kernels do not work with this {tool} ({cause}); plain torch takes over, which "
            "is slower",
            RuntimeWarning,
            stacklevel=2,
        )
