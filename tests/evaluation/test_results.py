import csv
import math
import sys
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from afdm_torch import InputError, Link, Results
from afdm_torch.evaluation.points import make_point
from afdm_torch.evaluation.reports.figures import save_figure
from afdm_torch.evaluation.snr import snr_points
from afdm_torch.evaluation.tally import Tally
from afdm_torch.link.source import Simulation

SOURCE = Simulation(Link())


def curve(name="a", errors=(10_000, 100, 0, None)):
    return Results(
        make_point(
            name,
            "channel",
            10.0 * i,
            Tally() if e is None else Tally(10**4, 10**6, e, e, min(e, 1), e),
            "capped",
            SOURCE,
        )
        for i, e in enumerate(errors)
    )


def test_the_required_snr_is_interpolated_in_the_logarithm():
    estimate, low, high = curve().required_snr("a", 1e-3)
    assert low < estimate == pytest.approx(5)
    assert high > 5
    assert curve().required_snr("a", 1e-5)[0] is None
    assert "not reached" in curve(errors=(500, 400)).table(1e-5)
    assert "unresolved" in curve().table(1e-5)
    assert "≤ 0" in curve().table(0.1)


def test_a_point_without_errors_is_drawn_as_a_bound_and_a_skipped_one_not_at_all():
    results = curve()
    line, bounds = results.plot(ebn0=True).axes[0].lines
    assert list(line.get_ydata()) == pytest.approx([1e-2, 1e-4, math.nan, math.nan], nan_ok=True)
    assert (bounds.get_marker(), list(bounds.get_ydata())) == ("v", [results["a", 20].ber_high])
    assert bounds.get_xdata()[0] == pytest.approx(20 - 3.0103, abs=1e-4)
    assert "skipped" in results.table()


@given(name=st.text(st.characters(codec="utf-8", exclude_categories=["Cc"]), min_size=1))
def test_any_name_survives_the_csv(tmp_path_factory, name):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    curve(name).to_csv(path)
    assert Results.from_csv(path).points == curve(name).points


@pytest.mark.parametrize("name", ["=1+1", "@cmd", "_runs/$\\bad{$/best.ckpt"])
def test_users_text_stays_text(tmp_path, name):
    results = curve(name)
    results.to_csv(tmp_path / "results.csv")
    cell = next(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))["receiver"]
    assert cell == (name if name[0] == "_" else f"'{name}")
    figure = results.plot()
    save_figure(figure, tmp_path / "ber.png")
    assert figure.legends[0].get_texts()[0].get_text() == f"{name} (channel)"


def test_a_results_file_saved_by_a_spreadsheet_opens_and_a_newer_one_does_not(tmp_path):
    path = tmp_path / "results.csv"
    results = Results(replace(point, knows="x") for point in curve().points)
    results.to_csv(path)
    text = path.read_text()
    path.write_text(text.replace(",", ";") + ";;\n", encoding="utf-16")
    assert Results.from_csv(path).points == results.points
    path.write_text(text.replace(",1\n", ",2\n"))
    with pytest.raises(InputError, match="upgrade"):
        Results.from_csv(path)
    path.write_text(text.replace("10000", "many", 1))
    with pytest.raises(InputError, match="line 2: frames"):
        Results.from_csv(path)


@pytest.mark.parametrize(
    ("typed", "points"),
    [
        ("5:5:15", [5, 10, 15]),
        ("0:2", [0, 1, 2]),
        ("0:0.1:0.3", [0, 0.1, 0.2, 0.3]),
        ("2:-2:-2", [-2, 0, 2]),
        ([7, "7"], [7]),
    ],
)
def test_ranges_mean_what_they_do_in_matlab(typed, points):
    assert snr_points(typed) == points


@pytest.mark.parametrize(
    "typed", ["0:0:5", "5:1:0", "0:1e-9:5", "ten", "nan", float("inf"), [], 18330, True, [[1]]]
)
def test_bad_snrs_are_refused(typed):
    with pytest.raises(InputError, match="snr_db"):
        snr_points(typed)


def several(count=7, snrs=9):
    names = [f"a receiver with a long name, number {index}" for index in range(count)]
    errors = [10_000 // 2**index for index in range(snrs)]
    points = (point for name in names for point in curve(name, errors).points)
    return Results(replace(point, knows="channel, Tx IQI, Rx IQI") for point in points)


def test_no_line_passes_over_a_point_without_errors():
    line = curve(errors=(100, 0, 10)).plot().axes[0].lines[0]
    assert [math.isnan(y) for y in line.get_ydata()] == [False, True, False]


@pytest.mark.parametrize("metric", ["ber", "bmi"])
def test_a_column_figure_clips_nothing_and_needs_no_colour(tmp_path, metric):
    figure = several().plot(metric, size="column")
    figure.savefig(tmp_path / "figure.pdf")
    assert b"/Type3" not in (tmp_path / "figure.pdf").read_bytes()
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert figure.get_figwidth() == 3.5
    assert min(drawn.min) >= 0
    assert all(drawn.max <= figure.get_size_inches())
    looks = [(one.get_marker(), one.get_linestyle()) for one in figure.legends[0].get_lines()]
    assert len(set(looks)) == len(looks) > 2


def test_results_draw_into_the_callers_axes():
    figure = Figure(figsize=(5, 2))
    left, right = figure.subplots(1, 2)
    assert curve().plot(ax=right, knows=False) is figure
    assert (len(left.lines), figure.legends, figure.get_figheight()) == (0, [], 2)
    assert right.get_legend().get_texts()[0].get_text() == "a"


def test_a_narrow_table_holds_every_cell_of_the_wide_one():
    def cells(table):
        return {cell.strip(" -") for cell in table.replace("\n", "").split("|")}

    wide, narrow = several().table(), several().table(width=100)
    assert "\n\n" not in wide
    assert max(map(len, narrow.splitlines())) <= 100 < wide.index("\n")
    assert cells(wide) <= cells(narrow)


def test_latex_sets_numbers_as_mathematics_and_users_text_as_text():
    lines = curve(r"[1e-3] \input{a_b} 5% & $α").to_latex(width=None).splitlines()
    name, _, first, _, bound, *_ = lines[4].split(" & ")
    assert name == r"{[}1e{-}3] \textbackslash{}input\{a\_b\} 5\% \& \$$\alpha$"
    assert (first, bound) == (r"$1.00{\times}10^{-2}$", r"$<1.8{\times}10^{-4}$")
    assert [lines[1], lines[3], lines[5]] == [r"\toprule", r"\midrule", r"\bottomrule"]


def test_labels_that_clash_are_told_apart_by_their_paths():
    names = ["runs/a/best.ckpt", "runs/b/best.ckpt", "model"]
    results = Results(replace(p, label="model") for name in names for p in curve(name).points)
    rows = results.table().splitlines()[2:]
    assert [row.split("|")[1].strip() for row in rows] == ["model: a", "model: b", "model"]


def test_a_data_frame_has_the_columns_of_the_csv(monkeypatch):
    results = Results(replace(point, metrics={"evm_db": None}) for point in curve().points)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "pandas", None)
        with pytest.raises(InputError, match="pip install pandas"):
            results.to_dataframe()
    pytest.importorskip("pandas")
    frame = results.to_dataframe()
    assert frame.ber.tolist() == pytest.approx([1e-2, 1e-4, 0, math.nan], nan_ok=True)
    assert frame.evm_db.dtype == float


@pytest.mark.parametrize(
    ("delimiter", "cells"),
    [
        (";", {"bits": "12.800", "ber": "0,01", "bmi": "1,875"}),
        (";", {"bits": "12\u202f800", "ber": "1,00E-02", "receiver": "wl\xa0mmse\xa0"}),
        (",", {"bits": '"12,800"', "ber": "1%", "bmi": "1.875", "status": " Capped"}),
        ("\t", {"snr_db": "−5", "receiver": "\u200bwl mmse"}),
    ],
)
def test_numbers_and_names_as_spreadsheets_spell_them(tmp_path, delimiter, cells):
    point = make_point("wl mmse", "x", -5, Tally(100, 12800, 128, 400, 9, 50), "capped", SOURCE)
    point, path = replace(point, bmi=1.875), tmp_path / "results.csv"
    Results([point]).to_csv(path)
    (row,) = csv.DictReader(path.read_text().splitlines())
    row = {key: cell.replace(".", ",") if delimiter == ";" else cell for key, cell in row.items()}
    row |= {"notes": "looks good"} | cells
    lines = ["My results", "", *map(delimiter.join, (row, row.values()))]
    path.write_text("\r\n".join(lines), encoding="utf-8-sig")
    assert Results.from_csv(path).points == [point]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",0.0001,", ",0.00,", "line 3: ber is 0, but 100 of"),
        (",0.0001,", ",,", "line 3: ber is empty"),
        (",10000,1000000,100,0.0001,", ',"10,000",1000000,100,"0,0001",', "may be 10000 or"),
    ],
)
def test_a_cell_that_has_lost_its_meaning_is_named(tmp_path, old, new, message):
    path = tmp_path / "results.csv"
    curve().to_csv(path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        Results.from_csv(path)
