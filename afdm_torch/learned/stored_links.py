"""The frames that a checkpoint was trained on, for loading it without a link."""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping
from typing import Any

from afdm_torch.channels.models import AWGNChannel, DoublySelectiveChannel
from afdm_torch.channels.tdl import ProfileChannel, TDLChannel
from afdm_torch.core.errors import InputError
from afdm_torch.link.link import Link
from afdm_torch.phy.antennas import Antennas
from afdm_torch.phy.coding import LDPC
from afdm_torch.phy.constellation import Constellation
from afdm_torch.phy.pilots import Pilots
from afdm_torch.phy.waveforms import WAVEFORMS

_CHANNELS = {
    kind.__name__: kind
    for kind in (AWGNChannel, DoublySelectiveChannel, ProfileChannel, TDLChannel)
}


def link_with_format(described: Mapping[str, Any], with_code: bool) -> Link:
    """A link with the frame format of a `Link.describe()`. Its other parts are of no account."""
    waveform = _built("waveform", WAVEFORMS, described["waveform"])
    constellation = Constellation(described["modulation"], points=described.get("points"))
    channel, pilots, code = AWGNChannel(), None, None
    if described["csi"] == "superimposed" or (described["csi"] == "pilot" and "data" in described):
        raise InputError("is needed, since the checkpoint does not hold its pilots", "link")
    if described["csi"] == "pilot":
        channel = _built("channel", _CHANNELS, described["channel"])
        pilots = Pilots(10 * math.log10(described["pilot_energy"]))
    if with_code and (stated := described["code"]):
        code = _built("code", {"LDPC": LDPC}, {"name": "LDPC" * ("frames" not in stated)} | stated)
    antennas = Antennas(**described.get("antennas", {}))
    return Link(waveform, constellation, channel, pilots=pilots, code=code, antennas=antennas)


def _built(part: str, kinds: Mapping[str, Any], settings: Mapping[str, Any]) -> Any:
    if (kind := kinds.get(settings["name"])) is None:
        raise InputError(f"is needed, since the checkpoint's {part} cannot be rebuilt", "link")
    arguments = inspect.signature(kind).parameters
    return kind(**{key: value for key, value in settings.items() if key in arguments})
