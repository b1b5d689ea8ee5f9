"""afdm-plot."""

from __future__ import annotations

import argparse
from pathlib import Path

from afdm_torch.cli.failure import clean_failure
from afdm_torch.cli.loading import lasting_imports
from afdm_torch.core.errors import InputError

_EXAMPLES = """examples:
  afdm-plot runs/afdm runs/ofdm -o waveforms.pdf
  afdm-plot runs/sweep --x iqi.tx.amplitude_db --snr-db 15 -o sweep.png
"""


def main() -> None:
    """The entry point."""
    parser = argparse.ArgumentParser(
        prog="afdm-plot",
        description="Draw several runs of afdm-eval, or a sweep over any key, in one figure.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "runs", nargs="+", type=Path, help="run folders, sweep folders or CSV files"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("comparison.png"),
        help="a .png, .pdf or .svg file",
    )
    parser.add_argument(
        "--x", default="snr_db", metavar="KEY", help="snr_db, ebn0_db or a config key"
    )
    parser.add_argument(
        "--metric", default="ber", help="ber, bler, bmi, ratio, or a metric's column such as evm_db"
    )
    parser.add_argument(
        "--size", choices=("page", "column"), default="page", help="column is 3.5 inches wide"
    )
    parser.add_argument("--receivers", nargs="+", metavar="NAME", help="draw only these")
    parser.add_argument("--snr-db", nargs="+", type=float, metavar="DB", help="draw only these")
    arguments = parser.parse_args()

    with clean_failure():
        if arguments.output.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError("must end in .png, .pdf or .svg", "--output")

        with lasting_imports():
            from afdm_torch.cli.runs import comparison_figure, find_runs
            from afdm_torch.evaluation.reports.figures import save_figure

        figure = comparison_figure(
            find_runs(arguments.runs),
            arguments.x,
            arguments.metric,
            arguments.receivers,
            arguments.snr_db,
            arguments.size,
        )
        arguments.output.parent.mkdir(parents=True, exist_ok=True)
        save_figure(figure, arguments.output)
        print(f"Plot: {arguments.output}")
