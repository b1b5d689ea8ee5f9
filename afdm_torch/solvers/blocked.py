"""The solve in plain torch, for any device: the band as a block-tridiagonal matrix.

A frame that fits in one block is the dense Cholesky solve.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from afdm_torch.channels.taps import AntennaTaps
from afdm_torch.core.tensors import map_tensors
from afdm_torch.solvers.ordering import Band, tap_columns, unknown_places

_SMALLEST_BLOCK = 8
_ENTRIES_PER_CHUNK = 2**20


def block_size(band: Band) -> int:
    """Blocks that hold the band; a single, dense one where two would cover the frame."""
    block = max(band.half_width, _SMALLEST_BLOCK)
    return band.unknowns if 2 * block >= band.unknowns else block


def blocked_solve(
    direct: Tensor,
    image: Tensor | None,
    regulariser: Tensor,
    sides: Tensor,
    matched: bool,
    plain: bool = False,
) -> tuple[Tensor, Tensor]:
    """The same function as `KernelSolve`, on as many frames at a time as fit in modest memory.

    With `plain`, autograd follows every operation: slower, but to any order and under `torch.func`.
    """
    band = Band.of(direct)
    step = max(1, _ENTRIES_PER_CHUNK // (band.receivers * band.size * block_size(band)))
    chunks = [
        _solve_chunk(
            *map_tensors(itemgetter(at), (direct, image, regulariser, sides)), matched, plain
        )
        for at in (slice(start, start + step) for start in range(0, len(direct), step))
    ]
    solutions, traces = map(torch.cat, zip(*chunks, strict=True))
    return solutions, traces


def _solve_chunk(
    direct: Tensor,
    image: Tensor | None,
    regulariser: Tensor,
    sides: Tensor,
    matched: bool,
    plain: bool,
) -> tuple[Tensor, Tensor]:
    band = Band.of(direct)
    if image is not None and image.ndim == 2:
        direct, image = direct * image[:, :1, None], direct * image[:, 1:, None]
    direct, image = (one if one is None else one.reshape(-1, 1, *band) for one in (direct, image))  # type: ignore[assignment]
    if matched:
        sides = AntennaTaps(direct, image).adjoint(sides.unflatten(-1, (-1, band.size))).flatten(-2)
    columns, order = tap_columns(band).tile(band.receivers, 1), unknown_places(band)
    block, rows = block_size(band), _by_row(direct)[:, :, None, :]
    if image is not None:
        # Sample n becomes the real entries 2n and 2n + 1.
        plus, minus = _by_row(direct + image), _by_row(direct - image)
        rows = torch.stack([torch.view_as_real(plus), torch.view_as_real(1j * minus)], -1)
        rows = rows.transpose(2, 3).flatten(-2)
        columns, order = (torch.stack([2 * x, 2 * x + 1], -1).flatten(-2) for x in (columns, order))
        sides, block = torch.view_as_real(sides.resolve_conj()).flatten(-2), 2 * block
        del direct, image, plus, minus
    parts, order = rows.shape[2], order.to(rows.device)
    blocks = -(-len(order) // block)

    # Which places each stream has, `[streams, blocks, block]`. The rest is padding.
    inside = regulariser.new_zeros(band.streams, blocks * block)
    inside = inside.scatter(-1, order.view(band.streams, -1), 1).unflatten(-1, (blocks, block))
    gram = _gram_blocks(
        rows, columns, torch.tensordot(regulariser, inside, 1) + (1 - inside.sum(0))
    )
    ordered = sides.new_zeros(*sides.shape[:2], blocks * block).index_copy(-1, order, sides)
    ordered = ordered.mT.unflatten(1, (blocks, block))
    needs_gradient = torch.is_grad_enabled() and any(
        one.requires_grad for one in (rows, regulariser, sides)
    )
    if needs_gradient and not plain:
        diagonal, below = (torch.stack(part, 1) for part in zip(*gram, strict=True))
        solutions, traces = _TridiagonalSolve.apply(diagonal, below, ordered, inside)
    else:
        solutions, traces = _solve(gram, ordered, inside)
    solutions = solutions.flatten(1, 2).mT[..., order]
    if parts == 2:
        solutions = torch.view_as_complex(solutions.unflatten(-1, (-1, 2)).contiguous())
    return solutions, traces / parts


def _by_row(taps: Tensor) -> Tensor:
    """From `[frames, 1, Rx, Tx, L + 1, N]` to the entries of each row of H, `[frames, Rx·N, ·]`."""
    return taps.flatten(-3, -2).mT.flatten(1, 3)


def _gram_blocks(rows: Tensor, columns: Tensor, shifts: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """HᴴH plus the diagonal `shifts`, a row of blocks at a time: on the diagonal, and left of it.

    A row of H lies within two blocks of columns, so the rows that start in a block are one dense
    slab. Only a few slabs exist at once, as those of a wide band are large.
    """
    frames, blocks, block = shifts.shape
    home = columns.amin(-1) // block
    counts = home.bincount(minlength=blocks)
    slots = torch.arange(int(counts.max()), device="cpu")
    is_row = slots < counts[:, None]
    members = home.argsort(stable=True)[((counts.cumsum(0) - counts)[:, None] + slots) * is_row]
    width = min(blocks, 2) * block
    step = max(1, _ENTRIES_PER_CHUNK // (frames * len(slots) * width))
    carried = below = rows.new_zeros(()).expand(frames, block, block)
    for first in range(0, blocks, step):
        chosen, weights = members[first : first + step], is_row[first : first + step]
        places = (columns[chosen] - block * home[chosen, None]).to(rows.device)[:, :, None]
        entries = rows[:, chosen.to(rows.device)] * weights.to(rows.device)[..., None, None]
        slabs = entries.new_zeros(*entries.shape[:-1], width)
        slabs = slabs.scatter_add_(-1, places.expand_as(entries), entries).flatten(2, 3)
        own, later = slabs[..., :block], slabs[..., block:]
        on = own.mH @ own + torch.diag_embed(shifts[:, first : first + step])
        products = zip(*(x.unbind(1) for x in (on, later.mH @ own, later.mH @ later)), strict=True)
        del places, entries, slabs, own, later, on
        for diagonal, under, overlap in products:
            yield diagonal + carried, below
            below, carried = under, overlap
        del products, diagonal


class _TridiagonalSolve(torch.autograd.Function):
    """Solve with G, given its diagonal blocks and those below, and sum diag G⁻¹ by stream."""

    @staticmethod
    def forward(
        ctx: Any, diagonal: Tensor, below: Tensor, sides: Tensor, inside: Tensor
    ) -> tuple[Tensor, Tensor]:
        roots, factors = _factorise(zip(diagonal.unbind(1), below.unbind(1), strict=True))
        pivots, inverse = zip(*reversed(list(_inverse_blocks(roots, factors))), strict=True)
        solutions, traces = _substitute(roots, factors, sides), _trace(reversed(inverse), inside)
        ctx.factorisation = roots, factors, pivots, inverse
        ctx.save_for_backward(diagonal, below, sides, inside, solutions)
        return solutions, traces

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, solutions = ctx.saved_tensors
        if torch.is_grad_enabled():
            return differentiable_gradients(_plain_solve, inputs, upstream)
        (roots, factors, pivots, inverse), inside = ctx.factorisation, inputs[-1]
        to_sides = _substitute(roots, factors, upstream[0])

        # The traces' gradient is −G⁻¹·W·G⁻¹, the slope of G⁻¹ as their weights W are added to G.
        shifts = torch.diag_embed(torch.tensordot(upstream[1], inside, 1)).to(solutions).unbind(1)
        slopes = [shifts[0]]
        for shift, factor in zip(shifts[1:], factors, strict=True):
            slopes.append(shift + factor @ slopes[-1] @ factor.mH)
        on = [-pivots[-1] @ slopes[-1] @ pivots[-1]]
        under: list[Tensor] = []
        for k in reversed(range(len(factors))):
            factor, moved = factors[k], -factors[k] @ slopes[k] @ pivots[k]
            under.insert(0, -on[0] @ factor - inverse[k + 1] @ moved)
            own = moved.mH @ inverse[k + 1] @ factor - pivots[k] @ slopes[k] @ pivots[k]
            on.insert(0, own - factor.mH @ under[0])

        to_diagonal = torch.stack(on, 1) - to_sides @ solutions.mH
        to_below = 2 * torch.stack([torch.zeros_like(on[0]), *under], 1)
        to_below[:, 1:] -= to_sides[:, 1:] @ solutions[:, :-1].mH
        to_below[:, 1:] -= solutions[:, 1:] @ to_sides[:, :-1].mH
        return to_diagonal, to_below, to_sides, None


def differentiable_gradients(
    function: Callable[..., tuple[Tensor, ...]], inputs: Sequence[Any], upstream: Sequence[Tensor]
) -> tuple[Tensor | None, ...]:
    """A backward pass that can be differentiated in turn: plain autograd through `function`."""
    wanted = [isinstance(one, Tensor) and one.requires_grad for one in inputs]

    def of_wanted(*tensors: Tensor) -> tuple[Tensor, ...]:
        given = iter(tensors)
        return function(
            *(next(given) if use else one for one, use in zip(inputs, wanted, strict=True))
        )

    _, pull_back = torch.func.vjp(of_wanted, *itertools.compress(inputs, wanted))[:2]
    gradients = iter(pull_back(tuple(upstream)))
    return tuple(next(gradients) if use else None for use in wanted)


def _plain_solve(
    diagonal: Tensor, below: Tensor, sides: Tensor, inside: Tensor
) -> tuple[Tensor, Tensor]:
    return _solve(zip(diagonal.unbind(1), below.unbind(1), strict=True), sides, inside)


def _solve(
    gram: Iterable[tuple[Tensor, Tensor]], sides: Tensor, inside: Tensor
) -> tuple[Tensor, Tensor]:
    roots, factors = _factorise(gram)
    inverse = (block for _, block in _inverse_blocks(roots, factors))
    return _substitute(roots, factors, sides), _trace(inverse, inside)


def _factorise(gram: Iterable[tuple[Tensor, Tensor]]) -> tuple[list[Tensor], list[Tensor]]:
    """For G = L·S·Lᴴ: the Cholesky factors of S, and the blocks of L."""
    roots: list[Tensor] = []
    factors = []
    for diagonal, below in gram:
        if roots:
            half = torch.linalg.solve_triangular(roots[-1], below.mH, upper=False)
            factors.append(torch.linalg.solve_triangular(roots[-1].mH, half, upper=True).mH)
            diagonal = diagonal - half.mH @ half
            del half
        roots.append(torch.linalg.cholesky_ex(diagonal).L)
    return roots, factors


def _inverse_blocks(roots: list[Tensor], factors: list[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
    """The diagonal blocks of S⁻¹ and of G⁻¹, from the last to the first."""
    identity = torch.eye(roots[0].shape[-1], dtype=roots[0].dtype, device=roots[0].device)
    inverse = identity
    for root, factor in zip(roots[::-1], [None, *factors[::-1]], strict=True):
        # Not `cholesky_inverse`, with which `torch.func.hessian` comes out wrong.
        half = torch.linalg.solve_triangular(root, identity, upper=False)
        pivot = half.mH @ half
        inverse = pivot if factor is None else pivot + factor.mH @ inverse @ factor
        yield pivot, inverse


def _trace(last_to_first: Iterable[Tensor], inside: Tensor) -> Tensor:
    variances = [block.diagonal(0, -2, -1).real.clone() for block in last_to_first]
    return (torch.stack(variances[::-1], 1)[:, None] * inside).sum((2, 3))


def _substitute(roots: list[Tensor], factors: list[Tensor], sides: Tensor) -> Tensor:
    vectors = list(sides.unbind(1))
    for k, factor in enumerate(factors):
        vectors[k + 1] = vectors[k + 1] - factor @ vectors[k]
    vectors = [torch.cholesky_solve(*pair) for pair in zip(vectors, roots, strict=True)]
    for k in reversed(range(len(factors))):
        vectors[k] = vectors[k] - factors[k].mH @ vectors[k + 1]
    return torch.stack(vectors, 1)
