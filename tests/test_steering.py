"""`SteeredSplitting` is unbiased under settings written by hand, in every mode.

Most events here are far too rare for their runs without steering, so a draw that is left unsteered fails too.
"""

import dataclasses
import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from dynamic.cases import (
    assert_mean_is,
    autoregression,
    gaussian_walk,
    modes,
    queue,
    quietly,
    same_bits,
)
from scipy import special, stats
from statistics_help import assert_close, assert_right
from tiers import quick, slow, validation

import rarely
from rarely import Endpoint, Hitting, Markov, SteadyState, SteeredSplitting
from rarely.backends.draws.slots import MOST_SLOTS, normal_tail
from rarely.backends.numba.backend import CompiledBackend
from rarely.backends.numpy.interpreted import InterpretedBackend
from rarely.io.checkpoints.journal import Journal
from rarely.parallel.backend import Dispatcher

SCORE, TIME = 0, 2  # inputs of the cells
INTEGER, UNIFORM, EXPONENTIAL, NORMAL = map(tuple, np.eye(4, dtype=int).tolist())  # one slot of each kind
FLAT = [1.0] * 32
# A steered step in python mode is slow, and a compiled model takes seconds to build.
shared_model = modes(slow, quick, validation)
own_model = modes(validation, quick, validation)
costly = modes(validation, validation, validation)


def between(low, high):
    """A histogram that is even over this range of z."""
    return [float(low <= edge < high) for edge in np.arange(-8, 8, 0.5)]


def shifted(slots, *shifts):
    """A row of shifts for each cell, and no tails."""
    rows = [np.broadcast_to(shift, sum(slots)) for shift in shifts]
    return slots, [FLAT] * sum(slots), rows, np.zeros_like(rows)


def solved(event, method, runs=20, **options):
    result = quietly(event, method, runs=runs, **options)
    assert result.mode == event.model.mode
    return result


def mixed(mode, normal=0.0, uniform=0.0, exponential=0.0, normals=1):
    """Draws of three kinds, with these coefficients. The modes each compile it once."""

    def one(x, t, rng):
        for _ in range(normals):
            x += normal * rng.standard_normal()
        return x + uniform * (rng.random() < 1e-3) + exponential * rng.exponential(2.0)

    def many(x, t, rng):
        x = x + normal * rng.standard_normal((len(x), normals)).sum(axis=1)
        return x + uniform * (rng.random(len(x)) < 1e-3) + exponential * rng.exponential(2.0, len(x))

    return Markov(many if mode == "vectorized" else one, 0.0, mode=mode)


# For two steps: the threshold, its probability, the slot, a good shift, and the range of z that matters.
KINDS = {
    "normal": (5.0, stats.norm.sf(5 / math.sqrt(2)), 2, 2.5, (0, 5)),
    "uniform": (2.0, 1e-6, 0, -3.2, (-5, -3)),
    "exponential": (16.0, stats.gamma(2, scale=2).sf(16), 1, 1.7, (-1, 4.5)),
}


@shared_model
@pytest.mark.parametrize("how", ["shift", "histogram"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_draw(kind, how, mode):
    threshold, exact, slot, shift, reach = KINDS[kind]
    shifts, shares = np.full((1, 3), 0.1), np.full((1, 3), 0.02)  # the other slots only add noise
    shifts[0, slot], shares[0, slot] = (shift, 0.0) if how == "shift" else (0.5, 0.9)
    method = SteeredSplitting(
        4000, [0.0], steps=2, draws=((0, 1, 1, 1), [between(*reach)] * 3, shifts, shares)
    )
    event = Endpoint(mixed(mode, **{kind: 1.0}), above=threshold, time=2)
    assert_right(solved(event, method), exact)


@costly
@pytest.mark.parametrize(("shift", "share"), [(3.2, 0.0), (0.0, 0.8)])
def test_integers(shift, share, mode):
    def one(x, t, rng):
        return x + (rng.integers(0, 1000) == 999)

    def many(x, t, rng):
        return x + (rng.integers(0, 1000, len(x)) == 999)

    event = Endpoint(Markov(many if mode == "vectorized" else one, 0, mode=mode), above=2, time=2)
    method = SteeredSplitting(4000, [0.0], steps=2, draws=(INTEGER, [between(3, 5.5)], [[shift]], [[share]]))
    assert_right(solved(event, method), 1e-6)


@shared_model
@pytest.mark.parametrize(("normals", "slots"), [(2, 5), (4, 3), validation(MOST_SLOTS + 3, MOST_SLOTS)])
def test_more_or_fewer_draws_than_slots(normals, slots, mode):
    """The last case uses up the buffer into which the steered numbers are put."""
    spread = math.sqrt(2 * normals)
    event = Endpoint(mixed(mode, normal=1.0, normals=normals), above=2.5 * spread, time=2)
    method = SteeredSplitting(4000, [0.0], steps=2, draws=shifted((0, 0, 0, slots), 2.5 / spread))
    assert_right(solved(event, method, runs=2 if normals > 4 else 8), stats.norm.sf(2.5))


@modes(validation, slow, validation)
def test_draws_in_a_branch(mode):
    """A step adds a geometric number of normals. In a batch, those of a few particles keep their law."""

    def one(x, t, rng):
        while rng.random() < 0.1:
            x += rng.standard_normal()
        return x

    def many(x, t, rng):
        x, going = x.copy(), rng.random(len(x)) < 0.1
        x += going * rng.standard_normal(len(x))
        while (going := going & (rng.random(len(x)) < 0.1)).any():
            x[going] += rng.standard_normal(going.sum())
        return x

    counts = np.arange(1, 40)
    exact = stats.nbinom(2, 0.9).pmf(counts) @ stats.norm.sf(2 / np.sqrt(counts))
    event = Endpoint(Markov(many if mode == "vectorized" else one, 0.0, mode=mode), above=2.0, time=2)
    method = SteeredSplitting(10_000, [0.0], steps=2, draws=shifted((0, 2, 0, 2), [-1.0, -0.3, 1.0, 0.5]))
    assert_right(solved(event, method), exact)


def random_start(mode):
    model = gaussian_walk(mode, lambda rng: rng.standard_normal() + 9.0 * (rng.random() < 1e-4))
    exact = np.dot([1 - 1e-4, 1e-4], stats.norm([0, 9], math.sqrt(2)).sf(10))
    return Endpoint(model, above=10.0, time=1), exact


RARE_START = SteeredSplitting(
    2000,
    [-20.0, 0.0],
    [(SCORE, 6.0, -1, -2)],
    draws=shifted(NORMAL, 0.0, 0.7),
    start_draws=((0, 1, 0, 1), [between(-5.5, -3.5), FLAT], [[0.0, 0.7]], [[0.9, 0.0]]),
)


@own_model
def test_a_random_start(mode):
    event, exact = random_start(mode)
    assert_right(solved(event, RARE_START), exact)


@modes(validation, quick, slow)
def test_the_moves_of_a_jump(mode):
    """The last move has no rate, and must not be made however it is favoured."""
    model = rarely.Jump(lambda n: (0.01 + 0 * n, 1.0 + 0 * n, 0.0 * n), [1, -1, 9], 1, mode=mode)
    factors = [[300.0, 1.0, 1e6], [1000.0, 0.5, 1e6]]
    method = SteeredSplitting(500, [-14.0, -5.0], [(SCORE, 2.5, -1, -2)], steps=2, factors=factors)
    assert_right(solved(Hitting(model, above=5, before=0), method, 8), 99 / (100.0**5 - 1))


@own_model
@pytest.mark.parametrize("kind", [Endpoint, Hitting])
def test_the_waits_of_a_jump_with_a_deadline(kind, mode):
    """Two streams of arrivals, of which the rarer counts."""
    model = rarely.Jump(lambda n: (0.1 + 0 * n, 0.4 + 0 * n), [1, 0], 0, mode=mode)
    event = kind(model, above=3, **{"time" if kind is Endpoint else "within": 1.0})
    draws = shifted(EXPONENTIAL, -1.0, 0.0)
    method = SteeredSplitting(
        4000, [-2.0, 0.0], [(SCORE, 2.5, -1, -2)], steps=8, draws=draws, factors=[[30.0, 1.0], [1.0, 1.0]]
    )
    assert_right(solved(event, method), stats.poisson(0.1).sf(2))


@modes(validation, slow, validation)
def test_a_diffusion_is_bridged_between_steered_steps(mode):
    """The bridge draws too, and must keep its law."""
    event = Hitting(rarely.Diffusion(lambda x, t: -1.0, 1.0, 1.0, dt=0.25, mode=mode), above=5.0, before=0.0)
    method = SteeredSplitting(1000, [0.0], steps=1000, draws=shifted((0, 1, 1, 1), [0.5, 0.5, 1.0]))
    assert_right(solved(event, method), math.expm1(2) / math.expm1(10))


def ladder(thresholds):
    """The splits whose cells lie between these scores, in order."""
    last = len(thresholds) - 1
    return [(SCORE, at, -1 - i, i + 1 if i < last else -2 - i) for i, at in enumerate(thresholds)]


@modes(validation, slow, validation)
@pytest.mark.parametrize("steps", [validation(1), 3])
def test_the_steady_state_of_a_chain(steps, mode):
    method = SteeredSplitting(
        10_000,
        [-4.0, -3.0, -1.5, 0.0],
        ladder([0.5, 1.5, 2.3]),
        steps=steps,
        draws=shifted(NORMAL, 0.1, 0.4, 0.4, 0.0),
        cycles=(40, steps, [(SCORE, -100, 0.5)]),
    )
    assert_right(solved(SteadyState(autoregression(mode), above=2.5), method, 8), stats.norm.sf(2.5))


FILLING = {
    "logs": [-6.0, -4.0, -2.0, 0.0],
    "splits": ladder([2.5, 5.5, 8.5]),
    "factors": [[2.0, 1.0], [3.0, 1.0], [3.0, 1.0], [1.0, 1.0]],
}


@costly
@pytest.mark.parametrize("steps", [1, 3])
def test_the_steady_state_of_a_jump(steps, mode):
    method = SteeredSplitting(8000, **FILLING, steps=steps, cycles=(30, steps / 2, [(SCORE, 0, 1)]))
    assert_right(solved(SteadyState(queue(mode), above=9), method, 8), 2.0**-9)


@costly
def test_a_mean_time(mode):
    method = SteeredSplitting(4000, **FILLING, steps=2)
    found = rarely.mean_time(queue(mode), above=12, method=method, rtol=0.045, seed=1, workers=1)
    assert found.reliable and found.method == method
    assert_mean_is(found, 2**13 - 2 - 12)


# Steered less late in the walk, and selected by the score.
UPHILL = SteeredSplitting(
    3000,
    [-5.0, -3.0, 0.0],
    [(TIME, 1.5, -1, 1), (SCORE, 3.0, -2, -3)],
    steps=2,
    efforts=[1.0, 1.0, 0.7],
    draws=shifted(NORMAL, 1.8, 2.2, 1.6),
)


@modes(validation, slow, validation)
def test_the_tail_and_the_paths(mode):
    result = solved(Endpoint(mixed(mode, normal=1.0), above=7.0, time=4), UPHILL, 50, paths=1000)
    tail = result.tail([7.0, 7.3, 7.6])
    for at, value, error in zip(tail.at, tail.values, tail.relative_error, strict=True):
        assert_close(value, value * error, stats.norm.sf(at / 2))
    end = stats.truncnorm(3.5, math.inf, scale=2).mean()
    assert_mean_is(result.expect(lambda path: path.states[1:]), end * np.arange(1, 5) / 4)


@modes(slow, quick, slow)
def test_threads_give_the_same_bits(mode):
    event = Endpoint(mixed(mode, normal=1.0), above=7.0, time=4)
    method = dataclasses.replace(UPHILL, particles=300)
    with ThreadPoolExecutor(3) as threads:
        assert same_bits(solved(event, method, 2, workers=None, executor=threads), solved(event, method, 2))


@modes(validation, slow, validation)
def test_workers_give_the_same_bits(mode):
    event, _ = random_start(mode)
    assert same_bits(solved(event, RARE_START, 1, workers=2), solved(event, RARE_START, 1))


@modes(validation, quick, quick)
def test_a_run_resumes_from_the_journal_with_its_steered_start(mode, tmp_path, monkeypatch):
    event = dataclasses.replace(random_start(mode)[0], above=7.0, time=4)
    method = dataclasses.replace(UPHILL, particles=100, start_draws=shifted(NORMAL, 1.0))
    whole = solved(event, method, 1)
    # The journal would not trouble with a model this cheap.
    monkeypatch.setattr(Journal, "wants", lambda *_: True)
    monkeypatch.setattr(Dispatcher, "record_cost", lambda *_: None)
    assert not len(solved(event, method, 1, max_calls=250, checkpoint=tmp_path / "study").runs)
    for backend in InterpretedBackend, CompiledBackend:
        monkeypatch.setattr(backend, "steered_start", unsteered_only(backend.steered_start))
    assert same_bits(solved(event, method, 1, checkpoint=tmp_path / "study"), whole)


def unsteered_only(steered_start):
    """The audit of a compiled model starts particles this way too."""

    def checked(backend, count, key, steering):
        assert not any(steering.slots), "the start was not read from the journal"
        return steered_start(backend, count, key, steering)

    return checked


def test_every_setting_is_printed_and_saved(tmp_path):
    """At the size that the pilot gives, far over the 64 kB of a plain HDF5 attribute."""
    rng, cells = np.random.default_rng(1), 300
    draws = (1, 2, 1, 4), rng.random((8, 32)), rng.normal(size=(cells, 8)), rng.random((cells, 8))
    method = SteeredSplitting(
        10, -rng.random(cells), ladder(range(cells - 1)), steps=2, efforts=rng.random(cells), draws=draws,
        start_draws=RARE_START.start_draws, factors=rng.random((cells, 2)), even_share=0.2,
        cycles=(3, 1.5, [(SCORE, 0, 1)]),
    )  # fmt: skip
    assert len(repr(method)) > 100_000 and eval(repr(method), vars(rarely)) == method
    result = solved(Endpoint(mixed("vectorized", normal=1.0), above=7.0, time=4), UPHILL, 1)
    dataclasses.replace(result, method=method).save(tmp_path / "result.nc")
    assert rarely.load(tmp_path / "result.nc").method == method


TWO_CELLS = {"logs": [0.0, 0.0], "splits": [(SCORE, 0.0, -1, -2)]}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"logs": []}, "at least one"),
        ({"logs": [math.nan]}, "logs"),
        ({"logs": [0.0, 0.0]}, "splits must"),
        (TWO_CELLS | {"splits": [(SCORE, 0.0, 0, -1)]}, "two later splits or cells"),
        (TWO_CELLS | {"splits": [(SCORE, 0.0, -1, -3)]}, "two later splits or cells"),
        (TWO_CELLS | {"splits": [(0.5, 0.0, -1, -2)]}, "must name an input"),
        ({"steps": 0}, "steps"),
        ({"efforts": [1.0, 1.0]}, "efforts must have an entry for each"),
        ({"efforts": [0.0]}, "efforts"),
        ({"draws": (NORMAL, [FLAT])}, "slots .* histograms, shifts and tail_shares"),
        ({"draws": shifted((0, 0, 0, MOST_SLOTS + 1), 0.0)}, f"at most {MOST_SLOTS} slots"),
        ({"draws": (NORMAL, [[1.0]], [[0.0]], [[0.0]])}, "histograms of draws must each have 32"),
        ({"draws": (NORMAL, [[0.0] * 32], [[0.0]], [[0.0]])}, "must hold some weight"),
        ({"draws": (NORMAL, [FLAT], [[0.0]], [[1.0]])}, "tail_shares .* under 1"),
        (TWO_CELLS | {"draws": shifted(NORMAL, 0.0)}, "shifts of draws must have 2 rows"),
        ({"start_draws": shifted(NORMAL, 0.0, 0.0)}, "shifts of start_draws must have 1 row"),
        ({"factors": [[1.0, 0.0]]}, "factors must be positive"),
        ({"even_share": 0.0}, "even_share"),
        ({"cycles": (1, 1, [(SCORE, 1, 0)])}, "usual must list"),
        ({"cycles": (0, 1, [(SCORE, 0, 1)])}, "burn_in"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        SteeredSplitting(10, **{"logs": [0.0]} | settings)


@pytest.mark.parametrize(
    ("event", "settings", "message"),
    [
        (SteadyState(queue("vectorized"), above=3), {}, "needs cycles="),
        (Hitting(queue("vectorized", 1), above=3, before=0), {"cycles": (1, 1, [(0, 0, 1)])}, "for no other"),
        (Hitting(queue("vectorized", 1), above=3, before=0), {"factors": [[1.0]]}, "the model has 2 moves"),
        (Endpoint(gaussian_walk("vectorized"), above=3, time=1), {"factors": [[1.0]]}, "has 0 moves"),
        (rarely.Static(1, lambda x: x[:, 0], above=3, mode="vectorized"), {}, "not for Static"),
    ],
)
def test_settings_that_do_not_fit_the_event_are_refused(event, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rarely.estimate(event, SteeredSplitting(10, [0.0], **settings), runs=1)


WITHOUT_JIT = """
from test_steering import *

for mode in "python", "vectorized":
    event = Endpoint(gaussian_walk(mode, lambda rng: rng.standard_normal()), above=1.0, time=1)
    method = SteeredSplitting(2000, [0.0], draws=shifted(NORMAL, 0.5), start_draws=shifted(NORMAL, 0.5))
    assert_right(solved(event, method, 4), stats.norm.sf(1 / math.sqrt(2)))
    assert_right(solved(event, rarely.MonteCarlo(2000), 4), stats.norm.sf(1 / math.sqrt(2)))
    method = SteeredSplitting(1000, [0.0], steps=100, factors=[[4.0, 1.0]])
    assert_right(solved(Hitting(queue(mode, 1), above=5, before=0), method, 4), 1 / 31)
"""


@pytest.mark.slow
def test_answers_stay_right_where_numba_is_switched_off():
    """Draws then keep their law, and only the moves of a Jump are steered."""
    path = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": path}
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_JIT], env=environment, capture_output=True, text=True
    )
    assert not done.returncode, done.stderr


def test_the_tail_of_a_normal_is_accurate_however_far_out():
    z = np.linspace(-30, 30, 6001)
    tails = numba.vectorize(lambda z: normal_tail(z))(z)
    np.testing.assert_allclose(tails, special.ndtr(-abs(z)), rtol=1e-12)
