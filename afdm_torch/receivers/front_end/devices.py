"""Which devices the front-end receivers model. The loop itself knows none of them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor, nn

from afdm_torch.core.errors import InputError, check_choice, check_kind, under_key
from afdm_torch.hardware.amplifier import AmplifierPiece, UnknownAmplifier
from afdm_torch.hardware.dc_offset import DCPiece, UnknownDC
from afdm_torch.hardware.device import Device, in_transmitter
from afdm_torch.hardware.impairment import Stage, check_impairment
from afdm_torch.hardware.mixer import MixerPiece, UnknownMixer
from afdm_torch.hardware.oscillator import OscillatorPiece, UnknownOscillator
from afdm_torch.hardware.state import Hardware
from afdm_torch.link.observation import Observation
from afdm_torch.receivers.base import Detection
from afdm_torch.receivers.front_end.chain import Chain

# Each shipped device's unknowns, in the groups that are steered as one. Trained weights rely on it.
_SHIPPED = {
    "tx_mixer": {"tx_image": 2, "tx_filters": 4},
    "amplifier": {"gain": 4, "am_pm": 3},
    "oscillator": {"offset": 1, "phase": 24},
    "rx_mixer": {"rx_image": 2, "rx_filters": 4},
    "dc": {"dc": 2},
}
GROUPS = tuple(group for groups in _SHIPPED.values() for group in groups)
SHIPPED_UNKNOWNS = sum(sum(groups.values()) for groups in _SHIPPED.values())
_OPTIONAL = (*_SHIPPED, "filters")


class FrontEndModel(nn.Module):
    """The shipped devices but for those `without`, and users' own, in the signal's order."""

    def __init__(self, size: int, without: Sequence[str], own: Sequence[Device]) -> None:
        super().__init__()
        names = [without] if isinstance(without, str) else without
        if not isinstance(names, Sequence):
            raise InputError(f"must list some of {', '.join(_OPTIONAL)}", "without")
        self.size, self.without = size, [check_choice("without", name, _OPTIONAL) for name in names]
        # Copies, so that training a receiver leaves the link's hardware as it is.
        self.own = nn.ModuleList(copy.deepcopy(_checked(own, size))).requires_grad_(False)
        has_filters = "filters" not in self.without
        shipped = (
            UnknownMixer(Stage.AFTER_TX_MIXER, has_filters),
            UnknownAmplifier(),
            UnknownOscillator(),
            UnknownMixer(Stage.AFTER_RX_MIXER, has_filters),
            UnknownDC(),
        )
        # Every unknown has a place in the prior, also where its device is left out.
        groups: list[str | None] = []
        placed: list[tuple[Any, int]] = []
        for (name, counts), device in zip(_SHIPPED.items(), shipped, strict=True):
            placed += [(device, len(groups))] * (name not in self.without)
            groups += [group for group, count in counts.items() for _ in range(count)]
        for one in self.own:
            placed.append((one, len(groups)))
            groups += [None] * cast(Device, one).unknowns
        placed.sort(key=lambda pair: pair[0].stage)
        self.devices: list[Device] = [device for device, _ in placed]
        self.prior_size = len(groups)
        self.places = [first + k for device, first in placed for k in range(device.unknowns)]
        self.groups = [groups[place] for place in self.places]
        # The shipped oscillator has both: its offset lasts, and its phase noise does not.
        lasts = (device.lasts for device in self.devices for _ in range(device.unknowns))
        self.lasts = [
            one and group != "phase" for one, group in zip(lasts, self.groups, strict=True)
        ]
        if not any(map(in_transmitter, self.devices)):
            raise InputError("must leave the Tx mixer or the amplifier", "without")

    def membership(self) -> Tensor:
        """Which group each unknown is in, `[groups, unknowns]`. Users' own are in none."""
        return torch.tensor([[ours == group for ours in self.groups] for group in GROUPS]).float()

    def tx_memory(self) -> int:
        """How many earlier samples reach the transmitter's output."""
        return sum(device.memory for device in self.devices if in_transmitter(device))

    def chain(self, values: Tensor) -> Chain:
        """The front end whose unknowns have these values, `[frames, unknowns]`."""
        return Chain.of((one.stage, one.at(part, self.size)) for one, part in self._parts(values))

    def first_guess(self, mean: Tensor, spread: Tensor, stream: Tensor, is_proper: bool) -> Tensor:
        """Walk back through the receiver, and let each device guess from what left it."""
        parts = []
        for (device, part), (_, deviation) in zip(
            reversed(self._parts(mean)), reversed(self._parts(spread)), strict=True
        ):
            if not in_transmitter(device):
                part = device.first_guess(part, deviation, stream, is_proper)
                stream = device.at(part, self.size).undo(stream)
            parts.append(part)
        return torch.cat(parts[::-1], -1)

    def report(self, values: Tensor, detection: Detection) -> Detection:
        """Add the estimates to a detection."""
        assert detection.symbols is not None
        hardware, mixers = Hardware.ideal(detection.symbols), {}
        for device, part in self._parts(values):
            if isinstance(device, UnknownMixer):
                mixers[in_transmitter(device)] = device.at(part, self.size).imbalance
            else:
                hardware = device.reveal(hardware, part, self.size)
        return replace(detection, hardware=hardware, tx=mixers.get(True), rx=mixers.get(False))

    def _parts(self, values: Tensor) -> list[tuple[Device, Tensor]]:
        parts = values.split([device.unknowns for device in self.devices], -1)
        return list(zip(self.devices, parts, strict=True))


def told_chain(observation: Observation) -> Chain:
    """The front end as a genie is told it."""
    tx, rx, hardware = observation.tx, observation.rx, observation.hardware
    assert tx is not None and rx is not None and hardware is not None  # noqa: PT018
    size = observation.samples.shape[-1]
    return Chain.of(
        [
            (Stage.AFTER_TX_MIXER, MixerPiece(tx)),
            (Stage.AFTER_TX_MIXER, AmplifierPiece(hardware.gain_curve)),
            (Stage.BEFORE_RX_MIXER, OscillatorPiece(hardware.rotation())),
            (Stage.AFTER_RX_MIXER, MixerPiece(rx)),
            (Stage.AFTER_RX_MIXER, DCPiece(hardware.dc)),
            *((device.stage, device.at(values, size)) for device, values in hardware.devices),
        ]
    )


def _checked(devices: Sequence[Device], size: int) -> list[Device]:
    if not isinstance(devices, Sequence) or isinstance(devices, str):
        raise InputError("must be a list of instances of Device", "devices")
    with under_key("devices"):
        for device in devices:
            check_impairment(check_kind("", device, Device, "one in the link's impairments"))
            device.check(size)
    return list(devices)
