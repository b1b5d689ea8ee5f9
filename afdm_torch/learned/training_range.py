"""How a link differs from the one that a receiver was trained on."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import Any

import torch

from afdm_torch.hardware.mixer import Mixer
from afdm_torch.phy.antennas import Counts, in_words

Description = Mapping[str, Any]


def departures_from(links: Iterable[Description], link: Description) -> list[str]:
    """From the nearest of the links that a receiver was trained on."""
    return min((departures(trained, link) for trained in links), key=len, default=[])


def departures(trained: Description, link: Description) -> list[str]:
    """One phrase for each way in which `link` leaves the range, as far as both are known."""

    def waveform(description: Description) -> str:
        return "{name} with N = {size}".format(**description["waveform"])

    def differs(key: str) -> bool:
        return key in trained and key in link and trained[key] != link[key]

    found = []
    if "waveform" in trained and waveform(trained) != waveform(link):
        found.append(f"trained on {waveform(trained)}")
    if differs("channel"):
        found.append("trained on another channel")
    if antennas_of(trained) != antennas_of(link):
        found.append(f"trained with {in_words(antennas_of(trained))}")
    if differs("csi"):
        found.append(f"trained with csi={trained['csi']}")
    if differs("impairments"):
        found.append("trained with other impairments")
    if differs("iqi"):
        found += [
            f"the {end.title()} imbalance is not among those trained on"
            for end in ("tx", "rx")
            if not _covers(trained["iqi"], link["iqi"], end)
        ]
    return found


def antennas_of(link: Description) -> Counts:
    """The counts, which the description of a link with one at each end leaves out."""
    antennas = link.get("antennas", {})
    return antennas.get("tx", 1), antennas.get("rx", 1)


def _covers(trained: Description, radios: Description, end: str) -> bool:
    spread = trained[end].get("filter_spread", ()), radios[end].get("filter_spread", ())
    for key in ("i_filter", "q_filter"):
        taps = zip_longest(trained[end][key], radios[end][key], *spread, fillvalue=0.0)
        if any(abs(tap - centre) + own > width + 1e-9 for centre, tap, width, own in taps):
            return False
    (low, high), (lowest, highest) = _span(radios, end), _span(trained, end)
    return bool((low >= lowest - 1e-9).all() and (high <= highest + 1e-9).all())


def _span(radios: Description, end: str) -> tuple[torch.Tensor, torch.Tensor]:
    """The least and the greatest (α, θ)."""
    mixers = Mixer(**radios[end]).of_antennas()
    shares = torch.tensor([1.0, -1.0] if radios["per_frame"] else [1.0], dtype=torch.float64)
    alphas = torch.cat([mixer.alpha_at(shares, radios["convention"]) for mixer in mixers])
    values = torch.stack([alphas, torch.cat([shares * mixer.phase_deg for mixer in mixers])])
    return values.amin(1), values.amax(1)
