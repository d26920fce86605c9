import numpy as np
import pytest
from scipy import optimize, stats
from statistics_help import assert_mean

from rarely import theory

CHANCES = [0.3, 0.5, 0.2, 0.4]
KINDS = ["chernoff", "chernoff-closed", "chebyshev"]


def cost(p):
    return 1 / p


def grow(chances, factors, particles, runs=200_000):
    """The estimate over the truth, and the cost, of many trees."""
    rng = np.random.default_rng(2)
    paths, spent = np.full(runs, particles), 0
    for chance, factor in zip(chances, [*factors, 1], strict=True):
        spent = spent + paths * cost(chance)
        hits = rng.binomial(paths, chance)
        paths = hits * int(factor) + rng.binomial(hits, factor % 1)
    return paths / (particles * np.prod(factors) * np.prod(chances)), spent


@pytest.mark.parametrize("factors", [[3, 2, 5], [1.5, 0.5, 4.5]])
def test_variance_cost_and_extinction_match_simulation(factors):
    ratios, spent = grow(CHANCES, factors, 8)
    assert_mean((ratios - 1) ** 2, theory.branching_variance(CHANCES, factors, particles=8), resolves=0.05)
    assert_mean(spent, theory.branching_cost(CHANCES, factors, particles=8, cost=cost), resolves=0.02)
    assert_mean(ratios == 0, theory.extinction_probability(CHANCES, particles=8, factors=factors))


def test_best_factors_match_a_numerical_search():
    def variance_times_cost(factors):
        reached = np.cumprod([1, *CHANCES])
        variance = np.sum(np.diff(1 / reached) / np.cumprod([1, *factors]))  # (20)
        return variance * theory.branching_cost(CHANCES, factors, cost=cost)

    factors, particles = theory.best_factors(CHANCES, 1e4, cost=cost)
    search = optimize.minimize(variance_times_cost, [2, 2, 2], bounds=[(0.1, 20)] * 3, tol=1e-12)
    assert factors == pytest.approx(search.x, rel=1e-4)
    assert particles * theory.branching_cost(CHANCES, factors, cost=cost) == pytest.approx(1e4)


def test_lagnoux_table_and_examples():
    table = [theory.plan(10.0**-k, 1e6).thresholds for k in (1, 2, 3, 4, 5, 6, 9, 12, 15, 18)]
    assert table == [1, 2, 3, 5, 6, 8, 12, 16, 21, 25]
    plan = theory.plan(1e-12, 1e3)
    assert (plan.particles, round(plan.factor), round(plan.level_probability, 1)) == (59, 5, 0.2)
    assert theory.plan(1e-12, 1e4, lambda p: 1 / p - 8 * p**2 + 12 * p - 5).thresholds == 27
    assert theory.plan(1e-12, 1e4, cost).thresholds == 42


def test_plan_at_the_extremes():
    assert theory.plan(0.5, 100).relative_error == pytest.approx(0.1)
    deep = theory.plan(1e-300, 1e9)
    assert deep.factor == pytest.approx(4.92, abs=0.01)
    assert deep.deviation_bound(0.2) <= deep.deviation_bound(0.2, "chernoff-closed") < 1e-10


def test_printed_plan_states_its_assumption():
    text = str(theory.plan(1e-9, 1e8))
    assert "7,692,308" in text
    assert "does not depend on where the last level was entered" in text


@pytest.mark.parametrize(
    ("kind", "budget", "bound"), [("chernoff", 2.9e6, 2.9e-13), ("chebyshev", 2.7e7, 1.7e-2)]
)
def test_lagnoux_bounds(kind, budget, bound):
    needed = optimize.brentq(
        lambda c: theory.plan(5.0**-13, c).deviation_bound(0.05, kind) - 0.01, 1e6, 1e8, xtol=1e3
    )
    assert float(f"{needed:.1e}") == budget
    assert float(f"{theory.plan(5.0**-13, 1e8).deviation_bound(0.02, kind):.1e}") == bound


def test_chernoff_without_levels_is_the_binomial_bound():
    expected = sum(np.exp(-200 * stats.entropy([q, 1 - q], [0.2, 0.8])) for q in (0.1, 0.3))
    assert theory.deviation_bound(0.5, [0.2], [], particles=200) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("factor", [2, 3.5])
@pytest.mark.parametrize("alpha", [0.3, 0.6, 1.0, 1.5])
def test_simulated_deviations_stay_under_the_bounds(factor, alpha):
    tree = [1 / factor] * 4, [factor] * 3
    ratios, _ = grow(*tree, 100)
    exact, closed, chebyshev = (theory.deviation_bound(alpha, *tree, particles=100, kind=k) for k in KINDS)
    assert np.mean(abs(ratios - 1) >= alpha) <= min(exact, chebyshev)
    assert exact <= closed


def test_iterate_is_repeated_composition():
    s = value = np.linspace(0, 1.1, 23)
    for _ in range(7):
        value = (0.8 + 0.2 * value) ** 5
    assert theory.iterate(s, 5, 7) == pytest.approx(value, rel=1e-10)


@pytest.mark.parametrize("factor", [1.5, 2, 2.5, 5, 20])
@pytest.mark.parametrize("generations", [1, 2, 16, 100])
def test_which_printed_bounds_hold(factor, generations):
    s = np.append(np.linspace(0, 1, 500), 1 + np.geomspace(1e-6, 1 / generations, 500))
    exact = theory.iterate(s, factor, generations)
    failing = set()
    for name, bound in theory.iterate_bounds(s, factor, generations).items():
        assert np.isfinite(bound).sum() > 100
        if np.any((bound - exact) * (1 if name.startswith("lower") else -1) > 1e-12):
            failing.add(name)
    expected = {"upper (77)", "upper (58)"} if factor <= 2 else {"upper (77)"}
    assert failing == (expected if generations == 1 else set())


def test_the_lower_bound_above_one_fails_near_its_pole():
    assert theory.iterate_bounds(5.74, 2, 3)["lower (77)"] > theory.iterate(5.74, 2, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.plan(0, 1e4), "probability"),
        (lambda: theory.plan(1e-9, 5), "does not pay for one particle"),
        (lambda: theory.plan(1e-9, 1e4, lambda p: 1 / p - 1), "still falls"),
        (lambda: theory.plan(1e-9, 1e4, lambda p: -1), r"cost\(.*positive"),
        (lambda: theory.plan(1e-9, 1e4).deviation_bound(0.1, "markov"), "kind"),
        (lambda: theory.branching_variance(CHANCES, [2, 2]), "need 3 factors"),
        (lambda: theory.branching_variance([0.5, 1.5], 2), "level_probabilities"),
        (lambda: theory.deviation_bound(0.1, CHANCES, 2, particles=9, kind=KINDS[1]), "equal level"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
