"""The error that bad input raises, and the checks that raise it."""

from __future__ import annotations

import difflib
import math
import numbers
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """A value or file that cannot be used.

    Args:
        reason: What is wrong with it.
        key: The argument or config key at fault.

    >>> print(InputError("must be even", "size"))
    size: must be even
    """

    def __init__(self, reason: str, key: str | None = None) -> None:
        super().__init__(reason, key)
        self.reason = reason
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.reason}" if self.key else self.reason


@contextmanager
def under_key(parent: str, entry: str | None = None) -> Iterator[None]:
    """Turn an error about `size` into one about `parent.size`, or about one `entry` of a list."""
    try:
        yield
    except InputError as error:
        if entry is not None:
            raise InputError(f"{entry}: {error}", parent) from None
        raise InputError(error.reason, f"{parent}.{error.key}" if error.key else parent) from None


def check_integer(key: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int in [low, high]. A whole float such as 1e6 counts."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not low <= float(value) <= high
        or float(value) % 1
    ):
        raise InputError(f"must be a whole number from {low:,} to {high:,}, got {value!r}", key)
    return int(value) if isinstance(value, numbers.Integral) else int(float(value))


def check_number(key: str, value: object, low: float, high: float) -> float:
    """Return `value` as a finite float in [low, high]."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not math.isfinite(value)
        or not low <= float(value) <= high
    ):
        raise InputError(f"must be a number from {low:g} to {high:g}, got {value!r}", key)
    return float(value)


def check_field(settings: object, key: str, check: Callable[..., Any], *limits: Any) -> None:
    """In a frozen dataclass's `__post_init__`, replace a field by `check(key, value, *limits)`."""
    object.__setattr__(settings, key, check(key, getattr(settings, key), *limits))


def match_choice(value: object, choices: Iterable[str]) -> str | None:
    """Return the choice that `value` spells, whatever its case and separators."""

    def plain(text: object) -> str:
        return re.sub(r"[-_ ]", "", str(text)).lower()

    return next((choice for choice in choices if plain(choice) == plain(value)), None)


def check_choice(key: str, value: object, choices: Iterable[str]) -> str:
    """Return the choice that `value` spells: `16-QAM` is `16qam`."""
    choices = list(choices)
    if (choice := match_choice(value, choices)) is not None:
        return choice
    hint = did_you_mean(value, choices)
    raise InputError(f"unknown value {value!r}{hint}; choose from {', '.join(choices)}", key)


def check_argument(key: str, known: Sequence[str]) -> None:
    """Refuse a key that is none of a class's arguments."""
    if key not in known:
        hint = did_you_mean(key, known)
        raise InputError(f"no such key{hint}; there are: {', '.join(known) or 'none'}", key)


def did_you_mean(typed: object, choices: Iterable[str]) -> str:
    """A hint at the nearest choice, or else at one that holds `typed` as a whole part.

    >>> did_you_mean("max_steps", ["seed", "trainer.max_steps"])
    ' (did you mean trainer.max_steps?)'
    """
    typed, choices = str(typed), list(choices)
    part = re.compile(rf"(^|[._]){re.escape(typed)}($|[._])")
    close = (
        [choice for choice in choices if choice.endswith(f".{typed}")]
        or difflib.get_close_matches(typed, choices, n=1)
        or sorted(filter(part.search, choices), key=len)
    )
    return f" (did you mean {close[0]}?)" if close else ""


def check_flag(key: str, value: object) -> bool:
    """Return `value` if it is a bool."""
    if not isinstance(value, bool):
        raise InputError(f"must be true or false, got {value!r}", key)
    return value


def check_kind(key: str, value: Any, kind: type, example: str) -> Any:
    """Return `value` if it is an instance of `kind`."""
    if not isinstance(value, kind):
        found = (
            repr(value)
            if isinstance(value, str | int | float | type)
            else f"a {type(value).__name__}"
        )
        raise InputError(
            f"must be an instance of {kind.__name__}, such as {example}; got {found}", key
        )
    return value
