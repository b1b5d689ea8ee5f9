"""The script that draws the paper's figures, on a few frames."""

import csv

import pytest
from matplotlib.image import imread

from afdm_torch import MMSE, Ideal, Link, StopRule, analysis, evaluate
from scripts import reproduce_paper
from tests.analysis.paper_matrices import fixed_link

pytestmark = pytest.mark.filterwarnings("ignore:AFDM loses full diversity")


def read(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_figure_comes_with_its_numbers(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(reproduce_paper, "STEPS", [(2.0, 4.0)])
    reproduce_paper.main(["fig3b", "--max-frames", "64", "--output-dir", str(tmp_path)])
    assert imread(tmp_path / "paper_fig3b.png").std() > 0
    rows = read(tmp_path / "paper_fig3b.csv")
    assert [row["receiver"] for row in rows[::2]] == ["ml_paper", "ml", "ml_unaware"]
    link = fixed_link(4, [(0, 0), (1, 1)], (1, 3), (2, 4), c2=0.01)
    expected = analysis.abep(link, 18).item()
    assert float(rows[-1]["abep"]) == pytest.approx(expected, rel=1e-4)
    assert "2 dB, 4°" in capsys.readouterr().out


def test_an_overlay_runs_the_papers_link():
    link, stop = Link(), StopRule(max_frames=32)
    receivers = {"ideal": Ideal(link.frame_format), "mmse": MMSE(link.frame_format)}
    direct = evaluate(link, receivers, 10, stop=stop, progress=False)
    experiment = reproduce_paper.Experiment("fig4", ["stop.max_frames=32", "snr_db=10"])
    _, results = experiment.run("receivers=[ideal,mmse]")
    assert [p.bit_errors for p in results.points] == [p.bit_errors for p in direct.points]


@pytest.mark.parametrize("arguments", [["fig5"], ["--max-frames", "0"]])
def test_bad_arguments_end_before_any_work(arguments, tmp_path):
    with pytest.raises(SystemExit, match="2"):
        reproduce_paper.main([*arguments, "--output-dir", str(tmp_path / "out")])
    assert not (tmp_path / "out").exists()
