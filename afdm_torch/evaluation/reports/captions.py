"""A link in a few words, for a figure."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

Description = Mapping[str, Any]
_CSI = {
    "perfect": "channel known",
    "pilot": "embedded pilots",
    "superimposed": "superimposed pilots",
    "noisy": "noisy channel knowledge",
}


def caption(links: Sequence[Description | None]) -> str:
    """What all of the links have in common; nothing if one of them is unknown."""
    try:
        first, *others = ([*_phrases(link)] if link else [] for link in links)
    except (KeyError, TypeError, ValueError, AttributeError):  # a stored one, edited by hand
        return ""
    return ", ".join(phrase for phrase in first if all(phrase in one for one in others))


def _phrases(link: Description) -> Iterator[str]:
    yield link["waveform"]["name"].upper()
    yield f"N = {link['waveform']['size']}"
    yield re.sub(r"(?<=\d)(?=QAM|PSK)", "-", link["modulation"].upper())
    if antennas := link.get("antennas"):
        yield f"{antennas['tx']}×{antennas['rx']}"
    if code := link.get("code"):
        yield code.get("name") or f"LDPC of rate {code['rate']:.3g}"
    if "data" in link:
        yield "frames from a file"
    else:
        yield from _channel(link["channel"])
        yield from _radios(link["iqi"])
        yield from dict.fromkeys(map(_name, link["impairments"]))
    if sequence := link.get("sequence"):
        yield f"sequences of {sequence['frames']} frames"
    nmse = link.get("csi_nmse_db")
    yield _CSI[link["csi"]] + ("" if nmse is None else f" at {nmse:g} dB")


def _channel(channel: Description) -> Iterator[str]:
    if channel["name"] == "DoublySelectiveChannel":
        yield f"{channel['paths']} Rayleigh paths"
        yield f"delay ≤ {channel['max_delay']}"
        yield f"Doppler ≤ {channel['max_doppler']:g}"
    elif channel["name"] == "TDLChannel":
        yield f"TDL-{channel['model']}"
        yield f"{channel['speed_kmh']:g} km/h"
    else:
        yield channel["name"].replace("AWGNChannel", "AWGN")


def _radios(radios: Description) -> Iterator[str]:
    def number(value: Any) -> str:
        return "/".join(f"{one:g}" for one in (value if isinstance(value, list) else [value]))

    sign, texts = "±" * radios["per_frame"], {}
    for end in ("tx", "rx"):
        mixer = radios[end]
        gain = f"{sign}{number(mixer['amplitude_db'])} dB"
        gain += " (data sheet)" * (radios["convention"] == "datasheet")
        gain = gain if mixer["alpha"] is None else f"α = {sign}{number(mixer['alpha'])}"
        has_filters = len(mixer["i_filter"]) + len(mixer["q_filter"]) > 2 or mixer.get(
            "filter_spread"
        )
        texts[end] = f"{gain} {sign}{number(mixer['phase_deg'])}°" + " and filters" * bool(
            has_filters
        )
    if texts["tx"] == texts["rx"]:
        yield f"IQI {texts['tx']}"
    else:
        yield from (f"{end.title()} IQI {text}" for end, text in texts.items())


def _name(impairment: Description) -> str:
    """Its class in words, or that of the one that it wraps."""
    inner = impairment.get("impairment") or next(iter(impairment.get("impairments", [])), None)
    if isinstance(inner, Mapping):
        return _name(inner)
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^A-Z]+", impairment["name"])
    return " ".join(word if word.isupper() or word == "Rapp" else word.lower() for word in words)
