import numpy as np
import pytest
from scipy import stats
from statistics_help import assert_mean

from rarely import theory


@pytest.mark.parametrize("selection", ["keep", "redraw"])
def test_fixed_effort_variance_when_the_entrance_matters(selection):
    """One entrance in five leads on to the event, and surely; the others never do."""
    rng, particles, first, good = np.random.default_rng(3), 2000, 0.6, 0.2
    hits = rng.binomial(particles, first, 40_000)
    lucky = rng.binomial(hits, good)
    kept = selection == "keep"
    successes = kept * lucky + rng.binomial(particles - kept * hits, lucky / hits)
    errors = hits * successes / particles**2 / (first * good) - 1
    variance = theory.fixed_effort_variance(
        [first, good], particles=particles, entrance_variances=[1 / good - 1], selection=selection
    )
    assert_mean(errors**2, variance, resolves=0.04)


def test_adaptive_variance_matches_simulation():
    """On the scale -log P(score > level), each round climbs by an exponential order statistic."""
    rng, particles, kept, probability = np.random.default_rng(4), 4000, 1000, 1e-3 / 2
    level = -np.log(rng.beta(kept + 1, particles - kept, (5, 40_000))).sum(axis=0)
    last = rng.binomial(particles, probability * np.exp(level)) / particles
    errors = 0.25**5 * last / probability - 1
    assert_mean(
        errors**2, theory.adaptive_variance(probability, keep=0.25, particles=particles), resolves=0.04
    )


def test_last_particle_variance_follows_from_the_poisson_law():
    steps = np.arange(2000)
    mean_square = stats.poisson.pmf(steps, -20 * np.log(1e-6)) @ (0.95**steps / 1e-6) ** 2
    assert theory.last_particle_variance(1e-6, particles=20) == pytest.approx(mean_square - 1)


def test_extinction_of_fixed_effort():
    assert theory.extinction_probability([0.5] * 26, particles=8) == pytest.approx(1 - (1 - 2**-8) ** 26)
    assert theory.extinction_probability([0.5, 1], particles=200) * 2.0**200 == pytest.approx(1)
