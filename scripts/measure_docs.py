"""Run the commands behind the manual's tables, and write what they print into its pages.

A table lies between `<!-- measured NAME -->` and `<!-- end -->`. It comes from the last `sh` block
ahead of it, run from the project's folder. `<!-- measured NAME without PATTERN -->` leaves out the
columns whose titles match, and a table whose first title does.
"""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

from afdm_torch.core.storage import write_text

ROOT = Path(__file__).parents[1]
MEASURED = re.compile(r"(<!-- measured (\S+)(?: without (\S+))? -->\n).*?(<!-- end -->)", re.DOTALL)
COMMANDS = re.compile(r"```sh\n(.*?)```", re.DOTALL)
TABLE = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)


def trimmed(table: str, without: str) -> str:
    rows = [[cell.strip() for cell in row.strip("|").split("|")] for row in table.splitlines()]
    kept = [at for at, title in enumerate(rows[0]) if not re.search(without, title)]
    lines = [f"| {' | '.join(row[at] for at in kept)} |\n" for row in rows]
    lines[1] = "|---" * len(kept) + "|\n"
    return "".join(lines) if len(kept) > 1 and 0 in kept else ""


def measured(commands: str, without: str) -> str:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    run = subprocess.run(
        ["bash", "-efc", commands],
        cwd=ROOT,
        env=os.environ | {"PATH": path, "COLUMNS": "400"},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    if not (tables := TABLE.findall(run.stdout)):
        sys.exit(f"no table came from:\n{commands}")
    return "\n".join(filter(None, (trimmed(table, without) for table in tables)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the tables to renew; by default all")
    names = parser.parse_args().names
    for page in sorted(ROOT.glob("docs/**/*.md")):
        for found in MEASURED.finditer(page.read_text()):
            if names and found[2] not in names:
                continue
            table = measured(COMMANDS.findall(found.string[: found.start()])[-1], found[3] or "^$")
            text = page.read_text()
            (place,) = (one for one in MEASURED.finditer(text) if one[2] == found[2])
            write_text(page, f"{text[: place.end(1)]}\n{table}\n{text[place.start(4) :]}")
            print(f"{found[2]}: written to {page.relative_to(ROOT)}", flush=True)


if __name__ == "__main__":
    main()
