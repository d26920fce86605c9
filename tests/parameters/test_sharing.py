"""What the three return prints, plots, saves and reports, from Python and from the command line."""

import json
import pickle
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import rarely
from rarely.cli import main, parameters

pytestmark = pytest.mark.filterwarnings("ignore::rarely.ReliabilityWarning")
ODD = "<b>$low/x$"
STUDY = """\
import rarely

def make(limit=2.0, count=1):
    return rarely.Static(count, lambda x: x.sum(axis=1), above=limit, mode="vectorized")
"""


def make(law=stats.norm(), low=1.0, **others):  # noqa: B008
    return rarely.Static([law], lambda x: x[:, 0], above=low + sum(others.values()), mode="vectorized")


@pytest.fixture(scope="module")
def answers():
    laws, options = [stats.norm(), stats.expon(scale=2), "<i>none"], {"rtol": 0.3, "seed": 1}
    return {
        "sweep": rarely.sweep(make, {"law": laws, "low": [1, 2], ODD: [0.5]}, paths=3, **options),
        "sensitivity": rarely.sensitivity(make, {"low": 1.5, ODD: 0.0}, **options),
        "calibrate": rarely.calibrate(make, 0.02, {ODD: (0.0, 2.0)}, **options),
    }


each = pytest.mark.parametrize("kind", ["sweep", "sensitivity", "calibrate"])


@each
def test_it_comes_back_from_a_file_and_a_pickle(kind, answers, tmp_path):
    answer = answers[kind]
    answer.save(tmp_path / "answer.nc")
    for again in (rarely.load(tmp_path / "answer.nc"), pickle.loads(pickle.dumps(answer))):
        assert (type(again), repr(again), again.flags) == (type(answer), repr(answer), answer.flags)
        assert again._repr_html_() == answer._repr_html_()


@pytest.mark.slow
@each
def test_names_stay_text_in_the_plot_and_the_page(kind, answers, tmp_path):
    matplotlib.use("Agg")
    answers[kind].plot().figure.canvas.draw()
    pyplot.close("all")
    answers[kind].report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "&lt;b&gt;$low/x$" in page and ODD not in page and "<i>" not in page and "data:image/png" in page


@pytest.mark.slow
def test_the_tables(answers, tmp_path):
    xarray, swept = pytest.importorskip("xarray"), answers["sweep"]
    table, data = swept.to_pandas(), swept.to_xarray()
    assert list(table)[:5] == ["law", "low_", ODD, "probability", "low"]
    assert table["flags"].tolist() == [""] * 4 + ["failed"] * 2
    assert data["probability"].sel(law="expon(scale=2)", low_=2).item() == table["probability"][3]
    assert answers["sensitivity"].to_pandas()["parameter"].tolist() == ["low", ODD]
    swept.save(tmp_path / "sweep.nc")
    with xarray.open_dataset(tmp_path / "sweep.nc") as stored:
        np.testing.assert_array_equal(stored["high"].sel(low_=2), swept.high[:, 1])
    assert len(rarely.load(tmp_path / "sweep.nc").results[0][1][0].paths) == 3


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.py").write_text(STUDY, "utf-8")

    def carry_out(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capfd.readouterr()

    return carry_out


def test_the_commands(command):
    code, out, _ = command("sweep study.py limit=0:1:3 --seed 1 count=1,0 --out sweep.nc --json")
    swept = json.loads(out)
    assert code == 3 and swept["values"] == {"limit": [0, 0.5, 1], "count": [1, 0]}
    assert swept["probability"][0] == [pytest.approx(0.5, abs=0.05), None] and swept["flags"] == ["failed"]
    assert command("show sweep.nc --json")[:2] == (3, out)
    code, out, _ = command("calibrate study.py 0.01 limit=0:6 --seed 1 --json")
    assert (code, json.loads(out)["value"]) == (0, 3)
    Path("study.py").write_text(STUDY + "at = {'limit': 2.5}", "utf-8")
    code, out, _ = command("sensitivity study.py --rtol 0.2 --seed 1 --json")
    assert code == 0 and json.loads(out)["sensitivities"]["limit"]["value"] == pytest.approx(-2.82, rel=0.4)


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("sweep study.py", 1, "does not define `values`"),
        ("sweep study.py limit", 2, "expected NAME="),
        ("sweep study.py limit=0.5:0.9", 2, "needs the number of values"),
        ("sweep study.py --seed 1 limit=1:2:0.5", 2, "N is their number"),
        ("sweep study.py limit=1 limit=2", 1, "limit is given twice"),
        ("sensitivity study.py limit=a", 2, "expected NAME=VALUE"),
        ("sensitivity study.py limit=2 --paths 3", 2, "expected NAME=VALUE"),
        ("calibrate study.py 0.01 size=1:2", 1, "unexpected keyword argument 'size'"),
        ("run study.py", 1, "event = make(...)"),
    ],
)
def test_a_wrong_command_says_why(command, line, code, words):
    found, _, error = command(line)
    assert found == code and words in error


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("10:40:4", [10, 20, 30, 40]),
        ("3:1", [3, 2, 1]),
        ("0.1:0.3:3", [0.1, 0.2, 0.3]),
        ("a,1e3,True", ["a", 1e3, True]),
    ],
)
def test_lists_on_the_command_line(text, values):
    assert repr(parameters.listed(f"x={text}")) == repr(("x", values))
