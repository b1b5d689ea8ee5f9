"""Whether a receiver can serve a source of frames."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from afdm_torch.core.errors import InputError
from afdm_torch.core.rebuilding import settable_arguments
from afdm_torch.core.tensors import device_of
from afdm_torch.link.observation import FOR_GENIES, Knows
from afdm_torch.link.source import FrameSource, Simulation
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.base import Receiver, check_provided, uncompiled


def source_for(receiver: Receiver, source: FrameSource) -> FrameSource:
    """The frames that a receiver is judged on: `source`, behind any transmitter of its own."""
    if isinstance(uncompiled(receiver), Receiver):
        source = source.sent_by(receiver.trained_on.transmitter)
    check_receiver(receiver, source)
    return source


def check_receiver(receiver: Receiver, source: FrameSource) -> None:
    """Refuse a receiver that was built for other frames, or needs what they lack."""
    receiver = uncompiled(receiver)
    if not isinstance(receiver, Receiver):
        found = "the class itself" if isinstance(receiver, type) else f"a {type(receiver).__name__}"
        raise InputError(
            f"must be an afdm_torch.Receiver, as in MMSE(link.frame_format); got {found}"
        )
    if part := receiver.frame_format.difference(source.frame_format):
        raise InputError(f"was built for other frames, which differ in the {part}")
    for inner in receiver.modules():
        if isinstance(inner, Receiver) and getattr(inner, "turbo", False):
            codes = inner.frame_format.code, source.code
            ours, theirs = (code and code.describe() for code in codes)
            if ours != theirs:
                raise InputError("has a decoder in its loop, but was built for another code")
    if Knows.HARDWARE in receiver.knows and not source.tells_hardware():
        raise InputError(
            "must be told the hardware: a file needs the fields 'amplifier_gain', 'phase', "
            "'carrier_offset' and 'dc', and each impairment of a link must implement `reveal`, "
            "with any Device listed last in its stage"
        )
    if receiver.needs_preamble and not source.has_preamble:
        raise InputError("needs known frames: set sequence.preamble, or a file's preamble_frames")
    is_simulated = isinstance(source, Simulation)
    check_provided(receiver, source.provides | (FOR_GENIES if is_simulated else Knows.HARDWARE))
    if Knows.IDEAL_RADIOS in receiver.knows and not source.has_ideal_samples:
        raise InputError("needs the field 'ideal_samples', which these frames lack")


def is_of_frame_format(key: str) -> bool:
    """Whether a key of a receiver's weights is one that it shares with the transmitter."""
    return "frame_format" in key.split(".")


def own_weights(receiver: nn.Module) -> dict[str, Tensor]:
    """The others, themselves and not copies."""
    weights = receiver.state_dict(keep_vars=True)
    return {key: tensor for key, tensor in weights.items() if not is_of_frame_format(key)}


def twin_for(receiver: Receiver, frame_format: FrameFormat) -> Receiver:
    """A receiver for another format that shares this one's parameters and buffers."""
    receiver = uncompiled(receiver)
    if not receiver.frame_format.difference(frame_format) and not getattr(receiver, "turbo", 0):
        return receiver
    with torch.random.fork_rng(devices=[]):
        twin = type(receiver)(frame_format, **settable_arguments(receiver))
    theirs = twin.state_dict()
    for name, tensor in own_weights(receiver).items():
        if name not in theirs or theirs[name].shape != tensor.shape:
            raise InputError(f"the weights {name} depend on the frame format", "other_links")
        owner, _, attribute = name.rpartition(".")
        setattr(twin.get_submodule(owner), attribute, tensor)
    return twin.to(device_of(receiver)).train(receiver.training)
