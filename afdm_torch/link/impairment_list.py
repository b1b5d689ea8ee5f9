"""A link's impairments together: their order, their draws, and each stage as one step."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from functools import partial

import torch
from torch import Tensor, nn

from afdm_torch.core.errors import InputError, check_choice, under_key
from afdm_torch.core.tensors import map_tensors
from afdm_torch.hardware.converter import ADC
from afdm_torch.hardware.course import Course
from afdm_torch.hardware.device import Device, in_transmitter
from afdm_torch.hardware.impairment import Impairment, Stage, check_impairment
from afdm_torch.hardware.per_antenna import PerAntenna
from afdm_torch.hardware.state import Hardware
from afdm_torch.link.transmitter import is_predistorter
from afdm_torch.phy.antennas import SINGLE, Antennas

_ABSENT = torch.empty(0)


class ImpairmentList(nn.ModuleList):
    """The impairments in the order that the signal meets them.

    With several antennas, samples and draws are `[frames, antennas, ...]`. An impairment gets each
    antenna as a frame of its own.
    """

    def __init__(self, impairments: Iterable[Impairment], antennas: Antennas | None = None) -> None:
        super().__init__(_in_signal_order(impairments))
        self._antennas = antennas or Antennas()
        self._has_antennas = self._antennas.counts != SINGLE

    def __iter__(self) -> Iterator[Impairment]:
        return super().__iter__()  # type: ignore[return-value]

    def draw(
        self, frames: int, length: int, generator: torch.Generator, course: Course | None = None
    ) -> tuple[Tensor, ...]:
        """What each of them draws."""
        # Pre-distorters draw last, so that they change nothing else about the frames.
        order = sorted(enumerate(self), key=lambda item: is_predistorter(item[1]))
        drawn = {place: self._draw(one, frames, length, generator, course) for place, one in order}
        return tuple(drawn[place] for place in sorted(drawn))

    def forward(
        self, stage: Stage, samples: Tensor, drawn: tuple[Tensor, ...], size: int
    ) -> Tensor:
        """Apply those of one stage."""
        shape, samples = samples.shape, self._in_rows(samples)
        for impairment, own in zip(self, drawn, strict=True):
            if impairment.stage == stage and own is not _ABSENT:
                impaired = impairment(samples, self._in_rows(own), size)
                if getattr(impaired, "shape", None) != samples.shape or not impaired.is_complex():
                    raise InputError(
                        f"{type(impairment).__name__} must return complex samples of the shape "
                        f"that it is given, {list(samples.shape)}"
                    )
                samples = impaired.to(samples.dtype)
        return samples.view(shape) if self._has_antennas else samples

    def modelled(self, drawn: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """The same draws, but with the unmodelled impairments absent."""
        pairs = zip(self, drawn, strict=True)
        return tuple(_ABSENT if impairment.is_unmodelled else own for impairment, own in pairs)

    def reveal(self, drawn: tuple[Tensor, ...], like: Tensor) -> Hardware | None:
        """All of them as a genie is told them, for frames `like`; None if one cannot be told.

        The transmitter's is dealt to the receive antennas: antenna r has that of stream r mod Tx.
        """
        # A genie takes users' devices to act behind the other hardware of their stage.
        modelled = [one for one in self if not isinstance(one, ADC) and not one.is_unmodelled]
        if any(
            first.stage == second.stage and not (first.commutes and second.commutes)
            for first, second in itertools.combinations(modelled, 2)
            if isinstance(first, Device) and not isinstance(second, Device)
        ):
            return None

        def dealt(part: Tensor) -> Tensor:
            return part[:, torch.arange(like.shape[1], device=like.device) % part.shape[1]]

        hardware: Hardware | None = Hardware.ideal(self._in_rows(like))
        for impairment, own in zip(self, drawn, strict=True):
            if not impairment.is_unmodelled:
                if self._has_antennas:
                    own = map_tensors(dealt, own)
                hardware = hardware and impairment.reveal(
                    hardware, self._in_rows(own), like.shape[-1]
                )
        if not self._has_antennas:
            return hardware
        return map_tensors(lambda part: part.unflatten(0, like.shape[:2]), hardware)

    def check(self, size: int) -> None:
        """Refuse a device that receivers would model wrongly, and a list for other antennas."""
        with under_key("impairments"):
            for one in self:
                if isinstance(one, Device):
                    one.check(size)
                for part in one.modules():
                    if isinstance(part, PerAntenna) and len(part.impairments) != self._count(one):
                        raise InputError(
                            f"{part!r} lists {len(part.impairments)} antennas, but that end has "
                            f"{self._count(one)}"
                        )

    def tx_memory(self) -> int:
        """How many earlier samples reach the output of the transmitter's devices."""
        return sum(one.memory for one in self if isinstance(one, Device) and in_transmitter(one))

    def without_predistorters(self) -> list[Impairment]:
        """Those that are the radios' own."""
        return [one for one in self if not is_predistorter(one)]

    def _count(self, impairment: Impairment) -> int:
        return self._antennas.tx if in_transmitter(impairment) else self._antennas.rx

    def _draw(
        self,
        one: Impairment,
        frames: int,
        length: int,
        generator: torch.Generator,
        course: Course | None,
    ) -> Tensor:
        draw = one.draw if course is None else partial(one.draw_in_sequences, course)
        if not self._has_antennas:
            return draw(frames, length, generator)
        count, shares = self._count(one), self._antennas.shared_oscillator
        with under_key("impairments"):
            draws = {"antenna": count, "oscillator": 1 if shares else count, "frame": 1}
            own = draws[check_choice("drawn_for", one.drawn_for, draws)]
        return map_tensors(
            lambda part: part.unflatten(0, (frames, own)).expand(-1, count, *part.shape[1:]),
            draw(frames * own, length, generator),
        )

    def _in_rows(self, value: Tensor) -> Tensor:
        return map_tensors(lambda part: part.flatten(0, 1), value) if self._has_antennas else value


def _in_signal_order(impairments: Iterable[Impairment]) -> list[Impairment]:
    """By stage, then as listed. Neighbours that commute go by name, so that they draw alike."""
    if not isinstance(impairments, Iterable) or isinstance(impairments, str):
        raise InputError("must be a list, such as [RappAmplifier()]", "impairments")
    listed = list(impairments)
    with under_key("impairments"):
        for one in listed:
            check_impairment(one)
    runs = itertools.groupby(
        sorted(listed, key=lambda one: one.stage), lambda one: (one.stage, one.commutes)
    )
    return [
        one
        for (_, commutes), run in runs
        for one in (sorted(run, key=lambda one: type(one).__name__) if commutes else run)
    ]
