"""The shapes and dtypes of an observation, which may have been built by hand."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from afdm_torch.channels.taps import AntennaTaps, Taps
from afdm_torch.core.errors import InputError, check_kind
from afdm_torch.core.tensors import real_type
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.hardware.state import CURVE_KNOTS, Hardware
from afdm_torch.link.observation import Observation
from afdm_torch.phy.antennas import SINGLE, Antennas

# Each tensor's axes behind the batch, and whether it is complex. A name stands for any length.
_LAYOUTS: dict[type, dict[str, Any]] = {
    Observation: {
        "noise_variance": ((1,), False),
        "known_offset": ((1,), False),
        "channel_error": ((1,), False),
        "prefix": (("length",), True),
        "interference": (("length",), True),
        "channel": Taps,
        "tx": IQImbalance,
        "rx": IQImbalance,
        "hardware": Hardware,
    },
    Taps: dict.fromkeys(("direct", "image"), (("taps", "N"), True)),
    IQImbalance: dict.fromkeys(("direct", "image"), (("taps",), True)),
    Hardware: {
        "gain_curve": ((CURVE_KNOTS,), True),
        "phase": (("N",), False),
        "carrier_offset": ((1,), False),
        "dc": ((1,), True),
        "converter_noise": ((1,), False),
    },
}


def checked_observation(observation: Any, owner: str = "observation") -> Observation:
    """Refuse shapes that would broadcast wrongly, and give all tensors the samples' precision."""
    samples = check_kind(owner, observation, Observation, "frames.observation").samples
    check_kind("samples", samples, Tensor, "torch.from_numpy(array)")
    if samples.dtype not in (torch.complex64, torch.complex128) or not samples.ndim:
        raise InputError(
            f"must be complex64 or complex128, [..., N]; got {samples.dtype}, {[*samples.shape]}",
            "samples",
        )
    if observation.noise_variance is None:
        raise InputError("is missing", "noise_variance")
    if observation.antennas == SINGLE:
        if isinstance(observation.channel, AntennaTaps):
            raise InputError("must be given as (Tx, Rx), since the channel has several", "antennas")
        return _checked_fields(observation, Observation, "", samples, {})
    tx, rx = Antennas(*observation.antennas).counts
    observation = replace(observation, antennas=(tx, rx))
    if samples.shape[-2:-1] != (rx,):
        raise InputError(f"must have the shape [..., {rx}, N], got {[*samples.shape]}", "samples")
    if type(channel := observation.channel) is Taps:
        observation = replace(observation, channel=AntennaTaps(channel.direct, channel.image))
    axes = {
        "noise_variance": (1,),
        "known_offset": (1,),
        "channel_error": (1,),
        "channel": (rx, tx),
        "tx": (tx,),
        "": (rx,),
    }
    return _checked_fields(observation, Observation, "", samples, axes)


def _checked_fields(
    part: Any, kind: type, prefix: str, samples: Tensor, antennas: dict[str, tuple[int, ...]]
) -> Any:
    """`antennas` has each field's axes for the antennas, and under "" the usual ones."""
    changed = {}
    for name, layout in _LAYOUTS[kind].items():
        if (value := getattr(part, name)) is None:
            continue
        if isinstance(layout, type):
            check_kind(name, value, layout, f"frames.observation.{name}")
            checked = _checked_fields(value, layout, f"{name}.", samples, antennas)
        else:
            ahead = antennas.get(prefix[:-1] or name) or antennas.get("", ())
            checked = _checked_tensor(prefix + name, value, samples, ahead, *layout)
        if checked is not value:
            changed[name] = checked
    return replace(part, **changed) if changed else part


def _checked_tensor(
    key: str,
    value: Any,
    samples: Tensor,
    antennas: tuple[int, ...],
    axes: tuple[int | str, ...],
    is_complex: bool,
) -> Tensor:
    batch, size = [*samples.shape[: -2 if antennas else -1]], samples.shape[-1]
    is_number, axes = axes == (1,), (*antennas, *axes)
    wanted = [*batch, *(size if axis == "N" else axis for axis in axes)]
    if is_number and isinstance(value, int | float):
        value = samples.real.new_tensor(value)
    if check_kind(key, value, Tensor, "torch.from_numpy(array)").is_complex() and not is_complex:
        raise InputError(f"must be real, got {value.dtype}", key)
    if is_number and not value.ndim:
        value = value.expand(*batch, *antennas, 1)
    shape = [*[1] * (len(wanted) - value.ndim), *value.shape]
    if not len(axes) <= value.ndim <= len(wanted) or not all(
        isinstance(ours, str) or theirs == ours or (theirs == 1 and axis < len(batch))
        for axis, (ours, theirs) in enumerate(zip(wanted, shape, strict=True))
    ):
        raise InputError(f"must have the shape {_text(wanted)}, got {[*value.shape]}", key)
    if axes[0] == "taps" and value.ndim == len(axes) and batch[-1:] == [len(value)] != [1]:
        warnings.warn(
            f"{key} is read as {len(value)} taps that all frames share; for one tap in each of "
            f"the {len(value)} frames, give it the shape {_text(wanted)}",
            stacklevel=2,
        )
    dtype = samples.dtype if is_complex else real_type(samples.dtype)
    return value if value.dtype == dtype else value.to(dtype)


def _text(shape: list[Any]) -> str:
    return f"[{', '.join(map(str, shape))}]"
