"""Scores and inputs that lead other tools to a wrong number, with each method and in each mode."""

import math
from typing import Any, NamedTuple

import numpy as np
import pytest
from dynamic.cases import MODES, quietly
from scipy import stats
from statistics_help import assert_close, assert_mean, assert_right
from tiers import validation

from rarely import (
    AdaptiveSplitting,
    FixedEffort,
    ImportanceSampling,
    LastParticle,
    MonteCarlo,
    Static,
    estimate,
)

Q = stats.norm.sf


def first(x):
    return x.T[0]


def total(x):
    return x.T.sum(axis=0)


def edits_its_argument(x):
    x += 1.0
    return x.T[0] - 1.0


class Case(NamedTuple):
    inputs: Any
    score: Any
    threshold: dict
    exact: float
    levels: tuple
    proposal: Any
    batch_score: Any = None

    def event(self, mode):
        score = self.batch_score if mode == "vectorized" and self.batch_score else self.score
        return Static(self.inputs, score, **self.threshold, mode=mode)

    def methods(self, particles):
        return [
            None,
            AdaptiveSplitting(particles),
            AdaptiveSplitting(particles, keep=0.1),
            FixedEffort(particles, self.levels),
            FixedEffort(particles, self.levels, "redraw"),
            LastParticle(particles),
            ImportanceSampling(particles, self.proposal),
        ]


def branched(cut, under, over):
    """The first input, with either side of the cut replaced unless it is None."""
    low, high = (math.nan if one is None else one for one in (under, over))

    def score(x):
        value = high if x[0] > cut else low
        return x[0] if math.isnan(value) else value

    def batch_score(x):
        values = np.where(x[:, 0] > cut, high, low)
        return np.where(np.isnan(values), x[:, 0], values)

    return Case(1, score, {"above": 4}, Q(4), (1, 2.5, 3.3), [stats.norm(4)], batch_score)


CASES = {
    "ties": Case(
        [stats.expon()], lambda x: np.floor(x.T[0]), {"above": 10}, math.exp(-10), range(2, 10, 2),
        [stats.expon(0, 10)],
    ),
    "coins": Case(
        [stats.bernoulli(0.5)] * 30, total, {"above": 27}, 4.215166e-6, (18, 20, 22, 24, 25, 26),
        [stats.bernoulli(0.9)] * 30,
    ),
    "sentinel": branched(2, -1e100, None),
    "minus infinity": branched(2, -math.inf, None),
    "plus infinity": branched(4.5, None, math.inf),
    "tiny units": Case(
        1, lambda x: 1e-12 * x.T[0], {"above": 4e-12}, Q(4), (1e-12, 2e-12, 3e-12), [stats.norm(4)]
    ),
    "close levels": Case(1, first, {"above": 3}, Q(3), (1, 1.001, 1.002, 2, 3), [stats.norm(3)]),
    "below": Case(1, first, {"below": -4}, Q(4), (-1, -2, -3), [stats.norm(-4)]),
    "two ways": Case(1, lambda x: np.abs(x.T[0]), {"above": 4.5}, 2 * Q(4.5), (2, 3, 4), [stats.norm(0, 4)]),
    "thin band": Case(
        1, lambda x: np.minimum(x.T[0] - 4, 4.1 - x.T[0]), {"above": 0}, Q(4) - Q(4.1), (-3, -2, -1, -0.4),
        [stats.norm(4)],
    ),
    "edited": Case(1, edits_its_argument, {"above": 4}, Q(4), (1, 2, 3), [stats.norm(4)]),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", [validation(name) if name == "coins" else name for name in CASES])
def test_each_method_is_right(name):
    case = CASES[name]
    for method in case.methods(5000):
        result = estimate(case.event("compiled"), method, rtol=0.045, seed=1)
        assert result.reliable
        assert_right(result, case.exact)


@pytest.mark.parametrize("name", CASES)
def test_every_mode_gives_the_same_numbers(name):
    case = CASES[name]
    for method in case.methods(60)[name == "coins" :]:  # tuned, the coins take a million calls
        results = [quietly(case.event(mode), method, runs=2, seed=2) for mode in MODES]
        assert [result.mode for result in results] == MODES
        assert len({(result.log10, result.calls) for result in results}) == 1


@pytest.mark.parametrize("method", [None, MonteCarlo(3000), AdaptiveSplitting(3000), LastParticle(3000)])
@pytest.mark.parametrize("mode", MODES)
def test_events_that_are_not_rare(method, mode):
    assert_right(estimate(Static(1, first, above=0, mode=mode), method, rtol=0.04, seed=3), 0.5)
    sure = estimate(Static(1, first, below=100, mode=mode), method, seed=3)
    assert sure.probability == pytest.approx(1)
    assert 0.9 < sure.interval()[0] < 1
    low, high = estimate(Static(1, first, above=-4, mode=mode), method, seed=3).interval()
    assert low < Q(-4) <= high


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inputs", "threshold", "log10"),
    [(1, 28, math.log10(8.12387e-173)), (1, 40, -349.437), ([stats.expon()], 50, math.log10(1.928750e-22))],
)
@pytest.mark.parametrize("method", [None, AdaptiveSplitting(10_000, keep=0.3), LastParticle(1000)])
def test_far_tails(inputs, threshold, log10, method):
    effort = {"runs": 1} if method else {"rtol": 0.04}
    result = quietly(Static(inputs, first, above=threshold), method, seed=4, **effort)
    error = math.sqrt(math.log1p(result.relative_error**2)) / math.log(10)
    assert_close(result.log10, error, log10, resolves=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        AdaptiveSplitting(6),
        AdaptiveSplitting(6, keep=0.3),
        FixedEffort(6, (1,)),
        LastParticle(6),
    ],
)
def test_six_particles_with_ties_are_unbiased(method):
    result = quietly(Static([stats.expon()], CASES["ties"].score, above=2), method, runs=2500, seed=5)
    assert_mean(result.runs, math.exp(-2))


@pytest.mark.slow
def test_a_tiny_run_has_an_error_bar_or_a_flag():
    event = Static(1, first, above=3)
    for seed in range(300):
        result = quietly(event, AdaptiveSplitting(20, keep=0.1), runs=1, seed=seed)
        assert 0 < result.relative_error < math.inf or (result.probability == 0 and not result.reliable)


def test_a_collapsed_genealogy_is_flagged():
    result = quietly(Static(1, first, above=7), AdaptiveSplitting(30, keep=0.5), runs=1, seed=6)
    assert "genealogy has collapsed" in result.warnings[0]
    assert result.relative_error > 0.3


@pytest.mark.slow
def test_batches_of_one_keep_their_shape():
    shapes = set()

    def score(x):
        shapes.add(x.shape)
        return x.sum(axis=1)

    event = Static(3, score, above=3, mode="vectorized")
    assert_right(
        quietly(event, AdaptiveSplitting(10, keep=0.1), rtol=0.07, seed=7), Q(3 / 3**0.5), resolves=0.15
    )
    assert min(shapes) == (1, 3)


@pytest.mark.parametrize(
    "method", [None, AdaptiveSplitting(500), FixedEffort(500, (2, 3, 4, 5, 5.5)), LastParticle(200)]
)
@pytest.mark.parametrize("mode", MODES)
def test_samples_are_in_the_event(method, mode):
    inputs = [stats.norm(1), stats.norm(-1)]
    result = quietly(Static(inputs, total, above=6, mode=mode), method, runs=2, paths=100, seed=8)
    assert len(result.paths) == 100
    for path in result.paths:
        assert path.times.tolist() == [0]
        assert path.states.shape == (1, 2)
        assert path.scores[0] == total(path.states[0]) >= 6


SHIFT = 0.0


def test_a_changed_global_is_seen(monkeypatch):
    event = Static(1, lambda x: x[0] + SHIFT, above=4)
    assert_right(estimate(event, rtol=0.04, seed=9), Q(4))
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    assert_right(estimate(event, rtol=0.04, seed=9), Q(3))
