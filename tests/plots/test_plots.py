"""The plots draw the result's own numbers, for every sort of result."""

import dataclasses
import io
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from sample_results import ENDPOINT, NAMES, sample
from scipy import stats

import rarely
from rarely import plots
from rarely.results.records import law_of

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def ax():
    yield Figure().add_subplot()
    pyplot.close("all")


def line(ax, label):
    return next(one for one in ax.lines if one.get_label() == label).get_data()


def exact_tail(threshold):
    return stats.norm.sf(threshold, scale=10**0.5)


def static(score, **threshold):
    event = rarely.Static(1, score, mode="vectorized", **threshold)
    return rarely.estimate(event, rarely.AdaptiveSplitting(2000, 0.5), runs=1, seed=1, paths=30)


@pytest.mark.parametrize("name", NAMES)
def test_the_overview_of_every_sort(name):
    result = sample(name)
    figure = result.plot()
    figure.savefig(io.BytesIO(), dpi=30)
    pyplot.close(figure)
    assert result.event in figure.get_suptitle()
    assert ("NOT RELIABLE" in figure.get_supxlabel()) != result.reliable
    titles = {ax.get_title("left") for ax in figure.axes}
    assert ("Which inputs matter" in titles) == (name in ("static", "deep"))
    assert ("Tail" in titles) == (name not in ("certain", "no-runs", "no-method"))


@pytest.mark.parametrize("name", sorted(set(plots.__all__) - {"curve", "overview"}))
def test_each_plot_takes_axes_and_returns_them(name, ax):
    draw, result = getattr(plots, name), sample("static" if name in ("samples", "importance") else "hitting")
    assert draw(result, ax=ax) is ax and ax.has_data() and not pyplot.get_fignums()
    assert draw(result).figure is pyplot.gcf()
    with pytest.raises(TypeError, match="takes a result"):
        draw(result.probability)


def test_a_tail_with_its_band_beside_a_reference(ax):
    curve = sample("endpoint").tail([12.0, 8.0, 10.0])
    assert curve.plot(ax, reference=exact_tail) is ax and ax.get_yscale() == "log"
    np.testing.assert_allclose(line(ax, "estimate"), [[8, 10, 12], curve.values[[1, 2, 0]]])
    np.testing.assert_allclose(line(ax, "reference")[1], exact_tail([8, 10, 12]))
    band = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(band, np.sort([*curve.low, *curve.high]))
    with pytest.raises(ValueError, match="3 values"):
        curve.plot(ax, reference=[1.0, 2.0])


def test_a_combination_is_drawn_over_all_its_range(ax):
    plain = rarely.estimate(
        rarely.Endpoint(ENDPOINT.model, above=0.0, time=10), rarely.MonteCarlo(5000), runs=1, seed=2
    )
    at, values = plots.tail(rarely.combine([plain, sample("endpoint")]), ax=ax).lines[0].get_data()
    assert at[0] < -5 and at[-1] > 15 and abs(np.log(values / exact_tail(at))).max() < 1


def test_values_too_small_for_a_float(ax):
    result = sample("deep")
    plots.tail(result, [39.9, 40.0], ax=ax).figure.draw_without_rendering()
    assert result.probability == 0 and ax.lines[0].get_ydata()[-1] == pytest.approx(result.log10)
    assert np.isfinite(ax.collections[0].get_paths()[0].vertices).all()
    assert ax.yaxis.get_major_formatter()(-349.0) == "$10^{-349}$"


def test_sentinels_and_long_tails_do_not_set_the_range(ax):
    at = law_of(static(lambda x: np.where(x[:, 0] > 1, x[:, 0], -1e100), above=3.0)).default_thresholds()
    assert 1 <= at[0] < 1.1 and at[-1] >= 3
    assert plots.tail(static(lambda x: np.exp(4 * x[:, 0]), above=1e6), ax=ax).get_xscale() == "log"


def test_whole_scores_get_whole_bins():
    law = law_of(static(lambda x: np.floor(2 * x[:, 0]), above=7))
    assert set(np.diff(law.default_edges())) == set(np.diff(law.default_thresholds())) == {1.0}


def test_the_mean_path_is_the_weighted_mean(ax):
    result = sample("endpoint")
    times, mean = line(plots.paths(result, lambda path: -path.states, most=3, ax=ax), "mean")
    assert len(ax.lines) == 3 + 1 and times.tolist() == list(range(11))
    np.testing.assert_allclose(mean, -result.expect(lambda path: path.states).value)


def test_the_tree_has_a_branch_for_each_ancestor(ax):
    result, levels = sample("hitting"), [2.0, 5.0, 8.0, 10.0]
    ends = np.array(plots.tree(result, levels, ax=ax).collections[0].get_segments()).reshape(-1, 2)
    drawn = [len(set(ends[ends[:, 0] == level, 1])) for level in levels]
    assert drawn == [len(set(column)) for column in result.ancestry(levels).T]


def test_convergence_ends_at_the_result(ax):
    result = sample("endpoint")
    calls, means = plots.convergence(result, reference=exact_tail(12), ax=ax).lines[0].get_data()
    np.testing.assert_allclose(means, np.cumsum(result.runs) / np.arange(1, 25))
    assert calls[-1] == result.calls


def test_the_inputs_that_matter_are_chosen_and_their_names_stay_text(ax):
    result, names = sample("static"), [r"$\bad{ <a> $", "idle", "load"]
    plots.samples(result, names=names, ax=ax)
    assert ax.get_ylabel() == "load" and (ax.collections[0].get_offsets() @ [0.8, 0.6] >= 4).all()
    bars = plots.importance(result, names=names, ax=ax.figure.add_subplot()).patches
    np.testing.assert_allclose([bar.get_width() for bar in bars], 100 * result.importance[[0, 2, 1]])
    plots.tail(result, label=names[0], ax=ax.figure.add_subplot())
    ax.figure.draw_without_rendering()
    dataclasses.replace(
        sample("no-runs"), event=names[0], warnings=(names[0],)
    ).plot().draw_without_rendering()


@pytest.mark.parametrize(
    ("draw", "name", "cause"),
    [
        (plots.paths, "deep", "pass paths="),
        (plots.tree, "zero", "never reached"),
        (plots.convergence, "zero", "never reached"),
        (plots.levels, "zero", "no levels"),
        (plots.tail, "no-runs", "no curve"),
        (plots.importance, "hitting", "only a Static event"),
    ],
)
def test_a_plot_that_cannot_be_drawn_says_why(draw, name, cause):
    with pytest.raises(ValueError, match=cause):
        draw(sample(name))
    assert not pyplot.get_fignums()


def test_matplotlib_and_hdf5_wait_until_they_are_needed():
    code = (
        "import rarely.plots, sys; rarely.Estimate(1.0, 0.1)._repr_html_();"
        "event = rarely.Static(1, lambda x: x[:, 0], above=1.0, mode='vectorized');"
        "rarely.estimate(event, rarely.MonteCarlo(100), runs=1, seed=1).tail(0.0);"
        "sys.exit(' '.join({'matplotlib', 'h5py'} & set(sys.modules)) or None)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
