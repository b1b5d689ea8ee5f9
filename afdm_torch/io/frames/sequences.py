"""The fields that say which frames of a file share their radios."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from afdm_torch.core.errors import InputError
from afdm_torch.io.frames.fields import Fields
from afdm_torch.link.sequences import Places, Sequences

_COUNTS = ("warm_up_frames", "preamble_frames")


@dataclass(frozen=True)
class Numbering:
    """The number of each frame's sequence, and how many frames of each are set apart."""

    numbers: Tensor
    warm_up: int
    preamble: int

    def places(self, indices: Tensor) -> Places:
        """Those of some of the frames, in that order."""
        return Places.of(self.numbers[indices], self.warm_up, self.preamble)

    def as_sequences(self, indices: Tensor) -> Sequences | None:
        """What a link would state, if all sequences of these frames are equally long."""
        lengths = self.numbers[indices].unique_consecutive(return_counts=True)[1]
        with suppress(InputError):
            if (lengths == lengths[0]).all():
                return Sequences(int(lengths[0]), warm_up=self.warm_up, preamble=self.preamble)
        return None


def read_numbering(fields: Fields) -> Numbering | None:
    """None without `sequence`, or where a script has used that name for something else."""
    stated = [name for name in _COUNTS if name in fields]
    if "preamble_frames" in stated and not fields.has_bits and fields.number("preamble_frames"):
        raise fields.error("preamble_frames", "needs the field bits")
    if "sequence" not in fields:
        if stated:
            raise fields.error(stated[0], "needs the field sequence")
        return None
    try:
        numbers = np.array(fields.per_frame("sequence")[:, 0], np.float64)
    except InputError as error:
        if stated:
            raise
        warnings.warn(f"{error.reason}; it is not used", stacklevel=3)
        return None
    counts = [fields.number(name) if name in fields else 0 for name in _COUNTS]
    numbering = Numbering(torch.from_numpy(numbers).expand(fields.frames), *map(int, counts))
    longest = int(numbering.places(torch.arange(fields.frames)).index.max()) + 1
    for name, count in zip(_COUNTS, counts, strict=True):
        if count % 1 or not 0 <= count < longest:
            raise fields.error(name, f"must be a whole number below a sequence's {longest} frames")
    return numbering
