"""Models that fail, and events that cannot be estimated: the work stops, and says why."""

import random
import re

import numpy as np
import pytest
from dynamic.cases import (
    TOO_FEW_FOR_LANES,
    chain,
    climb_or_die,
    every_mode,
    gaussian_walk,
    modes,
    quietly,
    ruin,
    same_bits,
    splitters,
)
from scipy import stats
from statistics_help import assert_right
from tiers import slow, validation

from rarely import (
    AdaptiveSplitting,
    Endpoint,
    FixedSplitting,
    Genealogical,
    Hitting,
    Markov,
    ModelError,
    MonteCarlo,
)

TABLE = np.arange(3.0)
PRIVATE = np.random.default_rng()
METHODS = [MonteCarlo(50), *splitters(50, [1.0, 2.0], 2)]

pytestmark = pytest.mark.filterwarnings("ignore:invalid value", "ignore::rarely.SlowModeNotice")


def counter(mode, start=0):
    return chain(lambda x, t, z: x + 1, start, mode, dt=0.5)


def assert_all_methods_raise(event, message):
    for method in METHODS:
        with pytest.raises(ModelError, match=message) as raised:
            quietly(event, method, runs=4, workers=2 if event.model.mode == "compiled" else 1)
    return raised.value


@every_mode
def test_a_state_that_turns_nan(mode):
    for start, move, score in [
        (0.0, lambda x, t, z: x + 1 + 0 * np.sqrt(2 - x), None),
        ((0.0, 0.0), lambda x, t, z: (x[0] + 1, np.sqrt(2 - x[0])), lambda x: x[0]),
        (np.zeros(2), lambda x, t, z: x + 1 + 0 * np.sqrt(2 - x), lambda x: x.T[0]),
    ]:
        event = Hitting(chain(move, start, mode, dt=0.5), score, above=9.0, before=-1.0)
        assert_all_methods_raise(event, r"step failed for the state .*3\..* at time 1.5: .*NaN")


@every_mode
def test_a_score_or_a_guide_that_turns_nan(mode):
    event = Hitting(counter(mode), lambda x: x + 0 * np.sqrt(2 - x), above=9.0, before=-1.0)
    assert_all_methods_raise(event, "score failed for the state 3 at time 1.5: .*NaN")
    event = Endpoint(counter(mode), above=9.0, time=5, guide=lambda x, t: np.sqrt(2 - x))
    with pytest.raises(ModelError, match=r"guide failed for the state 3 at time 1\.5: .*NaN"):
        quietly(event, Genealogical(10, alpha=1.0))


@modes(compiled=validation)
def test_a_guide_need_not_be_defined_where_the_event_is_decided(mode):
    def guide(x, t):
        return np.log(x) + np.sqrt(4.5 - x) + 0 * np.sqrt(5.5 - t)

    for event, method in [
        (Hitting(ruin(mode), above=5, before=0, within=6, guide=guide), AdaptiveSplitting(100)),
        (
            Endpoint(ruin(mode), above=2, time=6, guide=lambda x, t: x / np.sqrt(5.5 - t)),
            Genealogical(100, 0.5),
        ),
    ]:
        assert quietly(event, method, runs=2).probability > 0


@every_mode
def test_an_index_out_of_range(mode):
    event = Hitting(counter(mode), lambda x: TABLE[x], above=9.0, before=-1.0)
    error = assert_all_methods_raise(event, "score.* failed for the state 3 at time 1.5: IndexError")
    assert isinstance(error.__cause__, IndexError)


@pytest.mark.parametrize("mode", ["compiled", "python"])
def test_a_division_by_zero(mode):
    event = Hitting(chain(lambda x, t, z: x + 1 + 0 / (3 - x), 0.0, mode), above=9.0, before=-1.0)
    error = assert_all_methods_raise(event, r"step failed for the state 3\.0 at time 3: ZeroDivisionError")
    assert isinstance(error.__cause__, ZeroDivisionError)


@modes(python=slow)
def test_a_rare_failure_on_another_thread_reaches_the_caller(mode):
    def move(x, t, z):
        if np.any(np.asarray(z > 3.7)):
            raise ValueError("off the chart")
        return x + z

    with pytest.raises(ModelError, match="off the chart"):
        quietly(Endpoint(chain(move, 0.0, mode), above=3.0, time=50), MonteCarlo(100), runs=10**4, workers=2)


@every_mode
def test_a_start_that_fails(mode):
    event = Endpoint(gaussian_walk(mode, lambda rng: TABLE[int(3.3 * rng.random())]), above=1.0, time=1)
    with pytest.raises(ModelError, match="start failed: IndexError"):
        quietly(event, MonteCarlo(1000))


@pytest.mark.parametrize("mode", ["auto", "vectorized", "python"])
def test_functions_that_return_the_wrong_thing(mode):
    for step, score, message in [
        (lambda x, t, rng: None, lambda x: x.T[0], "step.* failed"),
        (lambda x, t, rng: x + 1, lambda x: x, "score.* failed .*must return"),
        (lambda x, t, rng: x + 1, lambda x: None, "score.* failed .*must return"),
    ]:
        with pytest.raises(ModelError, match=message):
            quietly(Endpoint(Markov(step, np.zeros(2), mode=mode), score, above=1, time=2), MonteCarlo(5))


@modes(compiled=validation)
def test_a_flat_score(mode):
    flat = Hitting(gaussian_walk(mode), lambda x: 0 * x, above=1.0, within=3)
    studies = [
        (flat, method) for method in (MonteCarlo(TOO_FEW_FOR_LANES), *splitters(TOO_FEW_FOR_LANES, [0.5], 2))
    ]
    studies += [
        (
            Endpoint(gaussian_walk(mode), lambda x: 0 * x, above=1.0, time=3),
            Genealogical(TOO_FEW_FOR_LANES, 1.0),
        )
    ]
    for event, method in studies:
        result = quietly(event, method, runs=None if type(method) is AdaptiveSplitting else 1)
        assert (result.probability, result.reliable) == (0, False)
        low, high = result.interval()
        assert 0 == low < high < 1e-3 if type(method) is MonteCarlo else (low, high) == (0, 1)
        assert "score never rose" in result.warnings[0]


@modes(compiled=validation, vectorized=slow, python=validation)
def test_a_threshold_out_of_reach(mode):
    uniform = Hitting(chain(lambda x, t, u: u, 0.0, mode, "uniform"), above=2.0, within=1)
    fading = Hitting(climb_or_die(0.1, mode), lambda x: -1 / (x + 2), above=0.0, before=-1.0)
    for event, highest in (uniform, r"(0\.99|1,)"), (fading, r"-0\.0"):
        result = quietly(event, AdaptiveSplitting(200))
        assert (result.probability, result.reliable) == (0, False)
        assert result.interval() == (0, 1)
        assert re.search(f"highest score seen was {highest}", result.warnings[0])


@every_mode
def test_a_path_that_is_never_decided(mode):
    event = Hitting(chain(lambda x, t, z: x, 0.5, mode), above=3.0, before=0.0, max_steps=1000)
    assert_all_methods_raise(event, "undecided after 1,000 steps.*state.* 0.5.*max_steps=")


@every_mode
def test_a_path_that_climbs_for_ever_and_never_arrives(mode):
    event = Hitting(counter(mode), lambda x: -1 / (x + 1), above=3.0, before=-2.0, max_steps=1000)
    assert_all_methods_raise(event, "undecided after 1,000 steps")


@pytest.mark.slow
def test_the_length_of_a_path_has_a_limit_by_default():
    event = Hitting(Markov(lambda x, t, rng: x, 0.5), above=3.0, before=0.0)
    with pytest.raises(ModelError, match="undecided after 100,000,000 steps"):
        quietly(event, AdaptiveSplitting(1000))


@every_mode
def test_an_exploding_population(mode):
    with pytest.raises(ValueError, match=r"population is exploding.* 1,000,000,000 paths"):
        quietly(Hitting(ruin(mode), above=30, before=0), FixedSplitting(100, range(2, 30), 1000))


def walked(step, start=0.0, score=None, mode="auto", seed=1):
    event = Endpoint(Markov(step, start, mode=mode), score, above=3.0, time=4)
    return quietly(event, Genealogical(10_000, alpha=0.6), runs=2, seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "mode"),
    [
        (lambda x, t, rng: x + np.random.standard_normal(), "auto"),
        (lambda x, t, rng: x + random.gauss(0, 1), "auto"),
        (lambda x, t, rng: x + np.random.standard_normal(len(x)), "vectorized"),
    ],
)
def test_the_global_streams_are_seeded_for_each_clone_and_put_back(step, mode):
    np.random.seed(5)
    random.seed(5)
    result = walked(step, mode=mode)
    after = np.random.random(), random.random()
    assert_right(result, stats.norm.sf(1.5))
    assert result.reliable
    assert same_bits(result, walked(step, mode=mode))
    assert after == (np.random.RandomState(5).random(), random.Random(5).random())


def test_a_global_stream_that_a_library_hides_is_seeded_too():
    def step(x, t, rng):
        return x + stats.norm.rvs(size=len(x))

    result = walked(step, mode="vectorized")
    assert_right(result, stats.norm.sf(1.5))
    assert same_bits(result, walked(step, mode="vectorized"))


def test_compiled_mode_refuses_the_global_stream_by_name():
    with pytest.raises(ModelError, match=r"np\.random\.normal"):
        walked(lambda x, t, rng: x + np.random.normal(), mode="compiled")


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState, random.Random])
def test_a_generator_in_the_state_is_seeded_for_each_clone(make):
    def step(x, t, rng):
        return x[0] + (x[1].random() < 0.5), x[1]

    event = Hitting(Markov(step, (0, make(0)), mode="python"), lambda x: x[0], above=2, within=2)
    result = quietly(event, AdaptiveSplitting(60), runs=1, paths=60)
    assert 0.1 < result.probability < 0.5
    assert len({path.states[-1][1].random() for path in result.paths}) == len(result.paths) > 10
    assert same_bits(result, quietly(event, AdaptiveSplitting(60), runs=1))


@pytest.mark.parametrize(
    ("step", "named"),
    [
        (lambda x, t, rng: x + PRIVATE.standard_normal(), "the generator `PRIVATE`"),
        (lambda x, t, rng: x + random.SystemRandom().gauss(0, 1), "other than its rng argument"),
    ],
)
def test_a_generator_that_cannot_be_seeded_is_flagged(step, named):
    result = quietly(Endpoint(Markov(step, 0.0), above=0.0, time=2), MonteCarlo(100), runs=1)
    assert not result.reliable
    assert named in result.warnings[0]
