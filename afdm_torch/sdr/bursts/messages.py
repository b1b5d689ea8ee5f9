"""What to tell people about a recording that is not as it should be."""

from __future__ import annotations

import numpy as np

from afdm_torch.io.formats.recording import Recording
from afdm_torch.sdr.bursts.burst import Burst
from afdm_torch.sdr.bursts.cutting import Copy
from afdm_torch.sdr.bursts.diagnosis import Mistake
from afdm_torch.sdr.bursts.synchronisation import Failure, Fault

# Clipping this share of a Gaussian signal's values adds distortion at about −30 dB.
_HEAVY_CLIPPING = 0.005
_LARGEST_DRIFT_PPM = 200
_LISTED_GAPS = 3


def about_copies(burst: Burst, copies: list[Copy], rate: float) -> list[str]:
    """Warnings on the copies that were kept."""
    warnings = []
    if (clipped := np.mean([copy.clipped_fraction for copy in copies])) > _HEAVY_CLIPPING:
        warnings.append(
            f"heavy clipping: {clipped:.1%} of the burst's I and Q values are at the converter's "
            "limits; lower the receiver's gain"
        )
    drift = float(np.median([copy.drift_ppm for copy in copies]))
    # In a short burst, fading alone can look like this much.
    if abs(drift) > max(_LARGEST_DRIFT_PPM, 2e6 / burst.layout.length):
        warnings.append(
            f"the clocks differ by {drift:+.0f} ppm, which is more than crystals do; the "
            f"recording's rate seems to be {rate * (1 + drift / 1e6):.0f} Hz"
        )
    return warnings


def about_gaps(failures: list[Failure]) -> str | None:
    """Where copies break off."""
    gaps = [one for one in failures if one.fault in (Fault.LOST, Fault.JUMP)]
    if not gaps:
        return None
    places = []
    for gap in gaps[:_LISTED_GAPS]:
        what = "the burst breaks off"
        if gap.fault is Fault.JUMP:
            count = max(1, round(abs(gap.jump)))
            what = f"about {count} {'missing' if gap.jump < 0 else 'too many'}"
        places.append(f"{what} between samples {gap.first:,} and {gap.last:,}")
    copies = "1 copy is" if len(gaps) == 1 else f"{len(gaps):,} copies are"
    return (
        f"dropped samples: {copies} left out ({'; '.join(places)}). A radio overflowed or ran "
        "dry; lower the sample rate, or record to a faster disk"
    )


def about_mistake(burst: Burst, mistake: Mistake, rate: float, swap_iq: bool) -> str:
    """How the recording must be read instead."""
    faults = []
    if mistake.is_swapped:
        setting = "false" if swap_iq else "true"
        faults.append(f"I and Q are swapped, or the spectrum is mirrored; pass swap_iq={setting}")
    if mistake.spacing is not None:
        found = mistake.spacing * burst.symbol_rate
        faults.append(
            f"wrong sample rate: the burst appears at about {found / 1e6:.4g} MS/s, not "
            f"{rate / 1e6:g}; pass the recording's exact rate as sample_rate, and check that the "
            f"burst was played at {burst.sample_rate / 1e6:g} MS/s"
        )
    return ". Also, ".join(faults)


def about_absence(
    burst: Burst, recording: Recording, failures: list[Failure], rate: float, max_offset: float
) -> str:
    """Why a recording that is read rightly holds no whole copy."""
    faults, lasts = {one.fault for one in failures}, recording.samples / rate
    if gaps := about_gaps(failures):
        return f"no whole copy, because of {gaps}"
    if Fault.FOREIGN in faults:
        return (
            "a preamble is there, but not this burst's markers: it is another burst, or the "
            f"carrier offset is beyond max_offset={max_offset:g} Hz"
        )
    if Fault.CUT in faults or lasts < burst.duration:
        return (
            f"no whole copy: the recording lasts {lasts * 1e3:.4g} ms and cuts the burst of "
            f"{burst.duration * 1e3:.4g} ms short; loop the burst, and record at least twice that"
        )
    return (
        f"no burst in {recording.samples:,} samples ({lasts:.3g} s); check that the transmitter "
        "was playing, and the frequency, the gains and the file's format"
    )
