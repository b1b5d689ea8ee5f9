"""Taking a receiver through sequences, with the state that it hands from frame to frame."""

from __future__ import annotations

import torch

from afdm_torch.core.errors import InputError
from afdm_torch.core.tensors import map_tensors, tensors_in
from afdm_torch.link.observation import Frames, Observation
from afdm_torch.link.sequences import Places
from afdm_torch.receivers.base import Detection, Receiver, observation_for
from afdm_torch.receivers.chunking import selected


def detect_frames(receiver: Receiver, frames: Frames) -> Detection:
    """Run any receiver on a flat batch, as evaluation and training do.

    Args:
        receiver: If it `remembers`, it starts each sequence without a state, and gets the bits of
            any preamble.
        frames: With or without sequences.

    Returns:
        The `Detection` of all frames, in their order.

    >>> from afdm_torch import FrontEndEM, KalmanTracker, Link, Sequences, seeded_generator
    >>> link = Link(sequence=Sequences(4))
    >>> receiver = FrontEndEM(link.frame_format, tracker=KalmanTracker())
    >>> detect_frames(receiver, link.sample(8, 20, seeded_generator(0))).llrs.shape
    torch.Size([8, 128])
    """
    observation = observation_for(receiver, frames)
    if frames.places is None or not receiver.remembers:
        return receiver.detect(observation)
    return through_sequences(receiver, observation, frames.places, frames.bits)


def through_sequences(
    receiver: Receiver, observation: Observation, places: Places, bits: torch.Tensor | None = None
) -> Detection:
    """All sequences advance together, so that each call has a batch of them."""
    count, state, found, order = len(places.index), None, [], []
    rows = (places.index == 0).nonzero()[:, 0]
    goes_on = torch.cat([places.index[1:] > 0, places.is_counted.new_zeros(1)])
    while len(rows):
        known = bits[rows] if bits is not None and places.is_preamble[rows].all() else None
        detection, state = receiver.detect_next(selected(observation, rows, count), state, known)
        found.append(detection)
        order.append(rows)
        if not (is_longer := goes_on[rows]).all():
            state = selected(state, is_longer.nonzero()[:, 0], len(rows))
        rows = rows[is_longer] + 1
    parts, back = [tensors_in(one) for one in found], torch.cat(order).argsort()
    if len({tuple(tensor.shape[1:] for tensor in one) for one in parts}) > 1:
        raise InputError(f"{type(receiver).__name__} must report the same fields for every frame")
    joined = (torch.cat(tensors)[back] for tensors in zip(*parts, strict=True))
    return map_tensors(lambda _: next(joined), found[0])
