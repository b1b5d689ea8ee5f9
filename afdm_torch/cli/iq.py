"""`afdm-iq`: measure and correct the Rx IQ imbalance in a radio's recording."""

from __future__ import annotations

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path

from afdm_torch.cli.failure import clean_failure
from afdm_torch.cli.loading import lasting_imports
from afdm_torch.io.formats.names import FORMATS

_MEASURE_EXAMPLES = """\
  afdm-iq measure capture.sigmf-meta --plot rejection.png
  afdm-iq measure capture.bin --format cu8 --json
  afdm-iq measure capture.sc16 --config radios/iqi/usrp.yaml
"""
_CORRECT_EXAMPLES = """\
  afdm-iq correct capture.sc16 corrected.cf32
"""


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command line."""
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file's name need not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    with clean_failure():
        with lasting_imports():
            from afdm_torch.cli.jobs.iq import run

        run(arguments)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="afdm-iq",
        description="Measure and correct the Rx IQ imbalance in a radio's recording.",
        epilog=f"examples:\n{_MEASURE_EXAMPLES}{_CORRECT_EXAMPLES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(required=True, metavar="{measure,correct}")

    def add_command(name: str, summary: str, examples: str) -> argparse.ArgumentParser:
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=f"examples:\n{examples}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        add = command.add_argument
        add("input", type=Path, metavar="IN", help="the recording")
        add("--format", help=f"{', '.join(FORMATS)} (default: by extension)")
        add("--variable", metavar="NAME", help="the samples in a .mat file, such as iq or rx.iq")
        add("--recording", metavar="NAME", help="one of several in a .sigmf archive")
        add("--columns", metavar="I,Q", help="the samples in a text file, by name or from 1")
        add("--sample-rate", type=float, metavar="HZ", help="such as 2.4e6 (default: the file's)")
        return command

    measuring = add_command("measure", "report imbalance, DC offset, clipping", _MEASURE_EXAMPLES)
    add = measuring.add_argument
    add("--json", action="store_true", help="print the report as JSON")
    add("--plot", type=Path, metavar="FILE", help="plot image rejection over frequency")
    add("--config", type=Path, metavar="FILE", help="write an iqi config, as DIR/iqi/NAME.yaml")
    measuring.set_defaults(action="measure")

    correcting = add_command("correct", "remove the imbalance and DC offset", _CORRECT_EXAMPLES)
    add = correcting.add_argument
    add("output", type=Path, metavar="OUT", help="the file to write; its extension sets the format")
    add("--overwrite", action="store_true", help="replace OUT if it exists (never IN)")
    correcting.set_defaults(action="correct")
    return parser
