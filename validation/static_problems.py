"""Static problems unlike the gallery's, each with an answer that owes nothing to the library."""

import math

import numba
import numpy as np
from scipy import fft, integrate, special, stats

import rarely

PROBLEMS = {}
Q = stats.norm.sf


def problem(build):
    PROBLEMS[build.__name__.replace("_", "-")] = build
    return build


def _total(x):
    return x.sum()


def _largest(x):
    return x.max()


def _squares(x):
    return (x * x).sum()


def _normal_mean(function, low=-12.0, high=12.0):
    """Of a function of one standard normal."""
    return integrate.quad(
        lambda u: function(u) * stats.norm.pdf(u), low, high, epsabs=0, epsrel=1e-9, limit=500
    )[0]


def _any_of(chances):
    return -math.expm1(np.log1p(-np.asarray(chances)).sum())


def _direction(dimension, seed):
    vector = np.random.default_rng(seed).standard_normal(dimension)
    return vector / np.linalg.norm(vector)


@problem
def levy_sum():
    """Tails so heavy that one term of the five makes the sum: a way to fail for each."""
    return rarely.Static([stats.levy()] * 5, _total, above=1e14), stats.levy.sf(1e14 / 25)


@problem
def cauchy_mean():
    return rarely.Static([stats.cauchy()] * 20, _total, above=2e7), stats.cauchy.sf(1e6)


@problem
def largest_of_many():
    return rarely.Static(100, _largest, above=5.5), _any_of([Q(5.5)] * 100)


@problem
def unequal_series():
    """Twelve components, whose shares of the failures run from a third to a thousandth."""
    strengths = np.linspace(5.0, 6.0, 12)
    return rarely.Static(12, lambda x: (strengths - x).min(), below=0.0), _any_of(Q(strengths))


@problem
def parallel_system():
    return rarely.Static(6, lambda x: x[:4].min(), above=2.5), Q(2.5) ** 4


@problem
def two_of_eight():
    return rarely.Static(8, lambda x: np.sort(x)[-2], above=3.8), stats.binom.sf(1, 8, Q(3.8))


@problem
def sphere():
    return rarely.Static(10, _squares, above=65.0), stats.chi2.sf(65, 10)


@problem
def large_sphere():
    return rarely.Static(200, _squares, above=330.0), stats.chi2.sf(330, 200)


@problem
def small_ball():
    return rarely.Static(12, _squares, below=0.3), stats.chi2.cdf(0.3, 12)


@problem
def hidden_ring():
    """Two inputs of sixty matter."""
    return rarely.Static(60, lambda x: math.hypot(x[7], x[31]), above=6.0), math.exp(-18)


@problem
def island():
    centre = np.array([3.0, -3.0, 2.0])
    return rarely.Static(3, lambda x: ((x - centre) ** 2).sum(), below=0.04), stats.ncx2.cdf(0.04, 3, 22)


@problem
def product():
    exact = 2 * _normal_mean(lambda u: Q(18 / u), 0.5, 14)
    return rarely.Static(30, lambda x: x[0] * x[1], above=18.0), exact


@problem
def parabola():
    """Two unequal design points (Der Kiureghian and Dakessian 1998)."""
    event = rarely.Static(2, lambda x: 9 - x[1] - 0.5 * (x[0] - 0.1) ** 2, below=0.0)
    return event, _normal_mean(lambda u: Q(9 - 0.5 * (u - 0.1) ** 2))


@problem
def paraboloid():
    """Curved in every one of 39 directions."""
    event = rarely.Static(40, lambda x: x[0] - 0.1 * (x[1:] ** 2).sum(), above=2.0)
    return event, integrate.quad(lambda s: stats.chi2.pdf(s, 39) * Q(2 + 0.1 * s), 0, 150, epsabs=0)[0]


@problem
def ripples():
    event = rarely.Static(2, lambda x: x[0] + math.sin(5 * x[1]), above=6.0)
    return event, _normal_mean(lambda u: Q(6 - math.sin(5 * u)))


@problem
def oblique():
    """A steep function of one direction among 300."""
    direction = _direction(300, 1)
    return rarely.Static(300, lambda x: math.exp(3 * (direction * x).sum()), above=math.exp(16.5)), Q(5.5)


@problem
def three_planes():
    planes = np.linalg.qr(np.array([_direction(50, seed) for seed in range(3)]).T)[0].T.copy()
    distances = np.array([5.0, 5.2, 5.5])
    event = rarely.Static(50, lambda x: ((planes * x).sum(axis=1) - distances).max(), above=0.0)
    return event, _any_of(Q(distances))


@problem
def oblique_band():
    direction = _direction(15, 2)
    return rarely.Static(15, lambda x: abs((direction * x).sum() - 4.5), below=0.01), Q(4.49) - Q(4.51)


@problem
def trapdoor():
    """Among 30 inputs, the likelier way to fail shows nothing until it does."""
    event = rarely.Static(30, lambda x: 9.0 if x[0] + x[1] < -7 else x[2:].sum() / math.sqrt(28), above=5.3)
    return event, _any_of([Q(7 / math.sqrt(2)), Q(5.3)])


@problem
def minor_trapdoor():
    """The hidden way holds a tenth of the probability."""
    return rarely.Static(4, lambda x: 9.0 if x[3] > 5.4 else x[0], above=5.0), _any_of([Q(5.4), Q(5.0)])


@problem
def pass_or_fail():
    return rarely.Static(5, lambda x: 1.0 if x.sum() > 11 else 0.0, above=1.0), Q(11 / math.sqrt(5))


@problem
def walk_maximum():
    """Forty fair steps reach 28 at some time: by reflection."""
    exact = stats.binom.sf(33, 40, 0.5) + stats.binom.sf(34, 40, 0.5)
    return rarely.Static([stats.bernoulli(0.5)] * 40, lambda x: np.cumsum(2 * x - 1).max(), above=28), exact


@problem
def poisson_claims():
    rates = np.linspace(0.2, 2.0, 8)
    event = rarely.Static([stats.poisson(rate) for rate in rates], _total, above=30)
    return event, stats.poisson.sf(29, rates.sum())


@problem
def rare_faults():
    """Almost every draw scores 0."""
    return rarely.Static([stats.bernoulli(1e-3)] * 10, _total, above=3), stats.binom.sf(2, 10, 1e-3)


@problem
def credit_portfolio():
    """Sixty loans share one factor (Vasicek 2002)."""
    event = rarely.Static(61, lambda x: (0.4 * x[0] + math.sqrt(0.84) * x[1:] > 2.3).sum(), above=28)
    return event, _normal_mean(lambda u: stats.binom.sf(27, 60, Q((2.3 - 0.4 * u) / math.sqrt(0.84))))


@problem
def uniform_corner():
    return rarely.Static([stats.uniform()] * 8, _total, above=7.5), 0.5**8 / math.factorial(8)


@problem
def beam():
    """Pascals and cubic metres: strength times section modulus, against a moment."""
    inputs = [
        stats.lognorm(0.08, scale=3.5e8),
        stats.lognorm(0.05, scale=2e-4),
        stats.lognorm(0.2, scale=2e4),
    ]
    event = rarely.Static(inputs, lambda x: x[0] * x[1] - x[2], below=0.0)
    return event, Q(math.log(3.5) / math.hypot(0.08, 0.05, 0.2))


@problem
def load_and_strength():
    load, strength = stats.gumbel_r(10, 2), stats.weibull_min(12, scale=80)
    exact = integrate.quad(lambda s: load.pdf(s) * strength.cdf(s), 0, 200, epsabs=0, limit=200)[0]
    return rarely.Static([load, strength], lambda x: x[1] - x[0], below=0.0), exact


@problem
def correlated_nanometres():
    covariance = 1e-18 * 0.8 ** abs(np.subtract.outer(np.arange(25), np.arange(25)))
    inputs = stats.multivariate_normal(np.full(25, 1e-9), covariance)
    return rarely.Static(inputs, _total, below=-5e-8), Q(7.5e-8 / math.sqrt(covariance.sum()))


@problem
def very_deep():
    return rarely.Static([stats.gamma(2.0)] * 3, _total, above=150.0), stats.gamma.sf(150, 6)


@problem
def hardly_rare():
    return rarely.Static(3, _squares, above=11.0), stats.chi2.sf(11, 3)


@problem
def own_density():
    """A Student vector, by its density alone."""
    inputs = rarely.Sampler(
        lambda rng: rng.standard_normal(3) / math.sqrt(rng.chisquare(9) / 9),
        log_density=lambda x: -6 * math.log1p((x * x).sum() / 9),
    )
    return rarely.Static(inputs, _total, above=20.0), stats.t.sf(20 / math.sqrt(3), 9)


@problem
def fixed_points():
    """A shuffle of twelve cards, moved by swaps, leaves eight or more in place."""

    def swap(x, rng):
        i, j = rng.integers(0, 12), rng.integers(0, 12)
        x[i], x[j] = x[j], x[i]
        return x

    inputs = rarely.Sampler(lambda rng: rng.permutation(12), kernel=swap)
    ways = sum(special.comb(12, moved) * derangements for moved, derangements in enumerate((1, 0, 1, 2, 9)))
    return rarely.Static(inputs, lambda x: (x == np.arange(12)).sum(), above=8), ways / math.factorial(12)


@problem
def two_islands():
    """The score leads to the further island, which is the less likely."""

    def gap(x):
        far, near = (x[0] - 5.5) ** 2 + x[1] ** 2 + x[2] ** 2, x[0] ** 2 + (x[1] + 5) ** 2 + x[2] ** 2
        return min(far - 0.5, 100 * (near - 0.5))

    return rarely.Static(3, gap, below=0.0), stats.ncx2.cdf(0.5, 3, [5.5**2, 25]).sum()


@problem
def oblique_trapdoor():
    """A hidden way to fail that involves all of a hundred inputs."""
    shown, hidden = np.linalg.qr(np.array([_direction(100, 3), _direction(100, 4)]).T)[0].T.copy()
    event = rarely.Static(100, lambda x: 9.0 if (hidden * x).sum() > 5.2 else (shown * x).sum(), above=5.0)
    return event, _any_of(Q([5.0, 5.2]))


@problem
def sphere_with_trapdoor():
    event = rarely.Static(11, lambda x: 99.0 if x[10] > 5.2 else (x[:10] ** 2).sum(), above=52.0)
    return event, _any_of([Q(5.2), stats.chi2.sf(52, 10)])


@problem
def crowd_with_trapdoor():
    event = rarely.Static(101, lambda x: 9.0 if x[100] > 4.6 else x[:100].max(), above=5.5)
    return event, _any_of([Q(4.6)] + [Q(5.5)] * 100)


@problem
def twenty_planes():
    planes = np.linalg.qr(np.array([_direction(30, seed) for seed in range(20)]).T)[0].T.copy()
    return rarely.Static(30, lambda x: (planes * x).sum(axis=1).max(), above=5.0), _any_of([Q(5.0)] * 20)


@problem
def bridge_network():
    """Three routes of two exponential links each are all slow."""
    event = rarely.Static([stats.expon()] * 6, lambda x: (x[:3] + x[3:]).min(), above=8.0)
    return event, stats.gamma.sf(8, 2) ** 3


@problem
def lopsided_cone():
    event = rarely.Static(8, lambda x: max(x[0], -0.9985 * x[0]) / math.sqrt((x * x).sum()), above=0.99)
    return event, special.betainc(3.5, 0.5, 1 - (0.99 / np.array([1, 0.9985])) ** 2).sum() / 2


def _gusts(steps, limit):
    """The widest swing of a damped load under a passing storm, and the chance that it reaches the limit."""
    memory, times = 0.97, np.arange(steps) / steps
    gains = math.sqrt(1 - memory**2) * (0.2 + 0.8 * np.sin(math.pi * times) ** 2)

    def widest(gusts):
        load, most = 0.0, 0.0
        for i in range(steps):
            load = memory * load + gains[i] * gusts[i]
            most = max(most, abs(load))
        return most

    roots, weights = np.polynomial.legendre.leggauss(400)
    loads, weights, chance = limit * roots, limit * weights, np.zeros(400)
    for gain in gains[::-1]:  # the chance of failing later, from each load
        staying = np.exp(-(((loads - memory * loads[:, None]) / gain) ** 2) / 2) * weights
        leaving = Q((limit - memory * loads) / gain) + Q((limit + memory * loads) / gain)
        chance = leaving + staying @ chance / (gain * math.sqrt(2 * math.pi))
    return widest, float(chance[200])


@problem
def passing_storm():
    """A first excursion, with 1,200 half-spaces that are only roughly one another's copies in time."""
    widest, exact = _gusts(600, 5.0)
    return rarely.Static(600, widest, above=5.0), exact


@problem
def storm_by_frequency():
    """The same, with the amplitudes of cosines as its inputs, so that no half-space is another's copy."""
    widest, exact = _gusts(600, 5.0)

    def by_frequency(x):
        return np.array([widest(gusts) for gusts in fft.idct(x, norm="ortho")])

    widest = numba.njit(widest)
    return rarely.Static(600, by_frequency, above=5.0, mode="vectorized"), exact


@problem
def many_load_cases():
    """A ring of 300 sections, each loaded by a smooth average of 900 inputs that wraps round, on one side."""
    offsets = (np.arange(900) - 3 * np.arange(300)[:, None] + 450) % 900 - 450
    loads = np.exp(-((offsets / 25) ** 2))
    loads /= np.linalg.norm(loads, axis=1)[:, None]
    strengths = 5.2 + 0.3 * np.cos(np.arange(300) * math.pi / 50)
    event = rarely.Static(900, lambda x: (strengths - x @ loads.T).min(axis=1), below=0.0, mode="vectorized")
    return event, _union(loads @ loads.T, strengths)


def _union(correlations, levels, draws=200_000):
    """That any of these normals is past its level, to 0.3%, by sampling each given that it is."""
    rng, (variances, axes) = np.random.default_rng(0), np.linalg.eigh(correlations)
    kept, chances, total = variances > 1e-9, Q(levels), 0.0
    for _ in range(draws // 10_000):
        normals = rng.standard_normal((10_000, kept.sum())) @ (axes[:, kept] * np.sqrt(variances[kept])).T
        chosen = rng.choice(len(levels), 10_000, p=chances / chances.sum())
        past = stats.norm.isf(chances[chosen] * rng.random(10_000))
        normals += correlations[chosen] * (past - normals[np.arange(10_000), chosen])[:, None]
        total += (1 / np.maximum((normals >= levels).sum(axis=1), 1)).sum()
    return chances.sum() * total / draws
