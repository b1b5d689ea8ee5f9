"""How other programs map bits to symbols."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from afdm_torch.phy.constellation import Constellation
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import phasor


def other_labellings(bits: Tensor, frame_format: FrameFormat) -> Iterator[tuple[str, Tensor]]:
    """Each usual mapping in words, simplest first, with the symbols that it makes of `bits`."""
    width = frame_format.constellation.bits_per_symbol
    by_symbol = bits.long().unflatten(-1, (-1, width))
    orders = {
        "": by_symbol,
        "in reverse order within each symbol": by_symbol.flip(-1),
        "ordered with every symbol's first bit ahead of every second": (
            bits.long().unflatten(-1, (width, -1)).mT
        ),
        "inverted": 1 - by_symbol,
    }
    weights = 2 ** torch.arange(width - 1, -1, -1)
    pairs = itertools.product(orders.items(), _tables(frame_format.constellation).items())
    for (order, ordered), (table, points) in sorted(
        pairs, key=lambda pair: bool(pair[0][0]) + 2 * bool(pair[1][0])
    ):
        if order or table:
            words = " and ".join(filter(None, (order, table)))
            yield f"the bits are {words}", points[(ordered * weights).sum(-1)]


def _tables(constellation: Constellation) -> dict[str, Tensor]:
    """The point of each label."""
    width, own = constellation.bits_per_symbol, constellation.points(torch.complex128)
    count, tables = len(own), {"": own}
    for option, gray in (("", True), (", 'bin'", False)):
        if width % 2 == 0:
            side = math.isqrt(count)
            levels = (2 * _places(side, gray) - side + 1) * math.sqrt(1.5 / (count - 1))
            grid = (levels[:, None] - 1j * levels).flatten()
            tables[f"labelled as by MATLAB's qammod(x, {count}{option})"] = grid
            if gray:
                tables["labelled as in IEEE 802.11"] = grid.conj_physical()
        for offset, turn in (("0", 0), (f"pi/{count}", 0.5)):
            circle = phasor(2 * math.pi * (_places(count, gray) + turn) / count)
            order = option or ", 'gray'"
            tables[f"labelled as by MATLAB's pskmod(x, {count}, {offset}{order})"] = circle
    return tables | {"mapped to the conjugate points": own.conj_physical()}


def _places(count: int, gray: bool) -> Tensor:
    """Where each label lies along a line or a circle."""
    places = torch.arange(count)
    return ((places ^ (places >> 1)).argsort() if gray else places).double()
