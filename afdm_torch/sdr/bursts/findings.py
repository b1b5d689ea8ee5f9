"""Where a recording's frames and its silence disagree, and why, in words for people."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

_LISTED_PLACES = 3


class Cause(Enum):
    """Each value opens a warning."""

    ZEROS = "zero-filled buffer"
    REPEAT = "repeated buffer"
    GAIN = "the gain moves"
    LOW_LEVEL = "level too low for the converter"
    INTERFERENCE = "interference"
    LOUD_SILENCE = "the silence is louder than the frames"
    QUIET_SILENCE = "the silence is quieter than the frames"


class Finding(NamedTuple):
    """A cause that acts between two samples of the recording."""

    cause: Cause
    first: int
    last: int
    frames: int
    left_out: int
    """How many of those `frames` it spoiled."""


_DRIVER = "A driver fell behind; lower the sample rate, or record to a faster disk"
_ADVICE = {
    Cause.ZEROS: _DRIVER,
    Cause.REPEAT: _DRIVER,
    Cause.GAIN: "Turn the automatic gain off",
    Cause.LOW_LEVEL: "Rounding makes much of the noise; raise the receiver's gain",
    Cause.INTERFERENCE: "They stay, each with its own noise variance; try learned_robust",
    Cause.LOUD_SILENCE: "A packet fell into it, or the gain rose; the markers give the noise",
    Cause.QUIET_SILENCE: "Their own noise is stated. Turn any squelch off; or else something "
    "interferes, or the channel exceeds the burst's channel.max_delay or channel.max_doppler",
}


def about_findings(findings: list[Finding]) -> list[str]:
    """One warning for each cause."""
    warnings = []
    for cause in Cause:
        if not (own := [one for one in findings if one.cause is cause]):
            continue
        places = ", ".join(f"{one.first:,} to {one.last:,}" for one in own[:_LISTED_PLACES])
        places += f" and {len(own) - _LISTED_PLACES:,} more places" * (len(own) > _LISTED_PLACES)
        frames, lost = sum(one.frames for one in own), sum(one.left_out for one in own)
        count = f", in {frames:,} frame{'s' * (frames > 1)}" * (frames > 0)
        count += f", of which {lost:,} {'is' if lost == 1 else 'are'} left out" * (lost > 0)
        warnings.append(f"{cause.value}: samples {places}{count}. {_ADVICE[cause]}")
    return warnings
