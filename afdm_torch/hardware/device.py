"""The contract of a device: an impairment that receivers can be told, or can estimate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from afdm_torch.core.errors import InputError, check_integer, under_key
from afdm_torch.core.seeding import normal, seeded_generator
from afdm_torch.core.tensors import device_of
from afdm_torch.hardware.impairment import Impairment, Range, Stage
from afdm_torch.hardware.piece import STEP, Piece
from afdm_torch.hardware.state import Hardware

_MOST_UNKNOWNS = 64


class Device(Impairment):
    """Hardware that a few real numbers describe in each frame, each with a standard normal prior.

    A subclass sets `stage` and `unknowns` and implements `forward`, whose `drawn` are those
    numbers, `[frames, unknowns]`. Behind the channel it implements `undo` too. A link then
    simulates it, `FrontEndGenie` is told it, and `FrontEndEM` and `LearnedFrontEnd` estimate it
    if it is among their `devices`. Closed forms in `at` and `sensitivities` only add speed.

    >>> class Gain(Device):
    ...     stage, unknowns = Stage.AFTER_TX_MIXER, 1
    ...
    ...     def forward(self, samples, drawn, size):
    ...         return samples * (1 + 0.1 * drawn)
    >>> Gain().sensitivities(Gain().at(torch.zeros(1, 1), 2), torch.tensor([[1, 2j]]))
    tensor([[[0.1000+0.0000j, 0.0000+0.2000j]]])
    """

    unknowns: int
    """How many real numbers describe it, up to 64."""
    lasts = True
    """Whether its unknowns stay from frame to frame, in a link's sequences and in a tracker."""
    memory = 0
    """How many earlier samples reach a transmitter's output. Above 0 it needs its own `Piece`."""

    def draw(self, frames: int, length: int, generator: torch.Generator) -> Tensor:
        """Draw the unknowns, `[frames, unknowns]`: by default from the prior."""
        return normal(frames, self.unknowns, generator=generator)

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        """Distort `[frames, length]` samples, whose last `size` are the frame."""
        if type(self).at is Device.at:
            return super().forward(samples, drawn, size)
        return self.at(drawn, size)(samples)

    def undo(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        """The inverse of `forward`, in its shapes, which a device behind the channel needs."""
        if type(self).at is Device.at:
            raise InputError(f"{type(self).__name__} is in the receiver, so it must implement undo")
        return self.at(drawn, size).undo(samples)

    def at(self, values: Tensor, size: int) -> Piece:
        """The device with these unknowns, `[frames, unknowns]`, for frames of `size` samples."""
        return _Bound(self, values, size)

    def sensitivities(self, piece: Piece, entering: Tensor) -> Tensor | Modulated:
        """The derivative in each unknown, `[frames, unknowns, length]`, of a piece from `at`.

        It is that of the output in a transmitter, and is referred to the input in a receiver.

        Args:
            piece: The device at the present values of its unknowns.
            entering: The samples at its input, `[frames, length]`.
        """
        assert isinstance(piece, _Bound)
        steps = STEP * torch.eye(self.unknowns).to(piece.values)[:, None]
        above, below = (replace(piece, values=piece.values + one) for one in (steps, -steps))
        changes = (above(entering) - below(entering)).movedim(0, -2) / (2 * STEP)
        return changes if in_transmitter(self) else piece.refer_to_input(changes, piece(entering))

    def first_guess(self, mean: Tensor, spread: Tensor, leaving: Tensor, is_proper: bool) -> Tensor:
        """Where the estimate of a receiver's device starts: by default at the prior's `mean`.

        Args:
            mean: The prior's mean, `[frames, unknowns]`.
            spread: Its standard deviation, `[frames, unknowns]`.
            leaving: The samples at the device's output, `[frames, length]`.
            is_proper: Whether the symbols have E[x²] = 0.
        """
        return mean

    def reveal(self, hardware: Hardware, drawn: Tensor, size: int) -> Hardware:
        return replace(hardware, devices=(*hardware.devices, (self, drawn)))

    @torch.no_grad()
    def check(self, size: int) -> None:
        """Refuse a device that a receiver would model wrongly, on frames of `size` samples."""
        name = type(self).__name__
        with under_key(name):
            check_integer("unknowns", getattr(self, "unknowns", None), 1, _MOST_UNKNOWNS)
        if any(isinstance(value, Range) for value in vars(self).values()):
            raise InputError(f"{name} has a range, but only its unknowns may vary between frames")
        generator, device = seeded_generator(0, "probe"), device_of(self)
        values = self.draw(4, size, generator).to(device)
        if values.shape != (4, self.unknowns) or not values.is_floating_point():
            raise InputError(f"{name}.draw must return real numbers, [frames, {self.unknowns}]")
        samples = torch.view_as_complex(normal(4, size, 2, generator=generator) / 2).to(device)
        output = self(samples, values, size)
        if not in_transmitter(self):
            if not (self.undo(output, values, size) - samples).abs().median() < 1e-3:
                raise InputError(f"{name}.undo does not undo its forward")
        elif type(self.at(values, size)).linearise is Piece.linearise:
            samples[:, size // 2] += 1
            changed = (self(samples, values, size) - output).abs().amax(0) > 1e-5
            if changed.sum() > 1:
                raise InputError(
                    f"one sample changes others in {name}, so it must set `memory`, and its `at` "
                    "must return a Piece that implements linearise"
                )


def in_transmitter(impairment: Impairment) -> bool:
    """Whether it acts ahead of the channel."""
    return impairment.stage <= Stage.AFTER_TX_MIXER


@dataclass(frozen=True)
class _Bound(Piece):
    device: Device
    values: Tensor
    size: int

    def __call__(self, samples: Tensor) -> Tensor:
        return self._on_flat_batch(self.device, samples)

    def undo(self, stream: Tensor) -> Tensor:
        return self._on_flat_batch(self.device.undo, stream)

    def _on_flat_batch(self, method: Callable[..., Tensor], samples: Tensor) -> Tensor:
        """A device sees one batch dimension, as it does in a link."""
        batch = torch.broadcast_shapes(samples.shape[:-1], self.values.shape[:-1])
        flat = (one.expand(*batch, -1).flatten(0, -2) for one in (samples, self.values))
        return method(*flat, self.size).to(samples.dtype).unflatten(0, batch)


@dataclass(frozen=True)
class Modulated:
    """Sensitivities that are one signal times real shapes which all frames share.

    They are never written out, which is what makes many terms of phase noise affordable. Only
    the first device behind the channel may have them.

    Args:
        carrier: The signal, `[frames, N]`.
        shapes: One for each unknown, `[count, N]`.
        pairs: Each shape times each, over N, `[N, count²]`.

    >>> Modulated(torch.ones(1, 4) + 0j, torch.ones(1, 4), torch.ones(4, 1) / 4).shapes.shape
    torch.Size([1, 4])
    """

    carrier: Tensor
    shapes: Tensor
    pairs: Tensor


def products_of(shapes: Tensor) -> Tensor:
    """Each shape times each, over N, `[N, count²]`."""
    return ((shapes[:, None] * shapes).flatten(0, 1) / shapes.shape[-1]).mT.contiguous()
