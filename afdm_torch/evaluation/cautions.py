"""What an evaluation warns of."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence

from afdm_torch.evaluation.points import Point
from afdm_torch.evaluation.tally import Tally
from afdm_torch.link.source import FrameSource
from afdm_torch.receivers.base import Receiver

_WORSE_THAN_GUESSING = 0.55
_OVERCONFIDENT = 3.0
_CALLER = 4  # the line that called `evaluate`


def warn_outside_training(name: str, receiver: Receiver, snrs: Sequence[float]) -> None:
    """Warn of SNRs that a receiver has not been trained at."""
    low, high = receiver.trained_on.snr_db or (-float("inf"), float("inf"))
    if outside := [f"{snr:g}" for snr in snrs if not low <= snr <= high]:
        warnings.warn(
            f"{name} is outside its training range: trained from {low:g} to {high:g} dB, "
            f"evaluated at {', '.join(outside)} dB",
            stacklevel=_CALLER,
        )


def warn_of_seen_frames(name: str, receiver: Receiver, source: FrameSource, seed: int) -> None:
    """Warn of a test on the frames that a receiver has been trained on."""
    trained, file = receiver.trained_on.file, source.describe().get("data")
    if trained is None:
        return
    if file is None and trained["simulation_seed"] == str(seed):
        remedy = "choose another seed"
    elif file and file["samples_digest"] == trained["samples_digest"] and not file["held_out_only"]:
        remedy = "evaluate on the file's held_out_frames()"
    else:
        return
    warnings.warn(f"{name} was trained on these frames; {remedy}", stacklevel=_CALLER)


def warn_of_inverted_llrs(curve: Sequence[Point]) -> None:
    """Warn of a receiver that is surely worse than a coin."""
    worst = max(curve, key=lambda point: point.ber_low or 0)
    if (worst.ber_low or 0) > _WORSE_THAN_GUESSING:
        warnings.warn(
            f"{worst.receiver} has a BER of {worst.ber:.2f} at {worst.snr_db:g} dB, so the sign of "
            "its LLRs is probably inverted: they must be ln P(1)/P(0), positive for a 1",
            stacklevel=_CALLER,
        )


def warn_of_overconfidence(name: str, tallies: Mapping[float, Tally]) -> None:
    """Warn of a receiver that clearly makes many more errors than its LLRs predict, by SNR."""
    ratios = {snr: tally.llr_calibration() for snr, tally in tallies.items()}
    if found := {snr: ratio or 0 for snr, (ratio, low) in ratios.items() if low > _OVERCONFIDENT}:
        snr = max(found, key=found.__getitem__)
        warnings.warn(
            f"{name} makes {found[snr]:.3g} times the errors that its LLRs predict at {snr:g} dB, "
            "so a decoder would trust them too much; see the column llr_calibration",
            stacklevel=_CALLER,
        )


def warn_of_missing_extras(names: Sequence[str]) -> None:
    """Warn of a folder's other receivers, whose ratios or metrics could not be counted."""
    if names:
        warnings.warn(
            f"the ratios or metrics of {', '.join(names)} are missing, or cover only the first "
            "frames; to complete them, run again with these among the receivers",
            stacklevel=_CALLER,
        )
