"""Refusing a user's part, or its answer, before a wrong shape can broadcast."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from afdm_torch.core.errors import InputError, check_kind


def check_part(key: str, part: Any, kind: type) -> Any:
    """An optional argument of a receiver."""
    return None if part is None else check_kind(key, part, kind, "one of your own subclass")


def check_answer(part: nn.Module, answer: Any, kind: type) -> tuple[Any, Any]:
    """What a part's `forward` returned: an instance of `kind`, and its next state."""
    if type(answer) is not tuple or len(answer) != 2 or not isinstance(answer[0], kind):
        raise InputError(f"{type(part).__name__} must return a pair: {kind.__name__}, state")
    return answer


def check_tensor(key: str, value: Any, like: Tensor, *shapes: Sequence[int]) -> Tensor:
    """A tensor of one of these shapes, which gets the precision of `like`."""
    kind, shape = "complex" if like.is_complex() else "real", [*getattr(value, "shape", ())]
    if not isinstance(value, Tensor) or value.is_complex() != like.is_complex():
        raise InputError(f"must be a {kind} tensor", key)
    if not any(shape == [*one] for one in shapes):
        raise InputError(f"must have the shape {[*shapes[0]]}, got {shape}", key)
    return value.to(like.dtype)
