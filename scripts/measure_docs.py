"""Run the commands behind the manual's tables, and write what they print into its pages.

A table lies between `<!-- measured NAME -->` and `<!-- end -->`, and comes from the last `sh` block
ahead of it. These may follow the name, in this order:

    without PATTERN   leaves out the columns whose titles match, and a table whose first title does
    figure PATH       is a file that the commands write, which becomes docs/figures/NAME.png
    titled A; B       joins the tables side by side, under these titles

Some commands name recordings by a variable, and the page says which. Times need an idle machine.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from afdm_torch.core.storage import write_text

ROOT = Path(__file__).resolve().parents[1]
MEASURED = re.compile(
    r"<!-- measured (?P<name>\S+)(?: without (?P<without>\S+))?(?: figure (?P<figure>\S+))?"
    r"(?: titled (?P<titles>[^\n]+))? -->\n(?P<tables>.*?)<!-- end -->",
    re.DOTALL,
)
COMMANDS = re.compile(r"```sh\n(.*?)```", re.DOTALL)
TABLE = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)
Table = list[list[str]]


def tables_in(text: str, without: str | None) -> list[Table]:
    tables = []
    for found in TABLE.findall(text):
        titles, _, *rows = (line[1:-1].split("|") for line in found.splitlines())
        kept = [at for at, one in enumerate(titles) if not re.search(without or "$^", one.strip())]
        if 0 in kept and any(row[at].strip() for row in rows for at in kept[1:]):
            tables.append([[row[at].strip() for at in kept] for row in (titles, *rows)])
    return tables


def joined(tables: list[Table], titles: list[str]) -> Table:
    columns = [
        {row[0]: row[at] for row in one[1:]} for one in tables for at in range(1, len(one[0]))
    ]
    if len(columns) != len(titles):
        sys.exit(f"{len(columns)} columns came for the titles {titles}")
    names = dict.fromkeys(name for column in columns for name in column)
    rows = [[name, *(column.get(name, "") for column in columns)] for name in names]
    return [[tables[-1][0][0], *titles], *rows]


def stacked(tables: list[Table]) -> list[Table]:
    """A table goes on below an earlier one that has the same titles and other rows."""
    stacks: list[Table] = []
    for titles, *rows in tables:
        names = {row[0] for row in rows}
        for stack in stacks:
            if stack[0] == titles and names.isdisjoint(row[0] for row in stack):
                stack += rows
                break
        else:
            stacks.append([titles, *rows])
    return stacks


def as_markdown(table: Table) -> str:
    titles, *rows = (f"| {' | '.join(row)} |\n" for row in table)
    return "".join([titles, "|---" * len(table[0]), "|\n", *rows])


def measure(marker: re.Match[str], root: Path) -> str:
    commands = COMMANDS.findall(marker.string[: marker.start()])[-1]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # In a new folder, since a run that is stored already would resume with its old counts.
    with tempfile.TemporaryDirectory() as folder:
        for name in ("docs", "examples", "scripts"):
            Path(folder, name).symlink_to(root / name)
        run = subprocess.run(
            ["bash", "-efuc", commands],
            cwd=folder,
            env=os.environ | {"PATH": path, "COLUMNS": "400"},
            stdout=subprocess.PIPE,
            encoding="utf-8",
        )
        if run.returncode or not (tables := tables_in(run.stdout, marker["without"])):
            sys.exit(f"{marker['name']}: no table came from:\n{commands}")
        if marker["figure"]:
            shutil.copy(Path(folder, marker["figure"]), root / f"docs/figures/{marker['name']}.png")
    if marker["titles"]:
        tables = [joined(tables, marker["titles"].split("; "))]
    return "\n".join(map(as_markdown, stacked(tables)))


def markers_in(page: Path) -> dict[str, re.Match[str]]:
    return {one["name"]: one for one in MEASURED.finditer(page.read_text(encoding="utf-8"))}


def main(arguments: list[str] | None = None, root: Path = ROOT) -> None:
    pages = {name: page for page in sorted(root.glob("docs/**/*.md")) for name in markers_in(page)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(pages)}")
    names = parser.parse_args(arguments).names or list(pages)
    if unknown := [name for name in names if name not in pages]:
        parser.error(f"no table is named {', '.join(unknown)}; --help lists them")
    for name in names:
        tables = measure(markers_in(pages[name])[name], root)
        # The page may have been edited meanwhile.
        marker = markers_in(pages[name])[name]
        start, stop = marker.span("tables")
        write_text(pages[name], f"{marker.string[:start]}\n{tables}\n{marker.string[stop:]}")
        print(f"{name}: written to {pages[name].relative_to(root)}", flush=True)


if __name__ == "__main__":
    main()
