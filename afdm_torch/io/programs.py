"""Writing a receiver as a program that runs without this package."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from afdm_torch.core.errors import InputError, under_key
from afdm_torch.core.storage import atomic_path
from afdm_torch.core.tensors import map_tensors, tensors_in
from afdm_torch.io.formats.files import check_absent
from afdm_torch.link.link import Link
from afdm_torch.link.observation import Observation
from afdm_torch.link.source import FrameSource, as_source
from afdm_torch.receivers.base import Receiver, observation_for, uncompiled
from afdm_torch.receivers.iterative.loop import IterativeReceiver
from afdm_torch.receivers.matching import source_for

SUFFIXES = (".pt2", ".onnx")
_EXAMPLE_FRAMES = 7


def export_receiver(receiver: Receiver, link: Link | FrameSource, path: str | Path) -> Path:
    """Write a receiver as a program that runs without this package.

    It maps real tensors, as `torch.view_as_real` gives them, to LLRs, for any number of frames.
    They are `samples`, `noise_variance`, `channel` unless there are pilots, and then whatever else
    the receiver declares, in the order of `Observation`: `tx_direct`, `tx_image`, `rx_direct`, ….

    Args:
        receiver: One of a fixed depth.
        link: The `Link` or `FrameFile` whose frames fix the inputs' shapes.
        path: A new `.pt2` file for a `torch.export` program, or `.onnx` for an ONNX model.

    Returns:
        The file's path.

    >>> from afdm_torch import MMSE
    >>> export_receiver(MMSE(Link().frame_format), Link(), "mmse.pt")
    Traceback (most recent call last):
    afdm_torch.core.errors.InputError: path: must end in .pt2 or .onnx, got mmse.pt
    """
    path = Path(path).expanduser()
    if (suffix := path.suffix.lower()) not in SUFFIXES:
        raise InputError(f"must end in .pt2 or .onnx, got {path.name}", "path")
    if suffix == ".onnx" and not find_spec("onnxscript"):
        raise InputError("ONNX needs an extra: run pip install '.[onnx]' in the clone")
    check_absent(path)
    with under_key("receiver"):
        source = source_for(receiver, as_source(link))
        if receiver.remembers:
            raise InputError("remembers, but an exported program has no state")
        _check_depth(receiver)
    with torch.no_grad():
        frames = source.probe()
        chosen = torch.arange(_EXAMPLE_FRAMES) % len(frames.bits)
        frames = map_tensors(lambda part: part.cpu()[chosen], frames)
        wrapper = _OnRealTensors(receiver, observation_for(receiver, frames))
        program = wrapper.exported()
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as scratch:
            if suffix == ".pt2":
                torch.export.save(program, scratch)
            else:
                from afdm_torch.io.onnx_model import write_onnx

                write_onnx(program, wrapper.inputs, scratch)
    return path


def _check_depth(receiver: Receiver) -> None:
    for part in receiver.modules():
        if isinstance(part, IterativeReceiver) and not part.has_fixed_depth:
            raise InputError(
                f"{type(part).__name__} has no fixed depth: a frame stops once it has converged. "
                "Give it stop=false"
            )


class _OnRealTensors(nn.Module):
    def __init__(self, receiver: Receiver, example: Observation) -> None:
        super().__init__()
        self.receiver = copy.deepcopy(uncompiled(receiver)).cpu().eval().requires_grad_(False)
        self.example = example
        parts = (torch.view_as_real(x) if x.is_complex() else x for x in tensors_in(example))
        self.inputs = dict(zip(_names(example), parts, strict=True))

    def forward(self, *inputs: Tensor) -> Tensor:
        given = iter(inputs)

        def restored(like: Tensor) -> Tensor:
            return torch.view_as_complex(next(given)) if like.is_complex() else next(given)

        return self.receiver(map_tensors(restored, self.example))

    def exported(self) -> torch.export.ExportedProgram:
        """With a free number of frames."""
        inputs = tuple(self.inputs.values())
        self(*inputs)  # A receiver builds some tables when it is first used.
        free = tuple({0: torch.export.Dim.DYNAMIC} for _ in inputs)
        try:
            return torch.export.export(self, inputs, dynamic_shapes=(free,))
        except InputError:
            raise
        except Exception as error:  # a tracer raises many types
            cause = str(error).strip().splitlines()[0][:200]
            raise InputError(
                f"cannot be traced, as when it branches on values or on the batch's size: {cause}",
                "receiver",
            ) from error


def _names(value: Any, prefix: str = "") -> Iterator[str]:
    """Of the tensors in a nest, in the order of `tensors_in`."""
    if isinstance(value, Tensor):
        yield prefix[:-1].replace("channel_direct", "channel")
    elif isinstance(value, tuple):
        for index, item in enumerate(value):
            yield from _names(item, f"{prefix}{index}_")
    elif dataclasses.is_dataclass(value) and not isinstance(value, nn.Module):
        for field in dataclasses.fields(value):
            yield from _names(getattr(value, field.name), f"{prefix}{field.name}_")
