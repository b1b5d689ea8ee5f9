"""The solve for accelerators and traced graphs: few large operations, none of which waits.

A short frame is one dense Cholesky solve. A longer one is block-tridiagonal, and cyclic reduction
halves it at each of log₂N levels. All of it is real, with I and Q side by side.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.core.accelerators import numbers
from afdm_torch.core.tensors import constant
from afdm_torch.solvers.ordering import Band, tap_columns, unknown_places

# Larger blocks mean fewer launches. An exported graph takes the smallest, for the least work.
_MOST_DENSE_UNKNOWNS, _FEWEST_IN_A_BLOCK = 64, 16


class _Layout(NamedTuple):
    """Where H lies in slabs. Slab k has the rows of block k, and the columns of k − 1 to k + 1."""

    entries: Tensor
    """The place among all slabs of each entry of H, in the order of `_real_entries`."""
    rows: Tensor
    """Of each received sample's I and Q, among the slabs' rows."""
    unknowns: Tensor
    """Of each unknown's I and Q, among the blocks' rows."""
    inside: Tensor
    """Which of those each stream has, `[streams, ·]`."""
    padding: Tensor
    """1 for those that none has."""


def entries_per_frame(band: Band) -> int:
    """Of its largest array."""
    blocks, samples, reach = _blocks(band)
    width = 2 * reach * band.streams * samples
    return blocks * width * max(width, 2 * band.receivers * samples)


def reduced_solve(
    direct: Tensor, image: Tensor | None, regulariser: Tensor, sides: Tensor, matched: bool
) -> tuple[Tensor, Tensor]:
    """The same function as `blocked_solve`."""
    band = Band.of(direct)
    (blocks, samples, reach), layout = (
        _blocks(band),
        _layout(band, direct.device, regulariser.dtype),
    )
    block, height = 2 * band.streams * samples, 2 * band.receivers * samples
    slabs = _scattered(
        _real_entries(direct, image), layout.entries, blocks * height * reach * block
    )
    slabs = slabs.unflatten(-1, (blocks, height, reach * block))
    sides = torch.view_as_real(sides.resolve_conj()).flatten(-2)
    places, count = (layout.rows, height) if matched else (layout.unknowns, block)
    sides = _scattered(sides, places, blocks * count).mT.unflatten(1, (blocks, count))
    gram, sides = slabs.mT @ slabs, slabs.mT @ sides if matched else sides
    shift = torch.addmm(layout.padding, regulariser, layout.inside).unflatten(1, (blocks, block))
    if blocks == 1:
        solution, inverse = _dense(gram + torch.diag_embed(shift), sides)
    else:
        last, own, following = gram.unflatten(-1, (3, block)).unflatten(-3, (3, block)).unbind(-4)
        diagonal = _overlapped(last[..., 0, :], own[..., 1, :], following[..., 2, :])
        below = own[..., 0, :] + _from_earlier(following[..., 1, :])
        sides = _overlapped(*sides.chunk(3, -2)) if matched else sides
        solution, inverse, _ = _reduced(diagonal + torch.diag_embed(shift), below, sides)
    solution = solution.flatten(1, 2).mT.index_select(-1, layout.unknowns)
    traces = inverse.diagonal(0, -2, -1).flatten(1) @ layout.inside.mT / 2
    return torch.view_as_complex(solution.unflatten(-1, (-1, 2)).contiguous()), traces


def _reduced(diagonal: Tensor, below: Tensor, sides: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The solution, and the blocks of the inverse on the diagonal and left of it.

    All are `[frames, blocks, ·, ·]`. The odd blocks are eliminated, which leaves the same problem.
    """
    blocks, block = diagonal.shape[1:3]
    if blocks == 1:
        return *_dense(diagonal, sides), below
    half = _inverse_root(diagonal[:, 1::2])
    right = _from_later(below[:, ::2]).mT
    scaled = half @ torch.cat([below[:, 1::2], right, sides[:, 1::2]], -1)
    to_left, to_right = (scaled[..., : 2 * block].mT @ scaled).chunk(2, -2)
    to_right, parts = _from_earlier(to_right), (block, block, sides.shape[-1])
    (on_left, _, side_left), (across, on_right, side_right) = (
        one.split(parts, -1) for one in (to_left, to_right)
    )
    even, on, under = _reduced(
        diagonal[:, ::2] - on_left - on_right, -across, sides[:, ::2] - side_left - side_right
    )
    weights, alone = (half.mT @ scaled).split((2 * block, parts[2]), -1)
    known = torch.cat([under, on, even], -1)
    next_under, next_on, next_even = _from_later(known).split(parts, -1)
    upper, lower = (
        torch.cat([on, next_under.mT, even], -1),
        torch.cat([next_under, next_on, next_even], -1),
    )
    coupled, shift = (-weights @ torch.cat([upper, lower], -2)).split((2 * block, parts[2]), -1)
    odd_on = half.mT @ half - coupled @ weights.mT
    left, right = coupled.chunk(2, -1)
    evens = torch.cat([even, on, _from_earlier(right.mT)], -1)
    whole = torch.stack([evens, torch.cat([alone + shift, odd_on, left], -1)], 2).flatten(1, 2)
    solution, on, under = whole.split(parts[::-1], -1)
    return solution, on, under


def _dense(matrix: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
    half = _inverse_root(matrix)
    return half.mT @ (half @ sides), half.mT @ half


def _inverse_root(matrix: Tensor) -> Tensor:
    """L⁻¹, where matrix = L·Lᵀ."""
    size = matrix.shape[-1]
    identity = _identity(size, matrix.dtype, matrix.device)
    if not torch.compiler.is_exporting():
        root = torch.linalg.cholesky_ex(matrix).L
        return torch.linalg.solve_triangular(root, identity, upper=False)
    # ONNX has no factorisations, so this eliminates a row at a time.
    rest, rows = torch.cat([matrix, identity.expand_as(matrix)], -1), []
    for pivot in range(size):
        rows.append(rest[..., pivot, None, :] / rest[..., pivot, None, pivot, None].sqrt())
        rest = rest - rows[-1][..., :size].mT * rows[-1]
    return torch.cat(rows, -2)[..., size:]


def _real_entries(direct: Tensor, image: Tensor | None) -> Tensor:
    """`[frames, ·]`: for each entry of the taps, what an I makes, and then what a Q makes."""
    if image is not None and image.ndim == 2:  # one mixer's μ and υ
        factors = image @ numbers(((1, 1j), (1, -1j)), image)
        return torch.view_as_real(direct[..., None] * factors[:, None, None]).flatten(1)
    plus, minus = (direct, direct) if image is None else (direct + image, direct - image)
    return torch.view_as_real(torch.stack([plus, 1j * minus], -1)).flatten(1)


def _scattered(values: Tensor, places: Tensor, length: int) -> Tensor:
    zeros = numbers((0,), values).expand(*values.shape[:-1], length)
    return zeros.scatter_add(-1, places.expand_as(values), values)


def _overlapped(for_earlier: Tensor, own: Tensor, for_later: Tensor) -> Tensor:
    return _from_later(for_earlier) + own + _from_earlier(for_later)


def _from_later(blocks: Tensor) -> Tensor:
    return pad(blocks[:, 1:], (0, 0, 0, 0, 0, 1))


def _from_earlier(blocks: Tensor) -> Tensor:
    return pad(blocks[:, :-1], (0, 0, 0, 0, 1, 0))


def _blocks(band: Band) -> tuple[int, int, int]:
    """How many there are, a power of 2; the samples in each; and how many a slab spans."""
    samples, is_dense = max(2 * band.taps - 2, 1), False
    if not torch.compiler.is_exporting():
        samples = max(samples, _FEWEST_IN_A_BLOCK // band.streams)
        is_dense = band.unknowns <= _MOST_DENSE_UNKNOWNS
    if is_dense or (most := band.size // samples) < 4:
        return 1, band.size, 1
    blocks = 2 ** (most.bit_length() - 1)
    return blocks, -(-band.size // blocks), 3


@constant
def _identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(size, dtype=dtype, device=device)


@constant
def _layout(band: Band, device: torch.device, dtype: torch.dtype) -> _Layout:
    (blocks, samples, reach), parts = _blocks(band), torch.arange(2)
    block, places = 2 * band.streams * samples, unknown_places(band)
    folded = places[: band.size] // band.streams
    home, antennas = folded // samples, torch.arange(band.receivers)[:, None]
    rows = 2 * ((home * band.receivers + antennas) * samples + folded % samples)  # [Rx, N]
    columns = 2 * tap_columns(band).mT - (home - reach // 2) * block  # [Tx·taps, N]
    entries = (rows[:, None] * reach * block + columns)[..., None, None]
    entries = entries + parts[:, None] + parts * reach * block
    unknowns = (2 * places[:, None] + parts).view(band.streams, -1)
    inside = torch.zeros(band.streams, blocks * block, dtype=dtype).scatter(-1, unknowns, 1)
    indices = (one.flatten() for one in (entries, rows[..., None] + parts, unknowns))
    return _Layout(*(one.to(device) for one in (*indices, inside, 1 - inside.sum(0))))
