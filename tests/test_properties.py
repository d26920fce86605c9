"""What must hold of the resamplers, the pooling and the argument checks, whatever comes in."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rarely
from rarely import checks
from rarely.results.pooling import Pool
from rarely.results.sketch import located
from rarely.results.variance import eve_indices
from rarely.smc.engine import BaseEngine
from rarely.smc.observers import Observers
from rarely.smc.resampling import SCHEMES, draw_ancestors, systematic

quick = settings(derandomize=True, max_examples=60, deadline=None, database=None)
weights = (
    st.lists(st.one_of(st.just(0.0), st.floats(1e-30, 1.0)), min_size=1, max_size=40)
    .filter(any)
    .map(np.array)
)
numbers = st.floats(allow_nan=False, allow_infinity=False)
anything = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(max_size=3),
    st.lists(st.floats(), max_size=3),
)


@quick
@given(weights, st.integers(1, 200), st.sampled_from(SCHEMES), st.integers(0, 99))
def test_parents_are_in_order_and_have_weight(weights, count, scheme, seed):
    parents = draw_ancestors(weights, count, scheme, np.random.default_rng(seed))[0]
    assert len(parents) == count and (np.diff(parents) >= 0).all() and (weights[parents] > 0).all()


@quick
@given(weights, st.integers(1, 200), st.floats(0, 1, exclude_max=True))
def test_systematic_copies_are_within_one_of_their_due(weights, count, offset):
    copies = np.bincount(systematic(weights, weights.sum(), count, offset), minlength=len(weights))
    assert (abs(copies - count * weights / weights.sum()) < 1 + 1e-9).all()


@quick
@given(st.lists(numbers, min_size=1, max_size=50), st.lists(st.floats(allow_nan=False), max_size=50))
def test_knots_are_found_as_by_bisection(knots, values):
    knots = np.unique(knots)
    values = np.append(values, knots)
    expected = np.maximum(np.searchsorted(knots, values, side="right") - 1, 0)
    np.testing.assert_array_equal(located(knots, values), expected)


def pooled(runs, shift=0.0):
    """Each run is a list of the log weights of its hits, among 30 particles."""
    pool = Pool(0.0)
    for logs in runs:
        observers = Observers(
            BaseEngine(SimpleNamespace(target=0.0, sign=1.0, guide=None), None, np.random.SeedSequence(0)), 30
        )
        observers.probability.add(np.array(logs) + shift, eve_indices(30)[: len(logs)])
        pool.add(observers.record())
    return pool.precision()


some_runs = st.lists(st.lists(st.floats(-30, -5), max_size=30), min_size=1, max_size=25).filter(any)


@quick
@given(some_runs)
def test_the_estimate_is_the_plain_mean_inside_its_interval(runs):
    precision = pooled(runs)
    assert math.exp(precision.log_value) == pytest.approx(
        np.mean([np.exp(logs).sum() for logs in runs]), rel=1e-9, abs=0
    )
    (low, high), (wider_low, wider_high) = precision.log_interval(0.5), precision.log_interval(0.99)
    assert 0 < precision.variance < math.inf
    assert wider_low <= low < precision.log_value < high <= wider_high <= 0


@quick
@given(some_runs)
def test_pooling_knows_neither_order_nor_scale(runs):
    precision, other = pooled(runs), pooled(runs[::-1], shift=-2000.0)
    assert other.log_value + 2000 == pytest.approx(precision.log_value, abs=1e-9)
    assert other.variance == pytest.approx(precision.variance, rel=1e-6, abs=1e-12)


@quick
@given(anything)
def test_a_count_is_whole_and_positive_or_refused_by_name(value):
    try:
        count = checks.count("particles", value)
    except (TypeError, ValueError) as error:
        assert "particles" in str(error)
    else:
        assert type(count) is int and count == value >= 1 and value is not True


@quick
@given(anything, anything, anything)
def test_a_method_is_refused_or_prints_as_its_own_code(first, second, third):
    for kind, arguments in [
        (rarely.AdaptiveSplitting, (first, second)),
        (rarely.FixedEffort, (10, first)),
        (rarely.FixedSplitting, (10, first, second)),
        (rarely.Genealogical, (10, first, None, None, third)),
    ]:
        try:
            method = kind(*arguments)
        except (TypeError, ValueError):
            continue
        assert eval(repr(method), {kind.__name__: kind}) == method
