"""Ties, sentinels, infinities, tiny units and other scores that lead methods to wrong numbers."""

import math

import numpy as np
import pytest
from dynamic.cases import (
    TOO_FEW_FOR_LANES,
    chain,
    climb_or_die,
    every_mode,
    modes,
    quietly,
    ruin,
    ruin_probability,
    sharply,
    splitters,
)
from scipy import stats
from statistics_help import assert_right
from tiers import slow, validation

from rarely import AdaptiveSplitting, Endpoint, Genealogical, Hitting, MonteCarlo

Q = stats.norm.sf
# Plain Python is too slow to be as precise on events as rare.
DEPTH = {"compiled": 4.0, "vectorized": 4.0, "python": 1.5}


def normal_in_steps(mode, unit=1.0):
    """A standard normal at time 16."""
    return chain(lambda x, t, z: x + 0.25 * unit * z, 0.0, mode)


def tilted(alpha):
    return Genealogical(TOO_FEW_FOR_LANES, alpha=alpha)


def switch(mode, inside, low, high, outside):
    """The score `inside * x` from `low` to `high`, and the constant `outside` elsewhere."""
    if mode == "vectorized":
        return lambda x: np.where((low <= x) & (x <= high), inside * x, outside)
    return lambda x: inside * x if low <= x <= high else outside


@every_mode
def test_whole_numbers_tie(mode):
    top = 2 if mode == "python" else 10
    event = Hitting(climb_or_die(math.exp(-1), mode), above=top, before=-1)
    for method in splitters(2000, range(1, top), math.e):
        assert_right(sharply(event, method), math.exp(-top))


@modes(compiled=validation, vectorized=slow, python=validation)
def test_coins_tie(mode):
    tosses, heads = (10, 8) if mode == "python" else (30, 27)
    exact = stats.binom(tosses, 0.5).sf(heads - 1)
    coins = chain(lambda x, t, u: (x[0] + (u < 0.5), x[1] + (u >= 0.5)), (0, 0), mode, "uniform")
    ending = Endpoint(coins, lambda x: x[0], above=heads, time=tosses)
    assert_right(sharply(ending, tilted(math.log(heads / (tosses - heads)))), exact)
    race = Hitting(coins, lambda x: x[0], above=heads, before=lambda x: x[1] > tosses - heads)
    assert_right(sharply(race, AdaptiveSplitting(4000, keep=0.5)), exact)


@modes(compiled=validation, python=validation)
@pytest.mark.parametrize("sentinel", [-1e100, -math.inf])
def test_a_sentinel_score(mode, sentinel):
    depth = min(DEPTH[mode], 3.0)
    event = Endpoint(normal_in_steps(mode), switch(mode, 1.0, 0.5, math.inf, sentinel), above=depth, time=16)
    assert_right(sharply(event, tilted(depth)), Q(depth))
    event = Hitting(ruin(mode), switch(mode, 1.0, 3, math.inf, sentinel), above=4, before=lambda x: x == 0)
    for method in splitters(1000, [3], 2):
        assert_right(sharply(event, method), ruin_probability(4))


@modes(python=slow)
def test_an_infinite_score(mode):
    depth = DEPTH[mode]
    score = switch(mode, 1.0, -math.inf, depth + 0.5, math.inf)
    assert_right(
        sharply(Endpoint(normal_in_steps(mode), score, above=depth, time=16), tilted(depth)), Q(depth)
    )
    event = Hitting(ruin(mode), switch(mode, 1.0, -math.inf, 3, math.inf), above=4, before=0)
    for method in splitters(1000, [2, 3], 2):
        assert_right(sharply(event, method), ruin_probability(4))


@modes(vectorized=slow)
def test_tiny_units_change_nothing(mode):
    def answers(unit):
        walk = chain(lambda x, t, z: x + unit * (0.5 * z - 0.2), unit, mode)
        ending = Endpoint(walk, above=2 * unit, time=8)
        hitting = Hitting(walk, above=3 * unit, before=0.0)
        studies = [(hitting, method) for method in splitters(100, [1.5 * unit, 2 * unit], 2)]
        studies.append((ending, Genealogical(100, alpha=1 / unit)))
        return [quietly(event, method, runs=2).probability for event, method in studies]

    assert min(plain := answers(1.0)) > 0
    assert answers(2.0**-40) == pytest.approx(plain, rel=1e-9)


@modes(compiled=validation, python=validation)
def test_direction(mode):
    depth, model = DEPTH[mode], normal_in_steps(mode)
    assert_right(sharply(Endpoint(model, below=-depth, time=16), tilted(depth)), Q(depth))
    assert_right(quietly(Endpoint(model, above=-depth, time=16), tilted(0.1), runs=1), Q(-depth))
    event = Hitting(ruin(mode), lambda x: -x, below=-4, before=0)
    for method in splitters(1000, [-2, -3], 2):
        assert_right(sharply(event, method), ruin_probability(4))


@modes(compiled=validation, python=validation)
def test_two_ways_to_fail(mode):
    depth = DEPTH[mode] + 0.5
    event = Endpoint(normal_in_steps(mode), abs, above=depth, time=16)
    assert_right(sharply(event, tilted(depth - 1)), 2 * Q(depth))


@modes(compiled=validation, python=validation)
def test_a_thin_band(mode):
    low, width = DEPTH[mode], 0.5 if mode == "python" else 0.1
    event = Endpoint(normal_in_steps(mode), lambda x: np.minimum(x - low, low + width - x), above=0, time=16)
    assert_right(sharply(event, tilted(low)), Q(low) - Q(low + width))


@every_mode
def test_events_that_are_not_rare(mode):
    model = normal_in_steps(mode)
    for method in MonteCarlo(2000), Genealogical(2000, alpha=0.3):
        assert_right(sharply(Endpoint(model, above=0, time=16), method), 0.5)
        assert_right(sharply(Endpoint(model, below=100, time=16), method), 1.0)


@every_mode
def test_a_start_inside_the_target_or_the_failure(mode):
    for method in MonteCarlo(200), *splitters(200, [], 2):
        result = sharply(Hitting(ruin(mode), above=1, before=0), method)
        assert result.probability == pytest.approx(1)
        assert (result.calls, result.interval()[1], result.duration.value) == (0, pytest.approx(1), 0)
        result = quietly(Hitting(ruin(mode), above=3, before=1), method, runs=2)
        assert (result.probability, result.calls) == (0, 0)
