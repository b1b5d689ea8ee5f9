"""The variables of a v4 MATLAB file, which has only matrices and text."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np

from afdm_torch.io.formats.mat_variable import Variable, loaded_whole


def list_v4(path: Path) -> dict[str, Variable]:
    """List a file. scipy reads this version in plain Python, so damage cannot crash it."""
    import scipy.io

    listed = scipy.io.whosmat(str(path), appendmat=False, chars_as_strings=False)
    return {
        name: loaded_whole(kind, tuple(map(int, shape)), partial(_load, path, name))
        for name, shape, kind in listed
    }


def _load(path: Path, name: str) -> np.ndarray:
    import scipy.io

    options = {"appendmat": False, "chars_as_strings": False, "variable_names": [name]}
    values = scipy.io.loadmat(str(path), **options)[name]
    return values.view(np.uint32) if values.dtype.kind == "U" else values
