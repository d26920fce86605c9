import numpy as np
import pytest
from scipy import integrate, optimize, stats
from statistics_help import assert_mean

from rarely import theory


def genealogical_runs(threshold, steps, alpha=0.0, beta=0.0, particles=500, runs=3000):
    """The paper's algorithms, with multinomial resampling."""
    rng = np.random.default_rng(1)
    x, undo, scale = np.zeros((runs, particles)), np.zeros((runs, particles)), np.ones(runs)
    for _ in range(steps - 1):
        move = rng.standard_normal(x.shape)
        x = x + move
        weights = np.exp(alpha * move + beta * x)
        scale *= weights.mean(axis=1)
        copies = rng.multinomial(particles, weights / weights.sum(axis=1, keepdims=True)).ravel()
        x, undo = (np.repeat(a, copies).reshape(x.shape) for a in (x, undo - np.log(weights)))
    return scale * np.mean((x + rng.standard_normal(x.shape) >= threshold) * np.exp(undo), axis=1)


@pytest.mark.parametrize("potential", [{"alpha": 0.7}, {"beta": 0.3}])
def test_tail_variance_matches_simulation(potential):
    errors = genealogical_runs(4, 4, **potential) / stats.norm.sf(4 / 2) - 1
    assert_mean(errors**2, theory.walk_tail_variance(4, 4, particles=500, **potential), resolves=0.12)


@pytest.mark.parametrize(("threshold", "steps", "alpha"), [(25, 15, 1.6), (-3, 6, 0.2), (800, 400, 2.0)])
def test_tail_variance_matches_the_formula_integrated_directly(threshold, steps, alpha):
    log_exact, total = stats.norm.logsf(threshold / np.sqrt(steps)), 0.0
    for p in range(1, steps + 1):
        law, left = stats.norm(-alpha * (p - 1), np.sqrt(p)), np.sqrt(steps - p)
        lead = alpha**2 * (p - 1) - 2 * log_exact
        x = np.linspace(-50, threshold + 50, 4001)
        if left:
            total += np.trapezoid(np.exp(lead + law.logpdf(x) + 2 * stats.norm.logcdf(x, threshold, left)), x)
        else:
            total += np.exp(lead + law.logsf(threshold))
    assert theory.walk_tail_variance(threshold, steps, alpha=alpha) == pytest.approx(total - steps, rel=1e-7)


def test_density_variances_are_the_printed_ones():
    a, n, alpha, beta = 18.0, 15, 1.0, 0.15
    root = np.sqrt(2 * np.pi * n)
    by_alpha = root * np.exp(alpha**2 * (n - 1) / n + (a - alpha * (n - 1)) ** 2 / (2 * n))
    by_beta = root * np.exp(beta**2 * n * (n**2 - 1) / 12 + (a - beta * n * (n - 1) / 2) ** 2 / (2 * n))
    assert theory.walk_density_variance(a, n, alpha=alpha) == pytest.approx(by_alpha)
    assert theory.walk_density_variance(a, n, beta=beta, particles=10, width=0.5) == pytest.approx(
        by_beta / 5
    )
    assert theory.walk_density_variance(a, n) == pytest.approx(1 / stats.norm.pdf(a, scale=np.sqrt(n)))


@pytest.mark.parametrize("target", ["tail", "density"])
def test_best_potentials_minimise_the_variance_and_alpha_wins(target):
    variance, least = getattr(theory, f"walk_{target}_variance"), {}
    for name, best in [("alpha", theory.best_alpha), ("beta", theory.best_beta)]:
        found = best(25, 15, target=target)
        search = optimize.minimize_scalar(
            lambda x, name=name: np.log(variance(25, 15, **{name: x})), bounds=(0, 3 * found)
        )
        assert found == pytest.approx(search.x, rel=1e-3)
        least[name] = np.exp(search.fun)
    assert least["beta"] > 100 * least["alpha"]


def test_maxwellian_law():
    assert theory.maxwellian_tail(7, rms=np.sqrt(3)) / 1.304457e-10 == pytest.approx(1, rel=1e-6)
    mean_square, _ = integrate.quad(lambda r: r**2 * theory.maxwellian_density(r, rms=2), 0, np.inf)
    assert mean_square == pytest.approx(4)


def test_one_potential_at_a_time():
    with pytest.raises(ValueError, match="not both"):
        theory.walk_tail_variance(25, 15, alpha=1, beta=0.1)
