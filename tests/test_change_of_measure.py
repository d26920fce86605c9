"""Under a change of measure the draws reach further, and weighted back they have their own law."""

import inspect
import math

import numpy as np
import pytest
from scipy import stats
from statistics_help import assert_close, assert_right
from tiers import slow, validation

import rarely
from rarely.backends.measure import ChangeOfMeasure
from rarely.events import lower
from rarely.factory import EngineFactory

WIDE = ChangeOfMeasure(temperature=1.3, tails=0.1)  # mild, since some laws take many draws
MODES = ["python", "vectorized", slow("compiled")]
COUNTS = {"python": 8000, "vectorized": 40_000, "compiled": 40_000}

# For each method: one number from it, for `size` particles or for one; and that number's law.
DRAWS = {
    "beta": (lambda rng, size: rng.beta(2.0, 3.0, size), stats.beta(2, 3)),
    "binomial": (lambda rng, size: rng.binomial(5, 0.3, size), stats.binom(5, 0.3)),
    "chisquare": (lambda rng, size: rng.chisquare(3.0, size=size), stats.chi2(3)),
    "choice": (lambda rng, size: rng.choice([0, 1], size, p=[0.7, 0.3]), stats.bernoulli(0.3)),
    "dirichlet": (lambda rng, size: rng.dirichlet([2.0, 3.0], size)[..., 0], stats.beta(2, 3)),
    "exponential": (lambda rng, size: rng.exponential(scale=2.0, size=size), stats.expon(scale=2)),
    "f": (lambda rng, size: rng.f(3.0, 5.0, size), stats.f(3, 5)),
    "gamma": (lambda rng, size: rng.gamma(0.5, 2.0, size), stats.gamma(0.5, scale=2)),
    "geometric": (lambda rng, size: rng.geometric(0.3, size), stats.geom(0.3)),
    "gumbel": (lambda rng, size: rng.gumbel(size=size), stats.gumbel_r()),
    "hypergeometric": (lambda rng, size: rng.hypergeometric(5, 7, 4, size), stats.hypergeom(12, 5, 4)),
    "integers": (lambda rng, size: rng.integers(1, 6, size, endpoint=True), stats.randint(1, 7)),
    "laplace": (lambda rng, size: rng.laplace(size=size), stats.laplace()),
    "logistic": (lambda rng, size: rng.logistic(size=size), stats.logistic()),
    "lognormal": (lambda rng, size: rng.lognormal(size=size), stats.lognorm(1)),
    "logseries": (lambda rng, size: rng.logseries(0.8, size), stats.logser(0.8)),
    "multinomial": (lambda rng, size: rng.multinomial(4, [0.2, 0.3, 0.5], size)[..., 1], stats.binom(4, 0.3)),
    "multivariate_hypergeometric": (
        lambda rng, size: rng.multivariate_hypergeometric([4, 5, 3], 4, size)[..., 1],
        stats.hypergeom(12, 5, 4),
    ),
    "multivariate_normal": (
        lambda rng, size: rng.multivariate_normal([0, 1], [[1, 1], [1, 4]], size)[..., 1],
        stats.norm(1, 2),
    ),
    "negative_binomial": (lambda rng, size: rng.negative_binomial(2, 0.6, size), stats.nbinom(2, 0.6)),
    "noncentral_chisquare": (lambda rng, size: rng.noncentral_chisquare(3.0, 1.0, size), stats.ncx2(3, 1)),
    "noncentral_f": (lambda rng, size: rng.noncentral_f(3.0, 5.0, 1.0, size), stats.ncf(3, 5, 1)),
    "normal": (lambda rng, size: rng.normal(1.0, 2.0, size), stats.norm(1, 2)),
    "pareto": (lambda rng, size: rng.pareto(2.0, size), stats.lomax(2)),
    "permuted": (
        lambda rng, size: rng.permuted(np.tile(np.arange(3), (size or 1, 1)), axis=1)[:, 0].reshape(
            size or ()
        ),
        stats.randint(0, 3),
    ),
    "poisson": (lambda rng, size: rng.poisson(1.5, size), stats.poisson(1.5)),
    "power": (lambda rng, size: rng.power(3.0, size), stats.powerlaw(3)),
    "random": (lambda rng, size: rng.random(size), stats.uniform()),
    "rayleigh": (lambda rng, size: rng.rayleigh(size=size), stats.rayleigh()),
    "standard_cauchy": (lambda rng, size: rng.standard_cauchy(size), stats.cauchy()),
    "standard_exponential": (lambda rng, size: rng.standard_exponential(size), stats.expon()),
    "standard_gamma": (lambda rng, size: rng.standard_gamma(3.0, size), stats.gamma(3)),
    "standard_normal": (lambda rng, size: rng.standard_normal(size), stats.norm()),
    "standard_t": (lambda rng, size: rng.standard_t(4.0, size), stats.t(4)),
    "triangular": (lambda rng, size: rng.triangular(0.0, 0.25, 1.0, size), stats.triang(0.25)),
    "uniform": (lambda rng, size: rng.uniform(-1.0, 3.0, size), stats.uniform(-1, 4)),
    "vonmises": (lambda rng, size: rng.vonmises(0.0, 2.0, size), stats.vonmises(2)),
    "wald": (lambda rng, size: rng.wald(1.0, 1.0, size), stats.wald()),
    "weibull": (lambda rng, size: rng.weibull(2.0, size), stats.weibull_min(2)),
    "zipf": (lambda rng, size: rng.zipf(2.0, size), stats.zipf(2)),
}
ORDERS = {
    "bytes": (lambda rng, size: rng.bytes(1)[0], stats.randint(0, 256)),
    "choice without replacement": (lambda rng, size: rng.choice(4, 2, False)[1], stats.randint(0, 4)),
    "permutation": (lambda rng, size: rng.permutation(3)[0], stats.randint(0, 3)),
    "shuffle": (lambda rng, size: rng.shuffle(items := [0, 1, 2]) or items[0], stats.randint(0, 3)),
}
QUICK = ("choice", "multivariate_normal", "poisson", "random")


def advanced(event, count, measure, **options):
    engine = EngineFactory(lower(event), 1).engine(0, 0, **options)
    return engine.advance(engine.start(count), measure=measure)


def after_steps(step, mode, measure, steps=1, count=None, **options):
    event = rarely.Endpoint(rarely.Markov(step, 0.0, mode=mode), above=0.0, time=steps)
    return advanced(event, count or COUNTS[mode], measure, **options)


def assert_weighs(particles, inside, exact, resolves):
    terms = np.exp(particles.log_ratio) * inside
    assert_close(terms.mean(), stats.sem(terms), exact, resolves=resolves)


def test_every_method_is_tried():
    names = {name for name, _ in inspect.getmembers(np.random.Generator, callable) if name[0] != "_"}
    assert names - {"spawn"} <= {*DRAWS, *ORDERS}


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        (name, mode) if name in QUICK else slow(name, mode)
        for name in DRAWS
        for mode in ("python", "vectorized")
    ]
    + [slow(name, "python") for name in ORDERS],
)
def test_each_method_is_changed_and_weighted_back(name, mode):
    draw, law = (DRAWS | ORDERS)[name]
    if mode == "python":
        particles = after_steps(lambda x, t, rng: float(draw(rng, None)), mode, WIDE)
    else:
        particles = after_steps(lambda x, t, rng: 1.0 * draw(rng, len(x)), mode, WIDE)
    assert particles.log_ratio.std() > 0.15
    middle, resolves = law.median(), 0.1 if mode == "vectorized" else 0.2
    assert_weighs(particles, particles.score <= middle, law.cdf(middle), resolves)
    assert_weighs(particles, particles.score > middle, law.sf(middle), resolves)


def with_a_rare_branch(x, t, rng):
    return x + (rng.random() < 1e-9) + 10.0 * (rng.integers(0, 10**6) == 0)


def with_a_rare_branch_together(x, t, rng):
    return x + (rng.random(len(x)) < 1e-9) + 10.0 * (rng.integers(0, 10**6, len(x)) == 0)


@pytest.mark.parametrize("mode", MODES)
def test_rare_branches_become_common(mode):
    step = with_a_rare_branch_together if mode == "vectorized" else with_a_rare_branch
    particles = after_steps(step, mode, ChangeOfMeasure(tails=0.3), count=20_000)
    assert_weighs(particles, particles.score == 1, 1e-9, resolves=0.4)
    assert_weighs(particles, particles.score == 10, 1e-6, resolves=0.4)


def mixed(x, t, rng):
    return x + rng.normal() ** 2 / 2 + rng.gamma(0.5) + rng.exponential(size=2).sum()


def mixed_together(x, t, rng):
    return (
        x
        + rng.normal(size=len(x)) ** 2 / 2
        + rng.gamma(0.5, size=len(x))
        + rng.exponential(size=(2, len(x))).sum(0)
    )


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("measure", [ChangeOfMeasure(1.5), validation(ChangeOfMeasure(3.0, 12.0, 4.0, 0.05))])
def test_the_ratios_of_many_draws_add_up_along_a_path(mode, measure):
    step, count = mixed_together if mode == "vectorized" else mixed, 60_000 if measure.tails else 16_000
    particles = after_steps(step, mode, measure, steps=2, count=count)
    assert (particles.score > stats.gamma(6).isf(0.01)).mean() > 0.05
    for chance in (0.5, 0.01):
        assert_weighs(particles, particles.score > stats.gamma(6).isf(chance), chance, resolves=0.2)


@pytest.mark.slow
def test_threads_leave_the_bits_alone():
    one, two = (after_steps(mixed, "compiled", WIDE, threads=threads).table for threads in (1, 2))
    np.testing.assert_array_equal(one, two)


def unaligned(x, t, rng):
    """Which draw a particle gets depends on the others."""
    moving = rng.random(len(x)) < 0.5
    x[moving] += rng.standard_normal(len(x))[: moving.sum()]
    return x


def test_draws_that_cannot_be_told_to_a_particle_keep_their_law():
    assert not after_steps(unaligned, "vectorized", WIDE, count=1000).log_ratio.any()
    flat = after_steps(lambda x, t, rng: rng.normal(size=2 * len(x)).reshape(-1, 2)[:, 0], "vectorized", WIDE)
    assert not flat.log_ratio.any() and stats.kstest(flat.score, "norm").pvalue > 1e-4


@pytest.mark.parametrize("mode", ["python", "vectorized"])
def test_the_noise_of_a_diffusion_is_changed(mode):
    model = rarely.Diffusion(lambda x, t: (0.0, 0.0), [[1.0, 1.0], [0.0, 1.0]], (0.0, 0.0), dt=0.5, mode=mode)
    event = rarely.Endpoint(model, lambda x: x[0], above=0.0, time=1.0)
    particles = advanced(event, 50_000, ChangeOfMeasure(3.0))
    assert_weighs(particles, particles.score > 4 * math.sqrt(2), stats.norm.sf(4), resolves=0.5)


def test_a_tempered_method_runs_in_any_mode():
    walk = rarely.Markov(lambda x, t, rng: x + rng.standard_normal(len(x)), 0.0, mode="vectorized")
    flat = rarely.LearnedGuide((0.0,), (0.0,))
    method = rarely.GuidedSplitting(20_000, [flat], clocks=[0.0], temperatures=[16.0])
    result = rarely.estimate(rarely.Endpoint(walk, above=6.0, time=1), method, runs=20, seed=1)
    assert_right(result, stats.norm.sf(6))
