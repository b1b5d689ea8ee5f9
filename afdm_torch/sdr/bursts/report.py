"""The report on a reception: as text and as JSON."""

from __future__ import annotations

from typing import Any

import numpy as np

from afdm_torch.sdr.bursts.copies import kept_frames
from afdm_torch.sdr.bursts.payload import in_words, missing_in_words
from afdm_torch.sdr.bursts.reception import Reception

REPORT_VERSION = 2
_MEASURES = ("start", "offset_hz", "drift_ppm", "level_db", "snr_db", "clipped_fraction")


def payload_names(reception: Reception) -> list[str]:
    """A file's name for each payload. Only a complete one is ever `payload.bin`."""
    return [
        f"payload{f'.{number}' * (number > 1)}{'.incomplete' * bool(payload.missing)}.bin"
        for number, payload in enumerate(reception.payloads, 1)
    ]


def as_dict(reception: Reception, receiver: str | None = None) -> dict[str, Any]:
    """Plain values, with one entry for each copy and each payload."""
    has_payload = any(copy.has_payload for copy in reception.copies)
    return {
        # Version 1 promises a number for the EVM.
        "format_version": REPORT_VERSION if has_payload else 1,
        "samples": reception.recorded_samples,
        "sample_rate_hz": reception.sample_rate,
        "frames": len(kept_frames(reception.copies)),
        "snr_db": reception.snr_db,
        "evm_db": reception.evm_db,
        "receiver": receiver,
        "ber": reception.ber,
        "frames_with_known_bits": _known_frames(reception),
        "payloads": [
            {"file": name, "bytes": len(payload.partial), "missing": payload.missing}
            for name, payload in zip(payload_names(reception), reception.payloads, strict=True)
        ],
        "copies": [
            {name: float(getattr(copy, name)) for name in _MEASURES}
            | {"dc_i": copy.dc.real, "dc_q": copy.dc.imag}
            | ({"intact_frames": copy.intact_frames} if copy.has_payload else {})
            for copy in reception.copies
        ],
        "left_out": reception.left_out,
        "findings": [
            one._asdict() | {"cause": one.cause.name.lower()}
            for copy in reception.copies
            for one in copy.findings
        ],
        "warnings": reception.warnings,
    }


def as_text(reception: Reception, receiver: str | None = None) -> str:
    """The median of each measure, with its range over the copies."""
    copies = reception.copies

    def row(label: str, name: str, style: str, unit: str) -> str:
        low, middle, high = np.quantile([getattr(copy, name) for copy in copies], [0, 0.5, 1])
        span = f" ({low:{style}} to {high:{style}})" if len(copies) > 1 else ""
        return f"  {label:<8}{middle:{style}} {unit}{span}"

    found = f"{len(copies):,} whole {'copy' if len(copies) == 1 else 'copies'}"
    left_out = f"; {len(reception.left_out):,} left out as not whole" * bool(reception.left_out)
    frames = len(kept_frames(copies))
    if spoiled := len(copies) * len(reception.burst.bits) - frames:
        left_out = f" and {spoiled:,} spoiled{left_out}"
    return "\n".join(
        [
            f"{reception.recorded_samples:,} samples at {reception.sample_rate / 1e6:g} MS/s: "
            f"{found}, {frames:,} frames{left_out}",
            row("offset", "offset_hz", "+,.0f", "Hz"),
            row("drift", "drift_ppm", "+.1f", "ppm"),
            row("level", "level_db", ".1f", "dBFS"),
            row("SNR", "snr_db", ".1f", "dB"),
            *_error_rows(reception, receiver),
            *_payload_rows(reception),
        ]
    )


def _known_frames(reception: Reception) -> int:
    return sum(int(copy.kept.sum()) for copy in reception.copies if copy.sent)


def _error_rows(reception: Reception, receiver: str | None) -> list[str]:
    if (evm_db := reception.evm_db) is None:
        return ["  no EVM or BER, as the bits that were sent are not known"]
    is_partial = not all(copy.sent for copy in reception.copies)
    scope = f", in the {_known_frames(reception):,} frames whose bits are known" * is_partial
    rows = [f"  EVM     {evm_db:.1f} dB ({10 ** (evm_db / 20):.1%}), behind mmse{scope}"]
    if (ber := reception.ber) is not None:
        bits = _known_frames(reception) * reception.burst.frame_format.bits_per_frame
        coded = " and ahead of the decoder" * (reception.burst.code is not None)
        rows.append(
            f"  BER     {ber:.3g} ({round(ber * bits):,} of {bits:,} bits), "
            f"behind {receiver or 'the receiver'}{coded}{scope}"
        )
    return rows


def _payload_rows(reception: Reception) -> list[str]:
    if not (copies := [copy for copy in reception.copies if copy.has_payload]):
        return ["  payload none: the burst carries known bits"]
    intact, frames = sum(copy.intact_frames for copy in copies), len(reception.burst.bits)
    return [
        f"  intact  {intact:,} of {len(copies) * frames:,} frames",
        *(
            f"  payload {missing_in_words(one) if one.missing else in_words(one.data)}"
            for one in reception.payloads
        ),
    ]
