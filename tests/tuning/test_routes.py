"""The pilot meets the routes that selection among the model's own moves would miss, and names them."""

import math

import numpy as np
import pytest
from scipy import stats
from statistics_help import assert_close, assert_right
from tiers import slow, validation

import rarely
from rarely.backends.draws.discrete import _inverted
from rarely.backends.particles import Particles
from rarely.methods.cells import GUIDE, INDEX, OWN_INPUTS, Tree, inputs_of
from rarely.models import states
from rarely.tuning.steering.chain import AbsorbingChain
from rarely.tuning.steering.exploring import _novelty
from rarely.tuning.steering.partition import Binned, grow
from rarely.tuning.steering.routes import channels, starves_a_route
from rarely.tuning.steering.sample import Reactive
from validation.field_problems import PROBLEMS

CHANCE = 1e-6
BRANCHES = {
    "low uniform": lambda rng, n: rng.random(n) < CHANCE,
    "high uniform": lambda rng, n: rng.random(n) > 1 - CHANCE,
    "normal": lambda rng, n: rng.standard_normal(n) < stats.norm.ppf(CHANCE),
    "integers": lambda rng, n: rng.integers(0, 10**6, n) == 0,
    "binomial": lambda rng, n: rng.binomial(1, CHANCE, n),
    "poisson": lambda rng, n: rng.poisson(CHANCE, n) > 0,
    "choice": lambda rng, n: rng.choice(3, n, p=[0.5, CHANCE, 0.5 - CHANCE]) == 1,
}


def vectorized(step, start=0.0):
    return rarely.Markov(step, start, mode="vectorized")


def solved(event, exact, **options):
    result = rarely.estimate(event, rtol=0.1, seed=1, **options)
    assert result.reliable
    assert_right(result, exact, resolves=0.25)
    return result


@pytest.mark.parametrize("name", ["low uniform", slow("high uniform"), *map(validation, list(BRANCHES)[2:])])
def test_a_rare_branch_of_any_draw_is_found_beside_an_ordinary_route(name):
    """The ordinary route gives a twentieth of the answer, and is all that splitting would see."""

    def step(x, t, rng):
        return x + rng.standard_normal(len(x)) + 12.0 * BRANCHES[name](rng, len(x))

    exact = stats.norm.sf(12 / math.sqrt(5)) + 5 * CHANCE / 2
    result = solved(rarely.Endpoint(vectorized(step), above=12.0, time=5), exact)
    assert "by a rare move" in result.account


@pytest.mark.slow
def test_a_rare_start_is_found():
    def start(rng):
        return 0.0, 3.0 if rng.random() > 1 - CHANCE else 1.0

    def step(x, t, rng):
        return x[0] + x[1] * rng.standard_normal(len(x[0])), x[1]

    event = rarely.Endpoint(vectorized(step, start), lambda x: x[0], above=12.0, time=4)
    assert "rare start" in solved(event, stats.norm.sf(6) + CHANCE * stats.norm.sf(2)).account


@pytest.mark.slow
def test_a_rare_regime_is_found_in_the_long_run():
    """A gust begins with a chance of 1e-6 and ends with one of 0.1; the rest of the state is white noise."""

    def step(x, t, rng):
        u = rng.random(len(x[0]))
        gust = np.where(x[1] > 0, u > 0.1, u < CHANCE) * 1.0
        return (1 + 2 * gust) * rng.standard_normal(len(u)), gust

    event = rarely.SteadyState(vectorized(step, (0.0, 0.0)), lambda x: x[0], above=6.0)
    solved(event, stats.norm.sf(6) + 10 * CHANCE * stats.norm.sf(2))


@pytest.mark.slow
def test_a_mean_time_finds_the_rare_move_that_leaves_the_usual_states():
    def rates(n):
        return np.stack([1e-4 * (3 - n), 0.1 * n, 0 * n + 1e-8], axis=1)

    generator = np.diag([3e-4, 2e-4], 1) + np.diag([0.1, 0.2], -1)
    leaving = np.array([0.0, 0.0, 1e-4]) + 1e-8
    exact = np.linalg.solve(np.diag(generator.sum(axis=1) + leaving) - generator, np.ones(3))[0]
    found = rarely.mean_time(rarely.Jump(rates, [1, -1, 3], 0, mode="vectorized"), above=3, rtol=0.1, seed=1)
    assert found.reliable
    assert_close(found.value, found.error, exact, resolves=0.25)


@pytest.mark.validation
def test_a_season_is_averaged_over_all_its_phases():
    def step(x, t, rng):
        return 1.5 * np.sin(2 * np.pi * (t + 1) / 50) + rng.standard_normal(len(x))

    exact = stats.norm.sf(6 - 1.5 * np.sin(2 * np.pi * np.arange(50) / 50)).mean()
    result = rarely.estimate(rarely.SteadyState(vectorized(step), above=6.0), rtol=0.03, seed=1)
    assert_right(result, exact)


@pytest.mark.validation
def test_a_side_channel_is_found_and_named():
    event, exact, _ = PROBLEMS["two-channels"]()
    assert "two routes" in solved(event, exact).account


@pytest.mark.filterwarnings("ignore::rarely.ReliabilityWarning")
def test_a_budget_too_small_to_explore_leaves_no_upper_limit():
    event = rarely.Endpoint(vectorized(lambda x, t, rng: x + rng.standard_normal(len(x))), above=9.0, time=5)
    result = rarely.estimate(event, max_calls=10_000, seed=1)
    assert "unexplored" in result.flags and result.interval()[1] == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rarely.ReliabilityWarning")
def test_a_global_stream_is_split_and_said_to_be_unchecked():
    model = vectorized(lambda x, t, rng: x + np.random.standard_normal(len(x)))
    result = rarely.estimate(rarely.Endpoint(model, above=12.0, time=12), rtol=0.2, seed=1)
    assert_right(result, stats.norm.sf(math.sqrt(12)), resolves=0.5)
    assert "has not been looked for" in result.account


@pytest.mark.parametrize(
    ("law", "ratios"),
    [
        *((stats.poisson(mean), (1.0, mean, 0.0)) for mean in (1e-9, 0.3, 2.0, 30.0, 399.5)),
        *(
            (stats.binom(n, p), (n, p / (1 - p), 1.0))
            for n, p in ((1, 1e-6), (1, 0.5), (7, 0.4), (10**9, 1e-7))
        ),
    ],
)
def test_a_steered_count_has_the_quantile_of_its_normal(law, ratios):
    z = np.linspace(-9.01, 9.03, 200)
    counts = np.array([_inverted(one, *ratios) for one in z])
    upper, lower, tails = z > 0, z <= 0, stats.norm.sf(abs(z))
    assert ((law.sf(counts) < tails) & (tails <= law.sf(counts - 1)))[upper].all()
    assert ((law.cdf(counts - 1) < tails) & (tails <= law.cdf(counts)))[lower].all()


def test_novelty_keeps_a_regime_whatever_its_weight():
    rng = np.random.default_rng(1)
    inputs, weights = rng.standard_normal((1000, OWN_INPUTS + 20)), np.ones(1000)
    inputs[:, -1], inputs[0, -1], inputs[0, GUIDE], weights[0] = 0.0, 1.0, -1.0, 1e-12
    assert _novelty(inputs, weights, 1e-20)[0] > 0.01 > 1e-6 > _novelty(inputs, weights, 1e-3)[0]


def chain_of(transitions):
    moves = np.nonzero(transitions)
    return AbsorbingChain(*moves, transitions[moves], 1 - transitions.sum(axis=1))


@pytest.mark.parametrize(
    ("size", "linked"), [(1, 1.0), (5, 0.5), (6, 1.0), (61, 0.05), (450, 0.004), (450, 0.5)]
)
def test_a_chain_gathers_what_a_linear_solve_does(size, linked):
    rng = np.random.default_rng(1)
    transitions, rewards = rng.random((size, size)) * (rng.random((size, size)) < linked), rng.random(size)
    transitions /= transitions.sum(axis=1, keepdims=True) + 0.1
    exact = np.linalg.solve(np.eye(size) - transitions, rewards)
    np.testing.assert_allclose(chain_of(transitions).gathered(rewards), exact, rtol=1e-9)


def test_the_least_committor_is_as_accurate_as_the_greatest():
    size, up = 200, 0.25
    transitions = np.diag(np.full(size - 1, up), 1) + np.diag(np.full(size - 1, 1 - up), -1)
    rewards = up * (np.arange(size) == size - 1)
    chain = chain_of(transitions)
    exact = (3.0 ** np.arange(1, size + 1) - 1) / (3.0 ** (size + 1) - 1)
    np.testing.assert_allclose(chain.gathered(rewards), exact, rtol=1e-10)


def test_a_tree_finds_the_one_input_that_matters():
    inputs = np.random.default_rng(1).standard_normal((4000, 30))
    binned = [Binned.of(column, values) for column, values in enumerate(inputs.T)]
    splits, cells = grow(binned, 1.0 * (inputs[:, 17] > 0.5), [0.0] * 30, cells=2, least=20)
    assert np.mean(cells == (inputs[:, 17] > 0.5)) > 0.98 and (Tree(splits).cells(inputs) == cells).all()


def test_a_tree_splits_on_its_index():
    tree = Tree(np.array([[INDEX, 0.0, -1, -2]], float), np.array([0.0, 0.0, 0.0, 1.0, -2.0]))
    inputs = np.array([[math.inf, math.inf, 0, 3, 1], [0, 0, 0, 3, 2]], float)
    assert tree.cells(inputs).tolist() == [1, 0]


def test_a_growing_list_moves_no_other_number_of_an_object():
    class Shop:
        def __init__(self, orders):
            self.orders, self.is_open, self.stock = orders, True, 7

    particles = Particles.unseen(states.objects([Shop([]), Shop([5.0, 6.0])]))
    assert inputs_of(particles, OWN_INPUTS + 4)[:, OWN_INPUTS:].tolist() == [[0, 1, 7, 0], [2, 1, 7, 5]]


def test_a_second_route_is_named_and_a_method_that_keeps_to_the_first_starves_it():
    rng = np.random.default_rng(1)
    inputs = np.zeros((40_000, OWN_INPUTS + 1))
    inputs[:, 0], is_second = rng.random(len(inputs)), rng.random(len(inputs)) < 0.2
    inputs[:, -1] = 10.0 * is_second + rng.standard_normal(len(inputs))
    reactive = Reactive(inputs, inputs, np.ones(len(inputs)))
    first, second = channels(reactive)
    assert (round(first.value), round(second.value), round(second.share, 1)) == (0, 10, 0.2)
    assert not starves_a_route(reactive, inputs, 0.003) and starves_a_route(
        reactive, inputs[~is_second], 0.03
    )
