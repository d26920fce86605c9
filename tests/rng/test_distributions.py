import numpy as np
import pytest
from rng.drawing import assert_counts, assert_distribution, assert_frequency, run
from scipy import stats

pytestmark = pytest.mark.slow

N = 1_000_000

# For each method: the SciPy distribution, parameters to draw with, and parameters to refuse.
METHODS = {
    "random": (stats.uniform, [()], []),
    "standard_normal": (stats.norm, [()], []),
    "standard_exponential": (stats.expon, [()], []),
    "standard_cauchy": (stats.cauchy, [()], []),
    "uniform": (lambda a, b: stats.uniform(a, b - a), [(-1.0, 3.0)], [(1.0, 0.0), (0.0, np.inf)]),
    "normal": (stats.norm, [(1.0, 2.0)], [(0.0, -1.0)]),
    "exponential": (lambda scale: stats.expon(0, scale), [(2.0,)], [(-1.0,)]),
    "lognormal": (lambda mean, sigma: stats.lognorm(sigma, 0, np.exp(mean)), [(1.0, 0.5)], [(0.0, -1.0)]),
    "weibull": (stats.weibull_min, [(0.5,), (3.0,)], [(-1.0,)]),
    "pareto": (stats.lomax, [(1.5,)], [(0.0,)]),
    "power": (stats.powerlaw, [(2.5,)], [(0.0,)]),
    "laplace": (stats.laplace, [(1.0, 2.0)], [(0.0, -1.0)]),
    "logistic": (stats.logistic, [(1.0, 2.0)], [(0.0, -1.0)]),
    "gumbel": (stats.gumbel_r, [(1.0, 2.0)], [(0.0, -1.0)]),
    "rayleigh": (lambda scale: stats.rayleigh(0, scale), [(2.0,)], [(-1.0,)]),
    "triangular": (
        lambda left, mode, right: stats.triang((mode - left) / (right - left), left, right - left),
        [(-1.0, 0.0, 3.0), (1.0, 1.0, 2.0), (1.0, 2.0, 2.0)],
        [(0.0, 2.0, 1.0), (1.0, 1.0, 1.0)],
    ),
    "wald": (lambda mean, scale: stats.invgauss(mean / scale, 0, scale), [(2.0, 3.0)], [(0.0, 1.0)]),
    "standard_gamma": (stats.gamma, [(0.05,), (1.0,), (2.5,), (1e5,)], [(-1.0,)]),
    "gamma": (lambda shape, scale: stats.gamma(shape, 0, scale), [(0.7, 2.0)], [(-1.0, 1.0), (1.0, -1.0)]),
    "beta": (stats.beta, [(2.0, 5.0), (0.5, 0.5), (0.05, 3.0)], [(0.0, 1.0)]),
    "chisquare": (stats.chi2, [(1.0,), (7.0,)], [(0.0,)]),
    "standard_t": (stats.t, [(1.0,), (4.0,)], [(0.0,)]),
    "f": (stats.f, [(3.0, 8.0)], [(1.0, 0.0)]),
    "vonmises": (
        lambda mu, kappa: stats.vonmises(kappa),
        [(0.0, 0.3), (0.0, 2.0), (0.0, 1e8)],
        [(0.0, -1.0)],
    ),
    "poisson": (stats.poisson, [(0.01,), (9.9,), (10.0,), (37.3,), (1e5 + 0.5,)], [(-1.0,), (1e19,)]),
    "binomial": (
        stats.binom,
        [
            (1, 0.3),
            (19, 0.5),
            (20, 0.5),
            (100, 0.97),
            (333, 0.11),
            (1000, 0.8),
            (10**9, 0.3),
            (10**13, 1e-12),
        ],
        [(-1, 0.5), (1, 1.5)],
    ),
    "negative_binomial": (stats.nbinom, [(2.5, 0.2)], [(0.0, 0.5), (1.0, 0.0), (1e18, 1e-9)]),
    "geometric": (stats.geom, [(0.4,), (1e-12,)], [(0.0,), (1.5,)]),
    "integers": (stats.randint, [(-3, 4), (0, 10**12)], [(2, 2), (3, 2)]),
}


def sample(name, *parameters, n=N):
    return run(
        f"rng.{name}({''.join(f'{letter}, ' for letter in 'abc'[: len(parameters)])}size=n)", *parameters, n=n
    )


@pytest.mark.parametrize(
    ("name", "parameters"), [(name, p) for name in METHODS for p in METHODS[name][1]], ids=str
)
def test_draws_follow_scipy(name, parameters):
    samples = sample(name, *parameters)
    assert samples.dtype == getattr(np.random.default_rng(0), name)(*parameters, size=1).dtype
    assert_distribution(samples, METHODS[name][0](*parameters))


@pytest.mark.parametrize("name", [name for name in METHODS if METHODS[name][2]])
def test_bad_parameters_are_refused(name):
    _, good, bad = METHODS[name]
    ending_in_nan = [] if name == "integers" else [(*good[0][:-1], np.nan)]
    for parameters in bad + ending_in_nan:
        with pytest.raises(ValueError, match=f"rng.{name} "):
            sample(name, *parameters, n=1)


@pytest.mark.parametrize(
    ("name", "parameters", "value"),
    [
        ("normal", (3.0, 0.0), 3),
        ("standard_gamma", (0.0,), 0),
        ("weibull", (0.0,), 0),
        ("vonmises", (0.0, np.inf), 0),
        ("poisson", (0.0,), 0),
        ("binomial", (0, 0.5), 0),
        ("binomial", (7, 0.0), 0),
        ("binomial", (7, 1.0), 7),
        ("geometric", (1.0,), 1),
        ("geometric", (1e-300,), 2**63 - 1),
        ("negative_binomial", (2.0, 1.0), 0),
    ],
)
def test_degenerate_parameters_give_a_constant(name, parameters, value):
    assert (sample(name, *parameters, n=1000) == value).all()


@pytest.mark.parametrize(
    ("name", "parameters", "mean", "variance"),
    [("poisson", (2.0**60,), 2**60, 2.0**60), ("binomial", (2**62, 0.25), 2**60, 0.75 * 2**60)],
)
def test_huge_counts_are_normal_down_to_their_last_bits(name, parameters, mean, variance):
    counts = sample(name, *parameters)
    assert_distribution((counts - mean) / variance**0.5, stats.norm())
    assert_counts(np.bincount(counts % 16), np.ones(16))


def test_beta_of_tiny_shapes_does_not_underflow():
    assert_frequency(sample("beta", 1e-5, 3e-5) > 0.5, 0.25)


def test_vonmises_wraps_round_the_circle():
    angles = sample("vonmises", 3.0, 2.0)
    assert np.abs(angles).max() <= np.pi
    assert_distribution(np.angle(np.exp(1j * (angles - 3.0))), stats.vonmises(2.0))


def test_integers_have_no_modulo_bias():
    """Without rejection, two words would give each multiple of 3, for one that gives each other number."""
    assert_counts(np.bincount(sample("integers", -(2**63), 2**62) % 3), np.ones(3))


def test_integers_include_the_endpoint_on_request():
    call = "rng.integers(a, b, size=n, dtype=np.int64, endpoint=True)"
    assert set(run(call, 1, 6, n=1000)) == {1, 2, 3, 4, 5, 6}
    assert set(run(call, 2, 2, n=10)) == {2}
    assert_distribution(run(call, -(2**63), 2**63 - 1, n=N) / 2.0**63, stats.uniform(-1, 2))
