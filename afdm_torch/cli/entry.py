"""The start of a Hydra command: whatever can be answered without loading Hydra."""

from __future__ import annotations

import sys

from afdm_torch.cli.arguments import normalise
from afdm_torch.cli.failure import clean_failure
from afdm_torch.cli.keys import check_spelling, hydra_may_be_extended


def run_command(config_name: str, job_module: str, help_text: str) -> None:
    """Read `sys.argv`, and call `job_module.run(config, folder)` for each job that it asks for."""
    if {"-h", "--help"} & set(sys.argv[1:]):
        print(help_text.strip())
        return
    with clean_failure():
        arguments = normalise(sys.argv[1:])
        if not hydra_may_be_extended():
            check_spelling(config_name, arguments)

        from afdm_torch.cli.app import run_app

        run_app(config_name, job_module, arguments)
