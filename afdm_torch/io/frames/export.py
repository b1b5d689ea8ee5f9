"""Writing a link's test frames as a file of frames."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from afdm_torch.channels.noisy_csi import told_response
from afdm_torch.core.errors import InputError, check_flag, check_integer
from afdm_torch.core.seeding import check_seed, seeded_generator
from afdm_torch.evaluation.snr import snr_points
from afdm_torch.io.formats.archive import check_new_archive, write_archive
from afdm_torch.io.frames.fields import MAX_VALUES
from afdm_torch.link.link import Link
from afdm_torch.link.source import CALIBRATION_SNR_DB, Simulation
from afdm_torch.phy.antennas import SINGLE
from afdm_torch.phy.coding import LDPC, Code
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.waveforms import WAVEFORMS

Arrays = dict[str, np.ndarray]


def export_frames(
    link: Link,
    path: str | Path,
    frames: int,
    snr_db: float | str | Iterable[float] | None = None,
    *,
    seed: int = 0,
    calibration: bool = False,
    progress: bool = True,
) -> Path:
    """Write the first frames that `evaluate` draws at each SNR to a file for `FrameFile`.

    Args:
        link: What sends them.
        path: A new `.npz` or `.mat` file.
        frames: How many at each SNR.
        snr_db: Es/N0 in dB, as for `evaluate`.
        seed: Decides which frames are drawn, as in `evaluate`.
        calibration: Whether the frames that `FIRCascade` is fitted on follow, marked as such.
        progress: Whether to show a progress bar.

    Returns:
        The file's path.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dict(np.load(export_frames(Link(), f"{folder}/a.npz", 4, 10)))["samples"].shape
    (4, 64)
    """
    if not isinstance(link, Link):
        raise InputError(f"expected a Link, got a {type(link).__name__}", "link")
    check_flag("calibration", calibration)
    path, snrs, seed = Path(path).expanduser(), snr_points(snr_db), check_seed(seed)
    frames = check_integer("frames", frames, 1, MAX_VALUES)
    check_new_archive(path)
    # As text, since MATLAB's doubles cannot hold every seed.
    settings = format_fields(link.frame_format, link.code) | {"simulation_seed": str(seed)}
    if link.csi is not None:
        settings |= {"format_version": 3, "channel_error": link.csi.variance}
    if (sequence := link.sequence) is not None:
        settings |= {"format_version": 4, "warm_up_frames": sequence.warm_up}
        settings |= {"preamble_frames": sequence.preamble}
        if frames % sequence.frames:
            raise InputError(f"must be a multiple of sequence.frames, {sequence.frames}", "frames")
    simulation = Simulation(link)
    tested, batch = frames * len(snrs), simulation.batch_frames()
    total = tested + batch * calibration

    example = _draw(link, 1, snrs[0], seeded_generator(seed))
    per_frame = sum(values.size for values in example.values()) + calibration
    if total > (most := (MAX_VALUES - sum(map(np.size, settings.values()))) // per_frame):
        raise InputError(
            f"{total:,} frames in all are too many: a file holds {most:,} of these", "frames"
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    arrays = {name: np.empty((total, *one.shape[1:]), one.dtype) for name, one in example.items()}

    def batches() -> Iterator[tuple[int, Arrays]]:
        for snr, start in itertools.product(snrs, range(0, frames, batch)):
            generator = simulation.test_generator(seed, snr, start // batch)
            yield min(batch, frames - start), _draw(link, batch, snr, generator)
        if calibration:
            generator = simulation.calibration_generator(seed)
            yield batch, _draw(link, batch, CALIBRATION_SNR_DB, generator)

    done = 0
    with tqdm(total=total, unit=" frames", leave=False, disable=None if progress else True) as bar:
        for count, drawn in batches():
            for name, values in drawn.items():
                arrays[name][done : done + count] = values[:count]
            done += count
            bar.update(count)
    if sequence is not None:
        arrays["sequence"] = np.arange(total) // sequence.frames
    if calibration:
        arrays["calibration"] = np.arange(total) >= tested
    write_archive(path, settings | arrays)
    return path


def format_fields(frame_format: FrameFormat, code: Code | None) -> dict[str, Any]:
    """The fields that say what frames in rows are made of."""
    waveform, pilots = frame_format.waveform, frame_format.pilots
    if type(waveform) not in WAVEFORMS.values():
        raise InputError(f"a file cannot describe a {type(waveform).__name__}", "waveform")
    described, constellation = waveform.describe(), frame_format.constellation
    settings = {
        # The oldest version that holds the file, so that earlier releases read what they can.
        "format_version": 1,
        "frames_in": "rows",
        "waveform": described.pop("name"),
        "frame_size": described.pop("size"),
        **described,
        "modulation": constellation.name,
    }
    if "points" in constellation.describe():
        points = constellation.points(torch.complex128).numpy(force=True)
        settings |= {"format_version": 2, "constellation_points": points}
    if frame_format.antennas != SINGLE:
        tx, rx = frame_format.antennas
        settings |= {"format_version": 3, "tx_antennas": tx, "rx_antennas": rx}
    if pilots is not None:
        settings |= {
            "pilot_symbols": pilots.symbols.flatten().numpy(),
            "data_mask": np.isin(np.arange(waveform.size), pilots.data_positions.numpy()),
            "tap_powers": pilots.tap_powers.numpy(),
            "max_doppler": pilots.max_doppler,
        }
        if pilots.is_superimposed:
            settings["format_version"] = 3
    if code is not None:
        if not isinstance(code, LDPC):
            raise InputError(f"a file can describe LDPC alone, not {type(code).__name__}", "code")
        settings |= {"ldpc_rate": code.rate, "ldpc_iterations": code.iterations}
    return settings


@torch.no_grad()
def _draw(link: Link, count: int, snr_db: float, generator: torch.Generator) -> Arrays:
    realisation = link.draw(count, generator)
    frames = link(realisation, snr_db, ideal=True, hardware=bool(link.impairments))
    observation = frames.observation
    samples, prefix = observation.samples, observation.prefix
    lead = 0 if prefix is None else prefix.shape[-1]
    tensors = {
        "samples": samples if prefix is None else torch.cat([prefix, samples], -1),
        "bits": frames.bits.bool(),
        "noise_variance": observation.noise_variance.flatten(),
        "snr_db": torch.full((count,), snr_db, dtype=torch.float64),
        "tx_mu": realisation.tx.direct,
        "tx_upsilon": realisation.tx.image,
        "rx_mu": realisation.rx.direct,
        "rx_upsilon": realisation.rx.image,
        "ideal_samples": frames.ideal_samples,
        "message": None if frames.message is None else frames.message.bool(),
    }
    # A file cannot hold users' devices, and the rest alone would mislead a genie.
    if (hardware := observation.hardware) is not None and not hardware.devices:
        tensors |= {
            "amplifier_gain": hardware.gain_curve,
            "phase": hardware.phase,
            "carrier_offset": hardware.carrier_offset[..., 0],
            "dc": hardware.dc[..., 0],
            "converter_noise": hardware.converter_noise[..., 0],
        }
    if observation.channel is not None:
        # Taking the prefix's phase back out of the observation would change the last digits.
        response = realisation.paths.response(link.frame_format.size, link.channel.max_delay, lead)
        tensors["channel"] = told_response(response[..., lead:], realisation.csi_error, link.csi)
    return {name: one.numpy(force=True) for name, one in tensors.items() if one is not None}
