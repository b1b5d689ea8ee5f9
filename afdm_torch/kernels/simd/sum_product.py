"""Layered sum-product decoding, with one word in each SIMD lane.

A bit's belief is held as the ratio P(0)/P(1), and a check's message as P(0) − P(1), which is
tanh(LLR/2). The exact rule then needs no exponential or logarithm, only double precision's range.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from afdm_torch.kernels.simd.compiled import Array, entry_point, inner, workspace
from afdm_torch.kernels.simd.lanes import LANES, identity_like, inverse, load, store
from afdm_torch.kernels.threads import share_frames

# Edges of all words below which waking another thread costs more than it saves.
_EDGES_PER_THREAD = 50_000
_IDLE = -1


def sum_product(
    priors: Tensor, starts: Array, bits: Array, iterations: int, limit: float, undecided: float
) -> tuple[Tensor, Tensor]:
    """The posteriors of `[words, bits]` LLRs, and whether each word's checks hold.

    Check c covers `bits[starts[c] : starts[c + 1]]`, and its messages stay within ±`limit`. It
    does not hold while one of its bits is within ±`undecided`.
    """
    given = np.ascontiguousarray(priors.numpy(force=True))
    posteriors, is_valid = np.empty_like(given), np.empty(len(given), bool)
    shapes = ((given.shape[1],), (len(bits),), (4, int(np.diff(starts).max())), (2,))
    shared = ((starts, bits), iterations, math.tanh(limit / 2), math.exp(undecided))

    def run_range(start: int, stop: int) -> None:
        work = tuple(workspace(shape, torch.float64) for shape in shapes)
        _decode(given[start:stop], posteriors[start:stop], is_valid[start:stop], *shared, work)

    share_frames(run_range, len(given), len(given) * len(bits) // _EDGES_PER_THREAD, LANES)
    return torch.from_numpy(posteriors), torch.from_numpy(is_valid)


@inner
def _iterate(checks: Array, work: Array) -> None:
    """Update each check in turn, and its bits at once."""
    (starts, bits), (ratios, messages, edges, factors) = checks, work
    kept, ceiling = load(factors, (0,)), load(factors, (1,))
    one = identity_like(kept)
    for check in range(len(starts) - 1):
        first, degree = starts[check], starts[check + 1] - starts[check]
        before = ceiling
        for edge in range(degree):
            # Up to a common factor, the bit's P(0) and P(1) without this check's last message.
            old = kept * load(messages, (first + edge,))
            zero_weight, one_weight = load(ratios, (bits[first + edge],)) * (one - old), one + old
            tanh = (zero_weight - one_weight) * inverse(zero_weight + one_weight)
            store(edges, (0, edge), zero_weight)
            store(edges, (1, edge), one_weight)
            store(edges, (2, edge), tanh)
            store(edges, (3, edge), before)
            before = before * tanh
        after = one
        for edge in range(degree - 1, -1, -1):
            new = load(edges, (3, edge)) * after
            after = after * load(edges, (2, edge))
            zero_weight = load(edges, (0, edge)) * (one + new)
            one_weight = load(edges, (1, edge)) * (one - new)
            store(messages, (first + edge,), new)
            store(ratios, (bits[first + edge],), zero_weight * inverse(one_weight))


@inner
def _checks_hold(checks: Array, ratios: Array, lane: int, margin: float) -> bool:
    """One lane at a time, since most words fail one of the first checks."""
    starts, bits = checks
    for check in range(len(starts) - 1):
        is_odd = is_open = False
        for edge in range(starts[check], starts[check + 1]):
            ratio = ratios[bits[edge], lane]
            is_odd ^= ratio < 1
            is_open |= (ratio <= margin) & (ratio >= 1 / margin)
        if is_odd or is_open:
            return False
    return True


@entry_point
def _decode(
    priors: Array,
    posteriors: Array,
    is_valid: Array,
    checks: Array,
    iterations: int,
    ceiling: float,
    margin: float,
    work: Array,
) -> None:
    """A lane whose word has ended takes the next, so no word waits for another."""
    ratios, messages, _, factors = work
    ratios.fill(1)
    messages.fill(0)
    factors.fill(ceiling)
    words, ages = np.full(LANES, _IDLE), np.zeros(LANES, np.int64)
    begun = ended = 0
    while ended < len(priors):
        for lane in range(LANES):
            if words[lane] == _IDLE and begun < len(priors):
                words[lane], ages[lane] = begun, 0
                for bit in range(len(ratios)):
                    ratios[bit, lane] = math.exp(-np.float64(priors[begun, bit]))
                begun += 1
            # A factor of 0 drops the last word's messages, without a pass to clear them.
            factors[0, lane] = ages[lane] > 0
        _iterate(checks, work)
        for lane in range(LANES):
            word = words[lane]
            ages[lane] += 1
            if word == _IDLE:
                continue
            is_valid[word] = _checks_hold(checks, ratios, lane, margin)
            if is_valid[word] or ages[lane] == iterations:
                for bit in range(len(ratios)):
                    posteriors[word, bit] = -math.log(ratios[bit, lane])
                words[lane] = _IDLE
                ended += 1
