"""Which antennas a receiver, or a part of one, was written for."""

from __future__ import annotations

import inspect

from afdm_torch.core.errors import InputError
from afdm_torch.phy.antennas import SINGLE, Counts, in_words


def check_antennas(part: object, antennas: Counts) -> None:
    """Refuse more than its `most_antennas`.

    A subclass with methods of its own must state that again: they would take antennas for a batch.
    """
    if antennas == SINGLE:
        return
    most = SINGLE
    for kind in type(part).__mro__:
        own = vars(kind)
        methods = [name for name, value in own.items() if inspect.isfunction(value)]
        if "most_antennas" in own or set(methods) - {"__init__"}:
            most = own.get("most_antennas", SINGLE)
            break
    if antennas[0] > most[0] or antennas[1] > most[1]:
        serves = "one transmit antenna" if most[0] == 1 < most[1] else in_words(most)
        raise InputError(
            f"{type(part).__name__} is written for {serves}, but the link has {in_words(antennas)}"
            + " (a class that handles their axes sets most_antennas)"
            * (not type(part).__module__.startswith("afdm_torch."))
        )
