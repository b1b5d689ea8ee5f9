"""What a file's frames are made of: the waveform, the constellation, any pilots and any code."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from afdm_torch.channels.models import MAX_DELAY
from afdm_torch.core.errors import (
    InputError,
    check_choice,
    check_integer,
    check_number,
    match_choice,
)
from afdm_torch.io.frames.fields import Fields
from afdm_torch.phy.antennas import MAX_ANTENNAS, Counts
from afdm_torch.phy.coding import LDPC
from afdm_torch.phy.constellation import BITS_PER_SYMBOL, Constellation
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.pilots import PilotLayout
from afdm_torch.phy.waveform import MAX_SIZE, Waveform
from afdm_torch.phy.waveforms import WAVEFORMS

_OWNERS = {"c1": "afdm", "c2": "afdm", "delay_bins": "otfs"}
_WAVEFORM_SETTINGS = ("waveform", "frame_size", *_OWNERS)
SETTINGS = (*_WAVEFORM_SETTINGS, "modulation")


def read_format(fields: Fields, given: Mapping[str, Any]) -> tuple[FrameFormat, list[str]]:
    """Return the format, and the settings that neither the file nor `given` states."""
    settings = {n: _checked(n, given[n]) for n in _WAVEFORM_SETTINGS if given.get(n) is not None}
    for name in (name for name in _WAVEFORM_SETTINGS if name in fields):
        with _blaming(fields):
            stated = _checked(
                name, fields.word(name) if name == "waveform" else fields.number(name)
            )
        if not _agree(settings.get(name, stated), stated):
            raise InputError(f"is {settings[name]}, but {fields.path} states {stated}", name)
        settings[name] = stated

    kind = settings.get("waveform", "afdm")
    own = [name for name, owner in _OWNERS.items() if owner == kind]
    for name, owner in _OWNERS.items():
        if name not in own and given.get(name) is not None:
            raise InputError(f"is a setting of {owner}, but the frames are {kind}", name)
        if name not in own and name in fields and "waveform" not in fields:
            raise fields.error(name, f"is a setting of {owner}, but the waveform is {kind}")
    arguments = {name: settings[name] for name in own if name in settings}
    if "frame_size" in settings:
        arguments["size"] = settings["frame_size"]
    with _blaming(fields):
        waveform = WAVEFORMS[kind](**arguments)
    antennas = _read_antennas(fields)
    with _blaming(fields):
        pilots = _read_pilots(fields, waveform.size, antennas[0])
    assumed = [name for name in ("waveform", "frame_size", *own) if name not in settings]
    if (constellation := _read_constellation(fields, given.get("modulation"))) is None:
        constellation, assumed = Constellation(), [*assumed, "modulation"]
    return FrameFormat(waveform, constellation, pilots, antennas), assumed


def waveform_in_words(waveform: Waveform) -> str:
    """Its name and settings, such as `OTFS, N = 64, delay_bins = 8`."""
    settings = waveform.describe()
    name, size = settings.pop("name"), settings.pop("size")
    others = [f"{key} = {value:g}" for key, value in settings.items()]
    return ", ".join([name.upper(), f"N = {size}", *others])


def read_code(fields: Fields) -> LDPC | None:
    """The code that turned `message` into `bits`, if there is one."""
    if not fields.has("ldpc_rate", *["message"] * fields.has_bits):
        return None
    names = [name for name in ("rate", "iterations") if f"ldpc_{name}" in fields]
    settings: dict[str, Any] = {name: fields.number(f"ldpc_{name}") for name in names}
    with _blaming(fields, "ldpc_"):
        code = LDPC(**settings)
    return LDPC(code.rate, int(code.iterations))


def _read_constellation(fields: Fields, given: object) -> Constellation | None:
    stated, name = None, fields.word("modulation") if "modulation" in fields else None
    if "constellation_points" in fields:
        points = fields.vector("constellation_points", None, real=False).astype(np.complex128)
        with _blaming(fields, "constellation_"):
            stated = Constellation(name or "custom", torch.from_numpy(points))
        # A shipped name beside the points says how many there are; the labels may be any.
        shipped = match_choice(name, BITS_PER_SYMBOL)
        if shipped and BITS_PER_SYMBOL[shipped] != stated.bits_per_symbol:
            raise fields.error("modulation", f"is {name}, but there are {len(points)} points")
    elif name is not None:
        with _blaming(fields):
            stated = Constellation(name)
    if given is None or (name is not None and match_choice(given, [name])):
        return stated
    chosen = given if isinstance(given, Constellation) else Constellation(str(given))
    if any(one.requires_grad for one in chosen.parameters()):
        raise InputError(f"cannot learn, as the frames of {fields.path} are sent", "modulation")
    if stated is None:
        return chosen
    ours, theirs = chosen.points(), stated.points()
    if ours.shape != theirs.shape or not ours.allclose(theirs, atol=1e-4):
        other = "other points" if "constellation_points" in fields else stated.name
        raise InputError(f"is {chosen.name}, but {fields.path} states {other}", "modulation")
    return stated


def _read_antennas(fields: Fields) -> Counts:
    with _blaming(fields):
        tx, rx = (
            check_integer(name, fields.number(name), 1, MAX_ANTENNAS) if name in fields else 1
            for name in ("tx_antennas", "rx_antennas")
        )
    if tx > rx:
        raise fields.error("tx_antennas", f"is {tx}, so rx_antennas must be {tx} or more")
    for name in ("sent_symbols", "effective_channel"):
        if rx > 1 and name in fields:
            raise fields.error(name, "is for one antenna at each end; give bits and channel")
    return tx, rx


def _read_pilots(fields: Fields, size: int, streams: int) -> PilotLayout | None:
    if not fields.has("pilot_symbols", "data_mask", "tap_powers", "max_doppler"):
        return None
    symbols = fields.vector("pilot_symbols", streams * size, real=False).astype(np.complex128)
    symbols = symbols.reshape(streams, size) if streams > 1 else symbols
    is_data = fields.binary("data_mask", fields.vector("data_mask", size))
    is_superimposed = is_data.all()
    if not is_data.any() or not symbols.any() or symbols[..., is_data].any() != is_superimposed:
        raise fields.error(
            "data_mask", "must mark some symbols, and the pilots lie among the rest; or mark all"
        )
    powers = fields.vector("tap_powers", None)
    if len(powers) > min(size, MAX_DELAY + 1) or powers.min() < 0 or not powers.any():
        raise fields.error("tap_powers", "must hold the mean power of each tap of the channel")
    return PilotLayout(
        torch.from_numpy(symbols),
        torch.from_numpy(np.flatnonzero(is_data)),
        torch.from_numpy(powers.astype(np.float32 if powers.itemsize == 4 else np.float64)),
        check_number("max_doppler", fields.number("max_doppler"), 0, min(size / 2, 1e3)),
        float(np.vdot(symbols, symbols).real) / streams,
    )


def _checked(name: str, value: object) -> Any:
    if name == "waveform":
        return check_choice(name, value, WAVEFORMS)
    if name in ("c1", "c2"):
        return check_number(name, value, -1e3, 1e3)
    return check_integer(name, value, 1, MAX_SIZE)


def _agree(given: Any, stated: Any) -> bool:
    # A file may hold c1 and c2 in single precision.
    return (
        math.isclose(given, stated, rel_tol=1e-6) if isinstance(given, float) else given == stated
    )


@contextmanager
def _blaming(fields: Fields, prefix: str = "") -> Iterator[None]:
    """Name the file in an error about a value, which would otherwise pass for an argument's."""
    try:
        yield
    except InputError as error:
        if error.key is None:
            raise
        raise InputError(f"{fields.path}: {prefix}{error}") from None
