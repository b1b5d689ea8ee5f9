"""afdm-iq: measuring and correcting the Rx imbalance in a radio's recording."""

from __future__ import annotations

import argparse
import json
import math
import sys
from pathlib import Path

from afdm_torch.core.errors import InputError
from afdm_torch.core.storage import write_text
from afdm_torch.io.formats.containers import Destination, open_recording
from afdm_torch.io.formats.files import check_output
from afdm_torch.io.formats.recording import Recording
from afdm_torch.sdr.correction import correct
from afdm_torch.sdr.measurement import measure
from afdm_torch.sdr.report import PLOT_SUFFIXES, as_config, as_dict, as_text, save_rejection_plot


def run(arguments: argparse.Namespace) -> None:
    """Measure or correct the recording."""
    recording = open_recording(
        arguments.input,
        arguments.format,
        arguments.variable,
        arguments.sample_rate,
        recording_name=arguments.recording,
        columns=arguments.columns,
    )
    {"measure": _measure, "correct": _correct}[arguments.action](recording, arguments)


def _measure(recording: Recording, arguments: argparse.Namespace) -> None:
    plot, config = arguments.plot, arguments.config
    for flag, path, suffixes in (("--plot", plot, PLOT_SUFFIXES), ("--config", config, (".yaml",))):
        if path:
            check_output(path, recording.files, overwrite=True)
            if path.suffix not in suffixes:
                raise InputError(f"{path} must end in {' or '.join(suffixes)}", flag)
    measurement = measure(recording)
    if arguments.json:
        print(json.dumps(as_dict(measurement), indent=2, allow_nan=False))
    else:
        print(as_text(measurement))
    if plot:
        plot.parent.mkdir(parents=True, exist_ok=True)
        save_rejection_plot(measurement, plot)
        print(f"Wrote {plot}", file=sys.stderr)
    if config:
        text = as_config(measurement)
        config.parent.mkdir(parents=True, exist_ok=True)
        write_text(config, text)
        print(f"Wrote {config}. {_how_to_select(config)}", file=sys.stderr)


def _how_to_select(config: Path) -> str:
    if config.parent.name != "iqi":
        return f"Move it to DIR/iqi/ and pass --config-dir DIR iqi={config.stem} to afdm-eval."
    return f"Use it with: afdm-eval --config-dir {config.parent.parent} iqi={config.stem}"


def _correct(recording: Recording, arguments: argparse.Namespace) -> None:
    destination = Destination(arguments.output, recording, arguments.format, arguments.overwrite)
    measurement = measure(recording)
    print(as_text(measurement), flush=True)
    correction = correct(measurement, destination)
    if not correction.changed:
        done = "the samples are unchanged"
    elif measurement.significant:
        done = "removed the imbalance and the DC offset"
    else:
        done = "removed only the DC offset"
    if correction.gain != 1:
        done += f", and scaled by {20 * math.log10(correction.gain):+.2f} dB to fit the format"
    print(f"Wrote {destination.path}: {done}.")
