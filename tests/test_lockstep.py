"""The lockstep loop gives the laws, errors and traces of the plain one, and really is vectorised."""

import math
import re

import numba
import numpy as np
import pytest
from scipy import stats
from statistics_help import assert_right

import rarely
from rarely.backends.measure import ChangeOfMeasure
from rarely.backends.numba import lockstep
from rarely.events import lower
from rarely.factory import EngineFactory

pytestmark = pytest.mark.slow

MANY = 20_000


def walk(x, t, rng):
    return x - 0.05 + 0.3 * rng.standard_normal()


def pair(x, t, rng):
    return 0.8 * x[0] + rng.normal(0.0, 0.5), x[1] + (rng.random() < 0.3)


def greedy(x, t, rng):
    """Draws more, away from the start, than its buffer holds."""
    x += rng.standard_normal()
    while x > 2.0:
        x -= rng.exponential() + abs(rng.standard_normal())
    return x


def swing(x, t, rng):
    """An array, and each function that has a vector form."""
    pull = np.array([np.sin(x[1]), np.cos(x[0]), np.tanh(x[2])]) * np.exp(-np.linalg.norm(x))
    return 0.9 * np.roll(x, 1) + pull + np.log(2 + abs(x[0]) ** 1.3) * 0.2 * rng.standard_normal(3)


def repairs(down):
    """Twenty moves, and an index that is known only at run time."""
    served = np.zeros(10)
    if down.any():
        served[np.argmax(down > 0)] = 1.0
    return np.concatenate((0.03 * (3 - down), served))


def factory_for(event, seed):
    return EngineFactory(lower(event), seed)


EVENTS = {
    "walk": rarely.Hitting(rarely.Markov(walk, 1.0), above=2.0, before=0.0, within=25),
    "tuple": rarely.Hitting(
        rarely.Markov(pair, (0.0, 0)),
        lambda x: x[0],
        above=1.5,
        before=lambda x: x[1] > 5,
        guide=lambda x, t: x[0] - t,
    ),
    "past its buffer": rarely.Endpoint(rarely.Markov(greedy, -9.0), above=0.0, time=40),
    "diffusion": rarely.Hitting(rarely.Diffusion(lambda x, t: -x, 1.0, 0.5, dt=0.1), above=1.5, before=0.0),
    "jump": rarely.Hitting(rarely.Jump(lambda n: (1.0, 0.3 * n), [1, -1], 2), above=6, before=0, within=4.0),
    "jump on a grid": rarely.Hitting(
        rarely.Jump(lambda x: (1.0, 3.0 * x), [0.1, -0.1], 0.2), above=0.6, before=0.0, within=4.0
    ),
    "array": rarely.Hitting(rarely.Markov(swing, np.zeros(3)), lambda x: x.sum(), above=3.0, within=40),
    "many moves": rarely.Hitting(
        rarely.Jump(repairs, np.vstack([np.eye(10, dtype=int), -np.eye(10, dtype=int)]), np.zeros(10, int)),
        lambda down: down.max(),
        above=3,
        within=20.0,
    ),
    "narrow fields": rarely.Endpoint(
        rarely.Markov(lambda x, t, rng: (np.float32(x[0] + rng.normal()), not x[1]), (np.float32(0), True)),
        lambda x: x[0] + x[1],
        above=9,
        time=9,
    ),
    "steady": rarely.SteadyState(rarely.Markov(walk, 1.0), above=0.5),
}


def moved(event, seed=1, **options):
    engine = factory_for(event, seed).engine(0, 0, **options)
    return engine, engine.advance(engine.start(MANY), low=-30.0, steps=60)


@pytest.mark.parametrize("name", EVENTS)
def test_it_has_the_law_of_the_plain_loop(name, monkeypatch):
    engine, lanes = moved(EVENTS[name])
    assert engine.backend.lockstep is not None
    monkeypatch.setattr(lockstep, "WORTH_COMPILING", math.inf)
    _, plain = moved(EVENTS[name], seed=2)
    for ours, theirs in zip(lanes.table, plain.table, strict=True):
        assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > 1e-4


@pytest.mark.parametrize("name", ["walk", "jump"])
def test_threads_and_traces_leave_the_bits_alone(name):
    engine, alone = moved(EVENTS[name])
    threaded_engine, threaded = moved(EVENTS[name], threads=2)
    tracing, traced = moved(EVENTS[name], paths=1)
    np.testing.assert_array_equal(alone.table, threaded.table)
    np.testing.assert_array_equal(alone.table, traced.table)
    assert engine.calls == threaded_engine.calls == tracing.calls
    hits = traced.take(np.flatnonzero(traced.hit)[:50])
    for (line, _), score in zip(tracing.lines(hits), hits.score, strict=True):
        assert line.clock[0] == 0 and line.score[-1] == score == line.states[-1]
        assert (np.diff(line.clock) > 0).all() and (abs(np.diff(line.score)) < 2).all()


@pytest.mark.parametrize("name", ["tuple", "past its buffer", "diffusion", "jump"])
def test_antithetic_particles_each_keep_their_own_law(name):
    _, alone = moved(EVENTS[name], seed=2)
    engine = factory_for(EVENTS[name], 1).engine(0, 0)
    antithetic = engine.advance(engine.start(MANY), low=-30.0, steps=60, antithetic=True)
    for ours, theirs in zip(antithetic.table, alone.table, strict=True):
        for side in (0, 1):
            assert stats.ks_2samp(ours[side::2], theirs, method="asymp").pvalue > 1e-4


def test_antithetic_particles_move_oppositely():
    engine = factory_for(EVENTS["walk"], 1).engine(0, 0)
    states = engine.advance(engine.start(MANY), steps=1, antithetic=True).states
    np.testing.assert_allclose(states[::2] + states[1::2], 2 * 0.95)
    assert len(np.unique(states)) == MANY


@pytest.mark.parametrize(
    ("step", "law"),
    [
        (lambda x, t, rng: x + rng.standard_normal(), stats.norm(0, math.sqrt(2))),
        (lambda x, t, rng: x + rng.exponential(), stats.gamma(2)),
        (lambda x, t, rng: x + rng.normal() ** 2 / 2 + rng.exponential(), stats.gamma(3)),
    ],
)
@pytest.mark.parametrize("antithetic", [False, True])
def test_tempered_steps_are_weighted_back_to_their_own_law(step, law, antithetic):
    engine = factory_for(rarely.Endpoint(rarely.Markov(step, 0.0), above=9, time=2), 1).engine(0, 0)
    hot = engine.advance(engine.start(50 * MANY), measure=ChangeOfMeasure(5.0, 34.0), antithetic=antithetic)
    for chance in (1.0, 0.5, 1e-3, 1e-7):
        terms = (np.exp(hot.log_ratio) * (hot.states >= law.isf(chance))).reshape(-1, 2).mean(axis=1)
        assert abs(terms.mean() - chance) < 4 * stats.sem(terms) < 0.1 * chance


def test_tempering_stops_at_its_limit_and_stays_unbiased():
    event = rarely.Endpoint(rarely.Markov(lambda x, t, rng: rng.standard_normal(), 0.0), above=9, time=1)
    engine = factory_for(event, 1).engine(0, 0)
    assert (
        6.4 < abs(engine.advance(engine.start(MANY), measure=ChangeOfMeasure(30.0, 21.0)).states).max() < 6.5
    )
    for measure in (
        ChangeOfMeasure(3.0, 2.0),
        ChangeOfMeasure(3.0, 5.0, 4.0),
        ChangeOfMeasure(6.0, 40.0, 12.0),
    ):
        hot = engine.advance(engine.start(50 * MANY), measure=measure)
        for chance in (1.0, 0.3, 0.01):
            terms = np.exp(hot.log_ratio) * (abs(hot.states) >= stats.norm.isf(chance / 2))
            assert abs(terms.mean() - chance) < 4 * stats.sem(terms) < 0.05 * chance


def test_particles_in_step_move_as_any_others():
    engines = [factory_for(EVENTS["past its buffer"], 1).engine(0, 0) for _ in range(2)]
    engines[1]._in_step = False
    parents = np.arange(MANY) // 3
    ours, theirs = (one.advance(one.advance(one.start(MANY), until=9.0), parents) for one in engines)
    for name in ("states", "clock", "score", "guide", "log_ratio"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))


@pytest.mark.validation
def test_it_is_unbiased_far_in_the_tail():
    problem = rarely.gallery.get("drifted-brownian")
    assert_right(
        rarely.estimate(problem.event, rarely.FixedEffort(30_000, range(2, 12)), runs=8, seed=1),
        problem.exact,
    )


@pytest.mark.parametrize("name", ["walk", "diffusion", "jump", "jump on a grid", "array", "many moves"])
def test_the_step_is_in_vector_instructions(name):
    kernel = factory_for(EVENTS[name], 1).backend().lockstep
    code = kernel.inspect_llvm(kernel.signatures[0])
    assert re.search(r"fcmp \w+ <([4-9]|\d\d) x double>", code) and re.search(r"fmul <\d+ x double>", code)
    assert not re.search(r"call [^\n]*@(rarely|NRT_MemInfo_alloc|tanh|llvm\.(exp|log|sin|cos|pow)\.)", code)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (
            rarely.Endpoint(
                rarely.Markov(lambda x, t, rng: x + 1 if x < 3 else math.nan, 0.0), above=9, time=6
            ),
            "step failed for the state 3.0 at time 3: .*NaN",
        ),
        (
            rarely.Endpoint(
                rarely.Markov(lambda x, t, rng: x - 1, 1.0), lambda x: math.sqrt(x), above=9, time=6
            ),
            "score failed for the state -1.0 at time 2: .*math domain error, at line",
        ),
        (
            rarely.Hitting(rarely.Jump(lambda n: (2.5 - n,), [1], 0), above=9, before=-1),
            "rates failed for the state 3 .*negative",
        ),
        (
            rarely.Hitting(rarely.Markov(lambda x, t, rng: x, 1.0), above=9, before=0, max_steps=50),
            r"undecided after 50 steps.*state 1.0, time 50",
        ),
        (
            rarely.Endpoint(
                rarely.Markov(lambda x, t, rng: x + 1 + 0 * x[int(x[0]) // 20], np.zeros(2)),
                lambda x: 1 / (60 - x[0]),
                above=9,
                time=70,
            ),
            r"step failed for the state .*40.* at time 40: .*out of bounds",
        ),
        (
            rarely.Endpoint(
                rarely.Markov(lambda x, t, rng: x + 1, 0.0), lambda x: 1 / (60 - x), above=9, time=70
            ),
            r"score failed for the state 60.0 at time 60: .*division by zero",
        ),
    ],
)
def test_a_fault_in_a_lane_is_named(event, message):
    assert factory_for(event, 1).backend().lockstep is not None
    with pytest.raises(rarely.ModelError, match=message):
        rarely.estimate(event, rarely.MonteCarlo(MANY), runs=1, seed=1)


@pytest.mark.filterwarnings("ignore:Code running in object mode")
def test_a_step_that_calls_python_stays_out_of_the_lanes():
    def step(x, t, rng):
        with numba.objmode(root="float64"):
            root = math.sqrt(3 - x)
        return x + 1 + 0 * root

    event = rarely.Endpoint(rarely.Markov(step, 0.0, mode="compiled"), above=9, time=6)
    with pytest.raises(rarely.ModelError, match=r"state 4\.0 at time 4: .*math domain error"):
        rarely.estimate(event, rarely.MonteCarlo(MANY), runs=1, seed=1)
