"""Where the commands start. Each imports the module with its work once its arguments are read."""

from __future__ import annotations

import sys
from functools import partial

from afdm_torch.cli import usage
from afdm_torch.cli.process import clean_failure, import_work, spell_out_symbols
from afdm_torch.core.errors import InputError


def _hydra_command(config_name: str, module: str, help_text: str) -> None:
    """Call the module's `run(config, folder)` for each job that `sys.argv` asks for."""
    spell_out_symbols()
    if {"-h", "--help"} & set(sys.argv[1:]):
        print(help_text.strip())
        return
    with clean_failure():
        from afdm_torch.cli.app import run_app

        run_app(config_name, module)


evaluate = partial(_hydra_command, "eval", "evaluate", usage.EVALUATE)
train = partial(_hydra_command, "train", "train", usage.TRAIN)
export = partial(_hydra_command, "export", "export", usage.EXPORT)
transmit = partial(_hydra_command, "transmit", "transmit", usage.TRANSMIT)
receive = partial(_hydra_command, "receive", "receive", usage.RECEIVE)


def plot() -> None:
    """afdm-plot."""
    spell_out_symbols()
    arguments = usage.plot_parser().parse_args()
    with clean_failure():
        if arguments.output.suffix.lower() not in (".png", ".pdf", ".svg", ".tex", ".csv"):
            raise InputError("must end in .png, .pdf or .svg, or .tex or .csv", "--output")
        import_work("plot").run(arguments)


def iq() -> None:
    """afdm-iq."""
    spell_out_symbols()
    arguments = usage.iq_parser().parse_args()
    with clean_failure():
        import_work("iq").run(arguments)
