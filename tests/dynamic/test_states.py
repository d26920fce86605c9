"""Every kind of state gives the same answer, and no particle sees what is done to another."""

import dataclasses
import functools
import warnings
from typing import NamedTuple

import numpy as np
import pytest
from dynamic.cases import (
    TOO_FEW_FOR_LANES,
    chain,
    every_mode,
    gaussian_walk,
    modes,
    quietly,
    same_bits,
    splitters,
)
from scipy import stats
from statistics_help import assert_right
from tiers import validation

import rarely
from rarely import AdaptiveSplitting, Endpoint, Genealogical, Hitting, Markov, MonteCarlo

STRENGTH = 1.0
WEIGHTS = np.ones(2)


class Place(NamedTuple):
    height: float
    steps: int


@dataclasses.dataclass
class Walker:
    history: list


def rise(z):
    """In eighths, which every dtype below adds up exactly."""
    return np.floor(4 * z) / 8


def lifted(x, z):
    """Arrays are changed in place; a batch has its particles first."""
    x.T[0] += rise(z)
    return x


KINDS = {
    "float32": (np.float32(1), lambda x, t, z: x + rise(z), lambda x: x),
    "complex": (1 + 2j, lambda x, t, z: x + rise(z) + 1j, lambda x: x.real),
    "tuple": ((1.0, 0, True), lambda x, t, z: (x[0] + rise(z), x[1] + 1, z > 0), lambda x: x[0]),
    "named": (Place(1.0, 0), lambda x, t, z: Place(x.height + rise(z), x.steps + 1), lambda x: x.height),
    "vector": (np.ones(3), lambda x, t, z: lifted(x, z), lambda x: x.T[0]),
    "matrix": (np.ones((2, 3), np.float32), lambda x, t, z: lifted(x, z), lambda x: x.T[0][1]),
    "fortran": (np.ones((3, 2), complex).T, lambda x, t, z: lifted(x, z), lambda x: x.T[0][1].real),
}


def climbs(start, move, score, mode):
    event = Hitting(chain(move, start, mode), score, above=3.0, before=0.0)
    return [quietly(event, method, runs=1, paths=2) for method in splitters(40, [1.5, 2.0], 2)]


@functools.cache
def plain_climbs(mode):
    return climbs(1.0, lambda x, t, z: x + rise(z), lambda x: x, mode)


@every_mode
@pytest.mark.parametrize("kind", KINDS)
def test_a_state_of_any_kind_gives_the_same_bits(mode, kind):
    start, move, score = KINDS[kind]
    untouched = np.copy(start)
    for result, expected in zip(climbs(start, move, score, mode), plain_climbs(mode), strict=True):
        assert result.mode == mode
        assert result.probability > 0
        assert same_bits(result, expected)
        for path in result.paths:
            assert [score(state) for state in path.states] == path.scores.tolist()
    assert np.array_equal(start, untouched)


@every_mode
def test_an_array_of_small_integers(mode):
    def move(x, t, z):
        x.T[1] = x.T[1] + np.floor(4 * z)
        return x

    results = climbs(np.array([0, 8], np.int16), move, lambda x: x.T[1] / 8, mode)
    assert all(map(same_bits, results, plain_climbs(mode)))
    assert results[0].paths[0].states.dtype == np.int16


@pytest.mark.parametrize("wrap", [lambda items: items, Walker, lambda items: {"history": items}])
def test_any_object_in_python_mode(wrap):
    def history(x):
        return x if isinstance(x, list) else x["history"] if isinstance(x, dict) else x.history

    def move(x, t, z):
        history(x).append(history(x)[-1] + rise(z))
        return x

    start = wrap([1.0])
    results = climbs(start, move, lambda x: history(x)[-1], "python")
    copying = climbs([1.0], lambda x, t, z: [*x, x[-1] + rise(z)], lambda x: x[-1], "python")
    assert all(map(same_bits, results, copying))
    assert history(start) == [1.0]
    for path in results[1].paths:
        assert history(path.states[-1]) == path.scores.tolist()


@modes(compiled=validation)
def test_an_integer_start_may_lead_to_floats(mode):
    def ends(start, move, score):
        event = Endpoint(chain(move, start, mode), score, above=2.0, time=4)
        return quietly(event, Genealogical(200, alpha=0.5), runs=1, paths=1)

    for whole, real, move, score in [
        (0, 0.0, lambda x, t, z: x + z, None),
        ((0, 0), (0.0, 0.0), lambda x, t, z: (x[1], x[0] + z), lambda x: x[0] + x[1]),
        (np.zeros(2, int), np.zeros(2), lambda x, t, z: (x.T + z).T, lambda x: x.T[0]),
    ]:
        first, second = ends(whole, move, score), ends(real, move, score)
        assert same_bits(first, second)
        assert np.array_equal(first.paths[0].states, second.paths[0].states)


@every_mode
def test_floats_written_into_an_integer_start(mode):
    def add(x, t, z):
        x += z
        return x

    def store(x, t, z):
        x.T[0] = x.T[0] + z
        return x

    def ends(move, start, score):
        return quietly(Endpoint(chain(move, start, mode), score, above=0.5, time=4), MonteCarlo(200), runs=1)

    whole, score = (0, None) if mode == "vectorized" else (np.zeros(2, int), lambda x: x[0])
    assert same_bits(ends(add, whole, score), ends(add, 1.0 * whole, score))
    assert "stores fractions" in ends(store, np.zeros(2, int), lambda x: x.T[0]).warnings[0]


@every_mode
def test_a_score_a_guide_or_a_predicate_may_edit_its_argument(mode):
    def vandal(x):
        value = x.T[0] + 0.0
        x += 100.0
        return value

    def results(read):
        model = chain(lambda x, t, z: lifted(x, z), np.ones(2), mode)
        event = Hitting(model, read, above=3.0, before=lambda x: read(x) <= 0, guide=lambda x, t: read(x))
        return quietly(event, AdaptiveSplitting(50), runs=2)

    assert same_bits(results(vandal), results(lambda x: x.T[0]))


def test_a_step_may_return_one_array_again_and_again():
    buffer = np.empty(1)

    def move(x, t, z):
        buffer[:] = x + rise(z)
        return buffer

    assert all(map(same_bits, climbs(np.ones(1), move, lambda x: x[0], "python"), plain_climbs("python")))


@every_mode
def test_a_random_start(mode):
    walk = gaussian_walk(mode, start=lambda rng: 2 * rng.standard_normal())
    result = quietly(Endpoint(walk, above=3.0, time=5), Genealogical(TOO_FEW_FOR_LANES, alpha=0.3), runs=5)
    assert_right(result, stats.norm.sf(1.0))


@every_mode
def test_clocks_in_floats(mode):
    counter = chain(lambda x, t, z: x + 1, 0, mode, dt=0.1)
    assert quietly(Endpoint(counter, above=3, time=0.3), MonteCarlo(1), runs=1).calls == 3
    for within, steps in (0.7, 7), (0.75, 7), (0.0, 0):
        assert quietly(Hitting(counter, above=99, within=within), MonteCarlo(1), runs=1).calls == steps
    assert quietly(Hitting(counter, above=7, within=0.7), MonteCarlo(1), runs=1).probability == 1


@every_mode
def test_a_step_gets_the_time_of_its_argument(mode):
    event = Endpoint(chain(lambda x, t, z: t, -1.0, mode, dt=0.5), above=0.0, time=2)
    (path,) = quietly(event, MonteCarlo(1), runs=1, paths=1).paths
    assert path.times.tolist() == [0, 0.5, 1, 1.5, 2]
    assert path.states.tolist() == [-1, 0, 0.5, 1, 1.5]


def pull():
    return STRENGTH * WEIGHTS[0]


@every_mode
def test_a_changed_global_is_seen(mode, monkeypatch):
    event = Endpoint(chain(lambda x, t, z: x + pull(), 0.0, mode), above=0.0, time=1)

    def end():
        return quietly(event, MonteCarlo(1), runs=1, paths=1).paths[0].states[-1]

    monkeypatch.setitem(globals(), "WEIGHTS", np.ones(2))
    assert end() == 1
    monkeypatch.setitem(globals(), "STRENGTH", 2.0)
    assert end() == 2
    WEIGHTS[0] = 3.0
    assert end() == 6


def test_auto_compiles_what_it_can_in_silence():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        event = Endpoint(Markov(lambda x, t, rng: x + rng.normal(), 0.0), above=0.0, time=1)
        assert rarely.estimate(event, MonteCarlo(100), runs=1).mode == "compiled"


def test_auto_names_the_line_that_stopped_the_compiler():
    def step(x, t, rng):
        x += rng.standard_normal()
        return Walker([x]).history[0]

    place = f"line {step.__code__.co_firstlineno + 2} of .*test_states.py, in step"
    with pytest.warns(rarely.SlowModeNotice, match=place) as notices:
        result = quietly(Endpoint(Markov(step, 0.0), above=0.0, time=1), MonteCarlo(100), runs=3)
    assert (result.mode, len(notices)) == ("python", 1)
    with pytest.raises(rarely.ModelError, match=place):
        quietly(Endpoint(Markov(step, 0.0, mode="compiled"), above=0.0, time=1), MonteCarlo(100))
