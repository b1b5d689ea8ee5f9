import sys
from pathlib import Path

import pytest

from scripts import measure_docs

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the manual's commands are bash's")

FIRST = "| receiver | knows | 10 dB |\n|---|---|---|\n| a | all | 1 |\n| b | none | 2 |\n"
SECOND = "| receiver | 20 dB |\n|:--|--:|\n| b | 3 |\n| c | 4 |\n"
RATIOS = "| ratio | 10 dB |\n|---|---|\n| b | 2 |\n"


def page_with(root, commands, marker):
    (root / "docs/figures").mkdir(parents=True)
    page = root / "docs/page.md"
    page.write_text(
        f"```sh\nfalse\n```\n```sh\n{commands}\n```\n<!-- measured {marker} -->\n"
        "old\n<!-- end -->\nafter\n"
    )
    return page


def test_tables_are_trimmed_and_joined_and_the_figure_is_kept(tmp_path):
    commands = f"printf '{RATIOS}\ntext\n{FIRST}\n{SECOND}'; mkdir runs; echo drawn > runs/ber.png"
    page = page_with(tmp_path, commands, "one without knows|^ratio figure runs/ber.png titled x; y")
    for _ in range(2):  # `mkdir` fails if anything of the first run is left
        measure_docs.main(["one"], tmp_path)
    table = "| receiver | x | y |\n|---|---|---|\n| a | 1 |  |\n| b | 2 | 3 |\n| c |  | 4 |\n"
    assert page.read_text().endswith(f"-->\n\n{table}\n<!-- end -->\nafter\n")
    assert (tmp_path / "docs/figures/one.png").read_text() == "drawn\n"


def test_only_tables_with_other_rows_are_stacked_and_empty_ones_are_dropped():
    def table(name, value):
        return f"| receiver | gain |\n|---|---|\n| {name} | {value} |\n\n"

    text = table("a", 1) + table("a", 2) + table("b", 3) + table("c", "")
    titles = ["receiver", "gain"]
    assert measure_docs.stacked(measure_docs.tables_in(text, None)) == [
        [titles, ["a", "1"], ["b", "3"]],
        [titles, ["a", "2"]],
    ]


@pytest.mark.parametrize(
    ("commands", "marker"),
    [
        (f"printf '{FIRST}'; false", "one"),
        (f"printf '{FIRST}' $A_RECORDING_NOT_NAMED", "one"),
        ("echo no table", "one"),
        (f"printf '{FIRST}'", "one titled too few"),
        (f"printf '{FIRST}'", "another"),
    ],
)
def test_a_failure_leaves_the_page(tmp_path, commands, marker):
    page = page_with(tmp_path, commands, marker)
    before = page.read_text()
    with pytest.raises(SystemExit) as failure:
        measure_docs.main(["one"], tmp_path)
    assert failure.value.code
    assert page.read_text() == before


def test_every_marker_of_the_manual_is_read_and_has_its_table():
    pages = list(Path(__file__).parents[1].glob("docs/*/*.md"))
    markers = {name: one for page in pages for name, one in measure_docs.markers_in(page).items()}
    assert len(markers) == sum(page.read_text().count("<!-- measured") for page in pages)
    assert [name for name, one in markers.items() if "|---|" not in one["tables"]] == []
