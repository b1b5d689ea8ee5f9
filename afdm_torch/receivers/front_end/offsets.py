"""Offsets on the knobs' settings, each of which holds under one condition.

| condition | holds | why the knobs differ |
|---|---|---|
| `decoder` | with `turbo` | a decoder's decisions follow the noise far less |
| `antennas` | with several receive antennas | the tuned steps overshoot |
| `alike_images` | as both mixers' images coincide | without fading, their difference runs off |
| `low_snr` | for each factor e below the tuned SNRs | the unknowns would fit wrong decisions |
| `unsure` | times the Onsager coefficient | more frames converge |
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from afdm_torch.core.errors import InputError, check_choice, check_number, under_key
from afdm_torch.receivers.front_end.devices import GROUPS
from afdm_torch.receivers.front_end.gauss_newton import FrontEndFit
from afdm_torch.receivers.front_end.knobs import NAMES

Offsets = Mapping[str, Mapping[str, float]]
OFFSETS = Path(__file__).with_name("offsets.json")
"""Written by `scripts/tune_offsets.py`."""
_CONDITIONS = ("decoder", "antennas", "alike_images", "low_snr", "unsure")
_KNOBS = tuple(dict.fromkeys([*NAMES, *(name.split(".")[0] for name in NAMES)]))
_LIKENESS_FROM, _LIKENESS_TO = 0.6, 0.75


def checked_offsets(given: Any, defaults: str) -> dict[str, dict[str, float]]:
    """The tuned tables of that name, each replaced by any that is given for its condition."""
    tables, given = (
        json.loads(OFFSETS.read_text()).get(defaults, {}),
        {} if given is None else given,
    )
    if not isinstance(given, Mapping) or not all(isinstance(x, Mapping) for x in given.values()):
        raise InputError("must be tables by condition, as in {decoder: {damping: 0.7}}", "offsets")
    with under_key("offsets"):
        for condition, table in given.items():
            tables[check_choice(condition, condition, _CONDITIONS)] = {
                check_choice(condition, knob, _KNOBS): check_number(knob, offset, -10, 10)
                for knob, offset in table.items()
            }
    return tables


def likeness(fit: FrontEndFit, membership: Tensor) -> Tensor:
    """From 0 to 1, as the squared correlation of the two mixers' images nears 1."""
    tx, rx = (membership[GROUPS.index(f"{end}_image")].to(fit.gram) for end in ("tx", "rx"))
    powers = (fit.strength @ tx) * (fit.strength @ rx)
    squared = 2 * (fit.gram.square() @ rx @ tx) / powers.clamp_min(1e-30)
    return ((squared[:, None] - _LIKENESS_FROM) / (_LIKENESS_TO - _LIKENESS_FROM)).clamp(0, 1)
