"""The reliability index, the design point and signed importance, against exact FORM answers."""

import copy
import json
import math
import pickle

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import rarely
from rarely.cli.output import as_json, members_of
from rarely.report import page

INPUTS = {"strength": stats.lognorm(0.15, scale=100), "load": stats.lognorm(0.2, scale=100 / math.exp(1.25))}
POINT = 100 * math.exp(-0.15 * 3)  # beta is 5, along (-0.6, 0.8)
pytestmark = pytest.mark.filterwarnings("error:No design point could be fitted")
FITTED = 0.05  # standard deviations


def margin(strength, load):
    return strength - load


def solved(inputs, score, method=None, **options):
    return rarely.estimate(
        rarely.Static(inputs, score, below=0, mode="vectorized"), method, seed=1, **options
    )


@pytest.fixture(scope="module")
def result():
    return solved(INPUTS, margin, paths=50)


def test_the_answers_of_form(result):
    assert result.beta == pytest.approx(stats.norm.isf(result.probability))
    assert result.beta == pytest.approx(5, abs=4 * result.relative_error / 5)
    assert result.design_point == pytest.approx({"strength": POINT, "load": POINT}, rel=1e-3)
    assert dict(result.importance) == pytest.approx({"strength": 0.36, "load": 0.64}, abs=0.02)
    assert result.importance.signs == {"strength": -1, "load": 1}


def test_importance_stays_an_array(result):
    importance = pickle.loads(pickle.dumps(result.importance))
    assert importance["load"] == importance[1] and importance.signs["load"] == 1
    assert (
        type(importance.sum()) is np.float64
        and type(100 * importance) is type(importance[::-1]) is np.ndarray
    )


@pytest.mark.parametrize(
    "method",
    [
        rarely.AdaptiveSplitting(500, keep=0.3),
        rarely.ImportanceSampling(500, dict.fromkeys(INPUTS, stats.lognorm(0.2, scale=POINT))),
    ],
)
def test_any_method_gives_it_at_no_further_call(method):
    calls = []

    def counted(strength, load):
        calls.append(len(load))
        return strength - load

    result = solved(INPUTS, counted, method, runs=2)
    made = sum(calls)
    assert result.design_point == pytest.approx({"strength": POINT, "load": POINT}, rel=2e-3)
    assert sum(calls) == made


def test_under_correlation_an_idle_input_follows_the_other():
    result = solved(rarely.Joint([stats.norm(10, 2), stats.norm()], -0.5), lambda x: 18 - x[:, 0])
    assert result.design_point == pytest.approx([18, -2], abs=1e-6)


def test_of_several_modes_the_nearest_wins():
    result = solved(20, lambda x: np.minimum(4 - x[:, 1:].sum(axis=1) / math.sqrt(19), 4.1 - x[:, 0]))
    assert result.design_point == pytest.approx([0, *[4 / math.sqrt(19)] * 19], abs=FITTED)


def test_two_sides_give_one_of_them_and_no_sign():
    result = solved(2, lambda x: 4.5 - np.abs(x[:, 0]))
    assert np.abs(result.design_point) == pytest.approx([4.5, 0], abs=FITTED)
    assert result.importance.signs[0] == 0


def test_a_corner_is_not_taken_for_the_edge_that_the_score_shows():
    """In such unlike units, the score of nearly every sample is that of the second edge."""
    result = solved(3, lambda x: np.maximum(1e9 * (3 - x[:, 0]), 2.5 - x[:, 1]))
    with pytest.warns(rarely.ReliabilityWarning, match="only the likeliest failing sample"):
        point = result.design_point
    assert (point[:2] >= [3, 2.5]).all() and np.linalg.norm(point) < 4.1
    assert "likeliest failing sample" in str(result) and members_of(result)["design_point_is_sample"]


def test_a_score_with_no_slope_gets_it_from_the_mean_failure():
    result = solved(6, lambda x: 1.0 * (x[:, 0] < 2) - 0.5)
    assert result.design_point == pytest.approx([2, 0, 0, 0, 0, 0], abs=0.15)  # a mean of 1,000 or more


def test_an_event_that_is_not_rare_has_it_at_the_medians():
    result = solved([stats.expon()], lambda x: x[:, 0] - 2)
    assert result.design_point == pytest.approx([math.log(2)]) and result.beta < 0


def test_discrete_inputs_keep_whole_values():
    point = solved({"n": stats.bernoulli(0.1), "z": stats.norm()}, lambda n, z: 6 - 3 * n - z).design_point
    assert point == pytest.approx({"n": 1, "z": 3}, abs=1e-6)


def test_a_sampler_gives_its_densest_failure():
    def sample(rng):
        return rng.exponential(size=1)

    method = rarely.MonteCarlo(2000)
    dense = solved(rarely.Sampler(sample, lambda x: -x[:, 0]), lambda x: 2 - x[:, 0], method, runs=1)
    with pytest.warns(rarely.ReliabilityWarning, match="failing sample"):
        assert 2 <= dense.design_point[0] < 2.05
    with pytest.raises(ValueError, match="Sampler with no log_density"):
        _ = solved(rarely.Sampler(sample), lambda x: 2 - x[:, 0], method, runs=1).design_point


@pytest.mark.filterwarnings("ignore::rarely.ReliabilityWarning")
def test_where_there_is_none():
    unreached = solved(1, lambda x: 9 - x[:, 0], rarely.MonteCarlo(10), runs=1)
    assert unreached.beta == math.inf and "beta" in str(unreached)
    with pytest.raises(ValueError, match="never reached"):
        _ = unreached.design_point
    walk = rarely.Markov(lambda x, t, rng: x + rng.standard_normal(len(x)), 0.0, mode="vectorized")
    dynamic = rarely.estimate(rarely.Endpoint(walk, above=1, time=1), rarely.MonteCarlo(100), runs=1, seed=1)
    assert dynamic.beta == pytest.approx(stats.norm.isf(dynamic.probability))
    with pytest.raises(ValueError, match="no inputs"):
        _ = dynamic.design_point


def test_it_is_saved_pickled_and_written_as_json(result, tmp_path):
    result.save(tmp_path / "result.nc")
    for again in (
        rarely.load(tmp_path / "result.nc"),
        pickle.loads(pickle.dumps(result)),
        copy.deepcopy(result),
    ):
        assert str(again) == str(result) and again.design_point == result.design_point
    told = json.loads(as_json(members_of(result)))
    assert (told["beta"], told["design_point"]) == (result.beta, result.design_point)
    assert (told["importance"], told["importance_signs"]) == (
        dict(result.importance),
        result.importance.signs,
    )


def test_a_resumed_study_has_the_same_one(tmp_path):
    method = rarely.AdaptiveSplitting(500, keep=0.3)
    solved(INPUTS, margin, method, runs=2, checkpoint=tmp_path)
    resumed = solved(INPUTS, margin, method, runs=4, checkpoint=tmp_path)
    assert resumed.design_point == solved(INPUTS, margin, method, runs=4).design_point


def test_plots_show_names_signs_and_the_point(result):
    matplotlib.use("Agg")
    ax = rarely.plots.importance(result)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["load", "strength"]
    assert [np.sign(bar.get_center()[0]) for bar in ax.patches] == [1, -1]
    ax = rarely.plots.samples(result, ["load", "strength"])
    assert ax.get_xlabel() == "load" and ax.lines[0].get_xydata()[0] == pytest.approx(POINT, rel=1e-3)
    pyplot.close("all")


@pytest.mark.slow
def test_names_stay_text():
    names = ["<script>$\\frac$", "two\nlines " + "long " * 40]
    result = solved(dict(zip(names, INPUTS.values(), strict=True)), lambda x: x[0] - x[1], paths=20)
    for html in page(result), result._repr_html_():
        assert "<script>" not in html and "&lt;script&gt;" in html and "design point" in html
    assert "two\\nlines" in str(result)
