"""Counting the real operations that torch carries out, with the banded solve by its formula.

An addition, a multiplication, a division, a comparison and a function such as exp count 1 each.
Moving, casting and negating are free. torch's own counter sees matrix products only.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import flop_registry

from afdm_torch.kernels.fusion.decorator import plain_torch
from afdm_torch.solvers.cost import solve_flops, symbol_error_flops
from afdm_torch.solvers.mmse import mmse_solve, symbol_errors

_FREE = """
    _conj _conj_physical _local_scalar_dense _neg_view _to_copy _unsafe_view _unique2 arange
    bernoulli bitwise_and bitwise_not bitwise_or cat clone complex conj_physical constant_pad_nd
    copy diag_embed embedding empty empty_like empty_strided eye fill flip full full_like gather
    index index_copy index_put index_select lift_fresh linspace logical_and logical_not logical_or
    masked_fill masked_scatter masked_select neg new_empty new_full new_ones new_zeros nonzero ones
    ones_like rand randn repeat repeat_interleave replication_pad1d reflection_pad1d roll
    scalar_tensor scatter stack tril triu unsafe_split where zero zeros zeros_like
    _linalg_check_errors promote_types result_type
""".split()  # noqa: SIM905
# For each element of the first argument.
_PER_INPUT = {
    **dict.fromkeys(["sum", "mean", "prod", "cumsum", "amax", "amin", "max", "min", "any"], 1),
    **dict.fromkeys(["all", "argmax", "argmin", "aminmax", "median", "topk", "equal", "cummax"], 1),
    **dict.fromkeys(["avg_pool1d", "avg_pool2d", "max_pool2d_with_indices", "kthvalue"], 1),
    **dict.fromkeys(["_softmax", "_safe_softmax", "_log_softmax"], 5),
    **{"logsumexp": 4, "linalg_vector_norm": 2, "var": 4, "std": 4, "dot": 2, "glu": 1},
    **dict.fromkeys(["native_layer_norm", "native_group_norm", "native_batch_norm"], 7),
}
# For each element of a result: all real, complex by real, and complex by complex.
_POINTWISE = {
    "mul": (1, 2, 6),
    "div": (1, 2, 11),
    "add": (1, 1, 2),
    "sub": (1, 1, 2),
    "addcmul": (2, 4, 8),
    "addcdiv": (2, 4, 13),
    "lerp": (3, 6, 6),
}
_OTHER_POINTWISE = (1, 4, 4)
# In multiply-adds, for one n×n matrix and k right-hand sides.
_LINEAR_ALGEBRA: dict[str, Callable[[int, int], float]] = {
    "linalg_cholesky_ex": lambda n, k: n**3 / 6,
    "linalg_lu_factor_ex": lambda n, k: n**3 / 3,
    "linalg_inv_ex": lambda n, k: n**3,
    "cholesky_inverse": lambda n, k: n**3 / 3,
    "_linalg_solve_ex": lambda n, k: n**3 / 3 + n**2 * k,
    "linalg_lu_solve": lambda n, k: n**2 * k,
    "cholesky_solve": lambda n, k: n**2 * k,
    "linalg_solve_triangular": lambda n, k: n**2 * k / 2,
}
_BY_FORMULA: dict[Any, Callable[..., float]] = {
    mmse_solve: solve_flops,
    symbol_errors: symbol_error_flops,
}


def count_flops(work: Callable[[], object]) -> tuple[float, set[str]]:
    """The operations of a call, and the names of any operators that have no formula here."""
    with plain_torch(), _Operators() as counter, _Solves(counter):
        work()
    return counter.total, counter.unknown


class _Operators(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.total, self.unknown = 0.0, set[str]()

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **kwargs or {})
        if (flops := _flops(func, args, kwargs or {}, result)) is None:
            self.unknown.add(func.overloadpacket.__name__)
        self.total += flops or 0
        return result


class _Solves(TorchFunctionMode):
    """What runs inside a solve depends on the device, so its formula takes the place of that."""

    def __init__(self, counter: _Operators) -> None:
        super().__init__()
        self.counter = counter

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func not in _BY_FORMULA:
            return func(*args, **kwargs or {})
        before, result = self.counter.total, func(*args)
        self.counter.total = before + _BY_FORMULA[func](args[0], result)
        return result


def _flops(operator: Any, args: Sequence[Any], kwargs: Any, result: Any) -> float | None:
    name = operator.overloadpacket.__name__.removesuffix("_")
    if operator.is_view or name in _FREE or torch.Tag.inplace_view in operator.tags:
        return 0
    tensors = [one for one in args if isinstance(one, Tensor)]
    if not tensors:
        return None
    first, is_complex = tensors[0], any(one.is_complex() for one in tensors)
    if name in _PER_INPUT:
        return _PER_INPUT[name] * first.numel() * (1 + is_complex) ** (1 + (name == "dot"))
    if name in _POINTWISE or torch.Tag.pointwise in operator.tags or name == "rsub":
        factors = args[1:3] if name.startswith("addc") else args[:2]
        kinds = sum(
            isinstance(x, complex) or (torch.is_tensor(x) and x.is_complex()) for x in factors
        )
        kinds = 2 if name == "div" and torch.is_tensor(args[1]) and args[1].is_complex() else kinds
        return _POINTWISE.get(name.removeprefix("r"), _OTHER_POINTWISE)[kinds] * result.numel()
    if name.startswith("_fft_"):  # 5·N·log₂N for a complex one, as is usual
        signal = result if name == "_fft_c2r" else first
        length = math.prod(signal.shape[axis] for axis in args[1])
        return (5 if name == "_fft_c2c" else 2.5) * signal.numel() * math.log2(length)
    if name in ("sort", "argsort"):
        return first.numel() * math.log2(first.shape[-1] if first.ndim else 1)
    if name in ("index_add", "scatter_add"):
        return tensors[-1].numel() * (1 + is_complex)
    if name == "polar":
        return 4 * result.numel()
    if name == "_scaled_dot_product_flash_attention_for_cpu":
        return (2 * first.shape[-1] + 2 * args[2].shape[-1] + 5) * _rows(first) * args[1].shape[-2]
    if name == "mkldnn_rnn_layer":
        return (2 * (args[1].numel() + args[2].numel()) + 13 * args[2].shape[-1]) * _rows(first)
    in_reals = 4 if is_complex else 1
    if name in _LINEAR_ALGEBRA:
        matrix, output = (
            args[name == "cholesky_solve"],
            result[0] if type(result) is tuple else result,
        )
        size = matrix.shape[-1]
        matrices = matrix.numel() // size**2
        sides = output.numel() // size / matrices
        return 2 * in_reals * matrices * _LINEAR_ALGEBRA[name](size, sides)
    if name in ("mv", "addmv"):
        return 2 * in_reals * args[name == "addmv"].numel()
    if formula := flop_registry.get(operator.overloadpacket):
        return in_reals * formula(*args, **kwargs, out_val=result)
    return None


def _rows(tensor: Tensor) -> int:
    return math.prod(tensor.shape[:-1])
