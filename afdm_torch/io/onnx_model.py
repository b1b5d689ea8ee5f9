"""An exported program as an ONNX model, which has no complex numbers."""

from __future__ import annotations

import logging
import operator
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, fx, nn

from afdm_torch.core.errors import InputError

# These act on the real and the imaginary part alike.
_LINEAR = """
    _unsafe_view alias cat clone constant_pad_nd diagonal expand flip gather index index_select mean
    neg permute repeat select slice squeeze sum unsqueeze view where
""".split()  # noqa: SIM905


class _Complex:
    """A complex tensor as two real ones."""

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag

    def paired(self) -> Tensor:
        return torch.stack([self.real, self.imag], -1)


def write_onnx(
    program: torch.export.ExportedProgram, inputs: Mapping[str, Tensor], path: Path
) -> None:
    """With inputs of these names, and the output `llrs`."""
    examples = tuple(inputs.values())
    free = tuple({0: torch.export.Dim.DYNAMIC} for _ in examples)
    real = _InRealNumbers(program.run_decompositions().module(check_guards=False))
    real(*examples)  # which names any operator that is lacking
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # It lists torchvision's operators.
    try:
        model = torch.onnx.export(
            real,
            examples,
            input_names=list(inputs),
            output_names=["llrs"],
            dynamic_shapes=(free,),
            optimize=False,
            verbose=False,
        )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().splitlines()[0][:200]
        raise InputError(f"ONNX cannot hold it: {cause}; .pt2 can", "receiver") from error
    assert model is not None
    model.save(path, external_data=False)


class _InRealNumbers(nn.Module):
    def __init__(self, graph: nn.Module) -> None:
        super().__init__()
        self.program, self.training = graph, False

    def forward(self, *inputs: Tensor) -> Tensor:
        return _Interpreter(self.program).run(*inputs)


class _Interpreter(fx.Interpreter):
    def __init__(self, module: nn.Module) -> None:
        super().__init__(module)
        self.extra_traceback = False

    def get_attr(self, target: Any, args: Any, kwargs: Any) -> Any:
        value = super().get_attr(target, args, kwargs)
        return _Complex(value.real, value.imag) if value.is_complex() else value

    def call_function(self, target: Any, args: Any, kwargs: Any) -> Any:
        name = target.__name__.partition(".")[0]
        if name == "_assert_tensor_metadata":
            return None
        leaves: list[Any] = []
        fx.node.map_aggregate((args, kwargs), leaves.append)
        is_complex = any(isinstance(x, _Complex | complex) or _is_complex_type(x) for x in leaves)
        if name in ("view_as_complex", "complex"):
            return _Complex(
                *(args[0].unbind(-1) if len(args) == 1 else torch.broadcast_tensors(*args))
            )
        if not is_complex or target is operator.getitem:
            return target(*args, **kwargs)
        if name in _RULES:
            return _RULES[name](target, *args, **kwargs)
        if name in _LINEAR:
            return _by_parts(target, *args, **kwargs)
        raise InputError(f"uses a complex {name}, which ONNX lacks; .pt2 can hold it", "receiver")


def _is_complex_type(value: Any) -> bool:
    return isinstance(value, torch.dtype) and value.is_complex


def _parts(value: Any) -> _Complex:
    """The imaginary part of a real tensor is 0."""
    if isinstance(value, Tensor):
        return _Complex(value, torch.zeros_like(value))
    return _Complex(value.real, value.imag)


def _by_parts(target: Any, *args: Any, **kwargs: Any) -> _Complex:
    def taking(part: str) -> Any:
        def pick(value: Any) -> Any:
            is_signal = isinstance(value, Tensor) and value.is_floating_point()
            is_signal = is_signal or isinstance(value, _Complex | complex)
            return getattr(_parts(value), part) if is_signal else value

        return target(*fx.node.map_aggregate(args, pick), **kwargs)

    return _Complex(taking("real"), taking("imag"))


def _sum(target: Any, first: Any, second: Any, **scaling: Any) -> _Complex:
    first, second = _parts(first), _parts(second)
    return _Complex(
        target(first.real, second.real, **scaling), target(first.imag, second.imag, **scaling)
    )


def _product(target: Any, first: Any, second: Any) -> _Complex:
    if not isinstance(second, _Complex | complex):
        return _Complex(target(first.real, second), target(first.imag, second))
    if not isinstance(first, _Complex):
        return _Complex(target(first, second.real), target(first, second.imag))
    return _Complex(
        target(first.real, second.real) - target(first.imag, second.imag),
        target(first.real, second.imag) + target(first.imag, second.real),
    )


def _quotient(target: Any, first: Any, second: Any) -> _Complex:
    if not isinstance(second, _Complex | complex):
        return _product(target, first, second)
    power = second.real**2 + second.imag**2
    return _product(torch.mul, first, _Complex(second.real / power, -second.imag / power))


def _converted(target: Any, *args: Any, **kwargs: Any) -> Any:
    """A cast, or a tensor that is filled with one value."""
    name, kind = target.__name__.partition(".")[0], kwargs.get("dtype")
    kwargs |= {"dtype": kind and kind.to_real()}
    if name == "_to_copy":
        cast = _by_parts(target, *args, **kwargs)
        return cast if kind is None or kind.is_complex else cast.real
    like, fill = [getattr(one, "real", one) for one in args[:-1]], complex(args[-1])
    filled = _Complex(*(target(*like, part, **kwargs) for part in (fill.real, fill.imag)))
    return filled if kind is None or kind.is_complex else filled.real


def _transformed(target: Any, signal: _Complex, *settings: Any) -> _Complex:
    """ONNX's DFT takes I and Q side by side, and the exporter knows that."""
    spectrum = target(torch.view_as_complex(signal.paired()), *settings)
    return _Complex(*torch.view_as_real(spectrum).unbind(-1))


def _split(target: Any, whole: _Complex, *settings: Any) -> list[_Complex]:
    parts = _by_parts(target, whole, *settings)
    return list(map(_Complex, parts.real, parts.imag))


_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("add", "sub"), _sum),
    **dict.fromkeys(("mul", "mm", "bmm"), _product),
    **dict.fromkeys(("_to_copy", "full", "full_like", "scalar_tensor"), _converted),
    **dict.fromkeys(
        ("_conj", "_conj_physical", "conj_physical"), lambda _, z: _Complex(z.real, -z.imag)
    ),
    "div": _quotient,
    "_fft_c2c": _transformed,
    "split_with_sizes": _split,
    "view_as_real": lambda _, z: z.paired(),
    "sym_size": lambda target, z, axis: target(z.real, axis),
    "abs": lambda _, z: (z.real.square() + z.imag.square()).sqrt(),
}
