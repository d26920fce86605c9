"""A pilot that a budget held back tunes again once the budget is raised."""

import numpy as np
import pytest
from cluster.simulators import climb, ruin, walk
from scipy import stats
from statistics_help import assert_close, assert_right

import rarely

WALK = walk(climb, top=16, mode="vectorized")
QUEUE = rarely.Markov(lambda x, t, rng: np.maximum(climb(x, t, rng), 0.0), 0.0, mode="vectorized")
SUM = rarely.Static(4, lambda x: x.sum(axis=1), above=9, mode="vectorized")


@pytest.mark.parametrize(
    ("event", "budget", "exact"),
    [
        (WALK, 3000, ruin(16)),
        pytest.param(SUM, 3000, stats.norm.sf(4.5), marks=pytest.mark.slow),
        pytest.param(rarely.SteadyState(QUEUE, above=14), 250_000, 2.0**-14, marks=pytest.mark.validation),
    ],
    ids=["dynamic", "static", "steady"],
)
def test_after_too_few_calls(tmp_path, event, budget, exact):
    options = {"rtol": 0.04, "seed": 1, "checkpoint": tmp_path / "study"}
    starved = rarely.estimate(event, max_calls=budget, **options)
    assert rarely.estimate(event, max_calls=budget, **options).runs.tolist() == starved.runs.tolist()
    resumed, fresh = rarely.estimate(event, **options), rarely.estimate(event, rtol=0.04, seed=1)
    assert starved.method is not None and starved.method != resumed.method == fresh.method
    assert resumed.runs.tolist() == fresh.runs.tolist() and 0 < resumed.calls - fresh.calls <= budget
    assert_right(resumed, exact, resolves=0.1)
    assert rarely.estimate(event, **options).calls == resumed.calls


@pytest.fixture
def pilots(monkeypatch):
    """Those that have been made. Each takes 100 calls, and chooses more particles if it has no time limit."""
    made = []

    def choose(pilot):
        made.append(pilot)
        engine = pilot.factory.pilot_engine()
        engine.scores(engine.draw(100))
        return rarely.MonteCarlo(10 if pilot.max_seconds else 2000)

    monkeypatch.setattr("rarely.tuning.choice.choose_static", choose)
    return made


COIN = rarely.Static(1, lambda x: x[:, 0], above=1, mode="vectorized")


@pytest.mark.parametrize(("seconds", "particles"), [(100, 2000), (0.1, 10)], ids=["short", "ample"])
def test_after_too_little_time(tmp_path, pilots, monkeypatch, seconds, particles):
    class Clock:
        def perf_counter(self):
            return seconds * len(pilots)

    monkeypatch.setattr("rarely.estimators.store.time", Clock())
    options = {"seed": 1, "checkpoint": tmp_path / "study"}
    for runs in (1, 2):  # as in the jobs of a queue, the same limit never tunes again
        rarely.estimate(COIN, runs=runs, max_seconds=600, **options)
    assert len(pilots) == 1
    assert rarely.estimate(COIN, rtol=0.2, **options).method == rarely.MonteCarlo(particles)


@pytest.mark.parametrize(("budget", "count"), [(2500, 2), (15_000, 1)], ids=["same method", "nearly done"])
def test_runs_are_kept_where_another_pilot_gains_nothing(tmp_path, pilots, budget, count):
    options = {"runs": 10, "seed": 1, "checkpoint": tmp_path / "study"}
    rarely.estimate(COIN, max_calls=budget, **options)
    resumed = rarely.estimate(COIN, **options)
    assert (len(pilots), resumed.calls) == (count, 20_100)
    assert rarely.estimate(COIN, **options).calls == 20_100


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*moved to")
@pytest.mark.parametrize(
    ("ask", "budget", "exact"),
    [
        (lambda **options: rarely.quantile(SUM, stats.norm.sf(5), **options), 200, 10.0),
        pytest.param(
            lambda **options: rarely.mean_time(QUEUE, above=16, **options),
            400_000,
            3 * (2**17 - 18),
            marks=pytest.mark.validation,
        ),
    ],
    ids=["quantile", "mean time"],
)
def test_the_other_questions(tmp_path, ask, budget, exact):
    options = {"rtol": 0.05, "seed": 1}
    starved = ask(max_calls=budget, checkpoint=tmp_path / "study", **options)
    resumed, fresh = ask(checkpoint=tmp_path / "study", **options), ask(**options)
    assert starved.method is not None and not starved.reliable and resumed.reliable
    assert resumed.method != starved.method and resumed.calls <= 1.5 * fresh.calls + budget
    assert_close(resumed.value, resumed.error, exact, resolves=0.15)
