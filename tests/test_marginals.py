import itertools
import pickle

import numba
import numpy as np
import pytest
from scipy import special, stats

from rarely.models.inputs import space_of
from rarely.models.inputs.laws import read
from rarely.models.inputs.marginals import beyond, map_row, map_rows, tabulate
from rarely.models.inputs.tails import with_integrated_tails

modern = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")


def mapped(distribution, z):
    return map_rows(tabulate([distribution]), np.reshape(z, (-1, 1)))[:, 0]


def assert_inverts(distribution, z, x, tolerance):
    """The z of the values just below and just above x enclose the z that x came from."""

    def normal(x):
        lower, upper = distribution.logcdf(x[z < 0]), distribution.logsf(x[z >= 0])
        return np.append(special.ndtri_exp(lower), -special.ndtri_exp(upper))

    grain = np.maximum(16 * np.spacing(np.abs(x)), 2e-300)
    before, after = (x - 1, x) if hasattr(distribution, "pmf") else (x - grain, x + grain)
    assert np.all(np.diff(x) >= 0)
    assert np.max(normal(before) - z) < tolerance
    assert np.max(z - normal(after)) < tolerance


def name(distribution):
    return f"{distribution.dist.name}{distribution.args}"


@pytest.mark.parametrize(
    "distribution",
    [
        stats.expon(), stats.expon(0, 1e-9), stats.gamma(0.01), stats.gamma(300, 5, 1e12), stats.uniform(),
        stats.lognorm(0.1), stats.lognorm(3), stats.gumbel_r(), stats.gumbel_l(), stats.weibull_min(0.7),
        stats.weibull_max(3), stats.beta(0.1, 0.1), stats.beta(2, 5), stats.cauchy(), stats.t(3),
        stats.laplace(), stats.logistic(), stats.dgamma(0.5), stats.dweibull(2), stats.genextreme(-0.2),
        stats.genpareto(0.3), stats.invgauss(0.5), stats.rayleigh(), stats.f(3, 7), stats.johnsonsu(1, 2),
        stats.truncnorm(-1e6, 1e6), stats.bernoulli(0.3), stats.binom(50, 0.01), stats.poisson(3, 10),
        stats.poisson(1e4), stats.geom(0.5), stats.geom(1e-6), stats.randint(-5, 10**9), stats.yulesimon(1.5),
        stats.binom(10**9, 0.3),
    ],
    ids=name,
)  # fmt: skip
def test_both_tails_are_exact(distribution):
    table = tabulate([distribution])
    z = np.sort(np.append(np.linspace(-37, 37, 2000), np.linspace(-4, 4, 2000)))
    assert not beyond(table, z[:, None]).any()
    assert_inverts(distribution, z, map_rows(table, z[:, None])[:, 0], 5e-8)


@pytest.mark.parametrize("distribution", [stats.pareto(0.5), stats.arcsine(), stats.pearson3(-2)], ids=name)
def test_the_recorded_range_holds_where_scipy_runs_out(distribution):
    table = tabulate([distribution])
    low, high = np.clip(table.exact[0], -37, 37)
    assert min(-low, high) > 5.5
    z = np.linspace(low, high, 3000)
    assert_inverts(distribution, z, map_rows(table, z[:, None])[:, 0], 3e-5)


class Exponential(stats.rv_continuous):
    def _cdf(self, x):
        return -np.expm1(-x)

    def _pdf(self, x):
        return np.exp(-x)


@pytest.mark.parametrize(
    ("distribution", "log_tail", "far"),
    [
        (Exponential(a=0)(), lambda x: -x, 30),
        (stats.fisk(3), lambda x: -np.log1p(x**3), 30),
        (stats.rice(1), lambda x: stats.ncx2.logsf(x**2, 2, 1), 20),
        (stats.triang(0.3), lambda x: np.log((1 - x) ** 2 / 0.7), 8),
    ],
    ids=["own", "fisk", "rice", "triang"],
)
def test_a_tail_computed_as_one_minus_cdf_comes_from_the_density(distribution, log_tail, far):
    table, z = tabulate([distribution]), np.linspace(0, far, 500)[:, None]
    assert not beyond(table, z).any()
    assert -special.ndtri_exp(log_tail(map_rows(table, z))) == pytest.approx(z, abs=1e-6)


def test_without_a_sound_density_it_is_flagged_before_it_goes_wrong():
    class ByItsCdf(stats.rv_continuous):
        def _cdf(self, x):
            return -np.expm1(-x)

        def _pdf(self, x):
            return 1 - self._cdf(x)

    table = tabulate([stats.norm(), ByItsCdf(a=0)()])
    z = np.column_stack([np.full(500, 100), np.linspace(0, 10, 500)])
    flagged = beyond(table, z)
    assert 6 < z[flagged, 1].min() < 8
    assert map_rows(table, z)[~flagged, 1] == pytest.approx(-special.log_ndtr(-z[~flagged, 1]), abs=1e-4)


def from_density(density, **support):
    return type("OwnLaw", (stats.rv_continuous,), {"_pdf": lambda self, x: density(x)})(**support)()


@pytest.mark.parametrize(
    ("slow", "same"),
    [
        (from_density(lambda x: np.exp(-abs(x - 0.3)) / 2), stats.laplace(0.3)),
        (from_density(lambda x: 2 / x**3, a=1), stats.pareto(2)),
        (from_density(np.exp, b=0), stats.weibull_max(1)),
        (stats.gausshyper(0.5, 0.5, 0, 1), stats.beta(0.5, 0.5)),
        (stats.geninvgauss(-0.5, 2, scale=0.5), stats.invgauss(0.5)),
        (stats.skewnorm(0), stats.norm()),
    ],
    ids=["kink", "power", "upper-end", "poles", "geninvgauss", "skewnorm"],
)
def test_tails_that_are_integrated_from_the_density_are_exact(slow, same):
    table, z = tabulate([slow]), np.linspace(-30, 30, 1000)
    assert not beyond(table, z[:, None]).any()
    assert_inverts(same, z, map_rows(table, z[:, None])[:, 0], 2e-7)


def test_a_skew_normal_needs_no_quadrature_and_keeps_its_thin_tail(monkeypatch):
    monkeypatch.setattr(type(stats.skewnorm), "_cdf", lambda *_: pytest.fail("SciPy's slow tail was used"))
    z = np.linspace(-37, 7, 500)
    # With shape 1, its distribution function is the square of the normal one.
    assert mapped(stats.skewnorm(1), z) == pytest.approx(special.ndtri_exp(special.log_ndtr(z) / 2), abs=1e-7)


def test_a_density_with_a_gap_is_left_to_scipy():
    two_bumps = from_density(lambda x: np.maximum(abs(x) - 1, 0), a=-2, b=2)
    law = read("x", two_bumps)[0]
    with np.errstate(all="ignore"):
        assert with_integrated_tails(law) is law


@pytest.mark.parametrize("inputs", [[stats.norm()] * 100_001, itertools.repeat(stats.norm()), 100_001])
def test_too_many_inputs_are_refused(inputs):
    with pytest.raises(ValueError, match="at most 100,000"):
        space_of("inputs", inputs)


def test_too_large_a_multivariate_normal_is_refused():
    covariance = stats.Covariance.from_diagonal(np.ones(3))
    normal = stats.multivariate_normal(cov=covariance)
    normal.dim = 100_001  # SciPy itself needs 80 GB to build one
    with pytest.raises(ValueError, match="at most 100,000"):
        space_of("inputs", normal)


def test_normals_are_linear_for_every_z():
    z = np.array([-1e3, -0.5, 0, 64])
    assert mapped(stats.norm(loc=3, scale=2), z).tolist() == (3 + 2 * z).tolist()


def test_lognormals_need_no_table_and_are_flagged_before_they_overflow():
    table = tabulate([stats.lognorm(2, scale=3)])
    assert not table.pieces.size
    assert map_rows(table, [[50]])[0, 0] == pytest.approx(3 * np.exp(100))
    assert beyond(table, [[50], [350]]).tolist() == [False, True]


def test_no_value_falls_in_a_gap():
    histogram = stats.rv_histogram(([1, 0, 0, 3, 2], [0, 1, 2, 3, 4, 5]))
    offsets = np.geomspace(1e-13, 3, 500)
    z = special.ndtri(1 / 6) + np.append(-offsets[::-1], offsets)
    x = mapped(histogram, z)
    assert x[:500].max() <= 1
    assert x[500:].min() >= 3
    assert_inverts(histogram, z, x, 1e-7)


def test_listed_values_keep_their_tiny_masses():
    listed = stats.rv_discrete(values=([-2.5, 0.1, 3, 7e9], [1e-200, 1, 0, 1e-100]))
    low, high = special.ndtri(1e-200), -special.ndtri(1e-100)
    z = [-np.inf, low - 1e-9, low + 1e-9, high - 1e-9, high + 1e-9, np.inf]
    assert mapped(listed, z).tolist() == [-2.5, -2.5, 0.1, 0.1, 7e9, 7e9]


def test_a_wide_poisson_has_every_mass_right():
    z, width = np.linspace(9, 9.01, 100_001, retstep=True)
    x = mapped(stats.poisson(1e6), z)
    mass = stats.norm.pdf(z[x == x[50_000]]).sum() * width
    assert mass / stats.poisson.pmf(x[50_000], 1e6) == pytest.approx(1, rel=1e-3)


def test_a_long_tail_known_only_by_its_masses_is_flagged_where_it_is_cut():
    table = tabulate([stats.zipf(2)])
    z = np.array([[0.5], [4.0], [6.0]])
    assert beyond(table, z).tolist() == [False, False, True]
    assert map_rows(table, z)[:2, 0].tolist() == stats.zipf.ppf(special.ndtr([0.5, 4.0]), 2).tolist()


def test_constants_and_nan():
    assert mapped(stats.bernoulli(1), [-30, 30]).tolist() == [1, 1]
    assert np.isnan(mapped(stats.expon(), [np.nan])[0])


@modern
def test_the_newer_scipy_objects():
    mixture = stats.Mixture([stats.Normal(mu=-5), stats.Normal(mu=5)], weights=[0.3, 0.7])
    inputs = [stats.Normal(mu=1, sigma=2), stats.Uniform(a=1, b=3), stats.Binomial(n=9, p=0.3), mixture]
    z = np.linspace(-4, 4, 40)
    x = map_rows(tabulate(inputs), np.tile(z[:, None], 4))
    for column, distribution in zip(x.T, inputs, strict=True):
        assert column == pytest.approx(distribution.icdf(special.ndtr(z)), abs=1e-6)


def test_inputs_that_differ_only_in_units_share_a_table():
    many = tabulate([stats.gamma(2, scale=i + 1) for i in range(100)] + [stats.gamma(a=2)])
    assert many.pieces.shape == tabulate([stats.gamma(2)]).pieces.shape
    assert map_rows(many, np.zeros((1, 101)))[0, :100] == pytest.approx(
        stats.gamma.median(2) * np.arange(1, 101)
    )


def test_a_pickled_table_works_inside_another_kernel():
    @numba.njit
    def kernel(table, z, x):
        map_row(table, z, x)

    inputs = [stats.poisson(4), stats.norm(1), stats.expon(), stats.poisson(40)]
    z, x = np.array([1.0, -2, 3, -1]), np.empty(4)
    kernel(pickle.loads(pickle.dumps(tabulate(inputs))), z, x)
    assert x == pytest.approx([d.ppf(special.ndtr(value)) for d, value in zip(inputs, z, strict=True)])


@pytest.mark.parametrize(
    ("bad", "error", "cause"),
    [
        (stats.norm, TypeError, "not frozen"),
        (stats.poisson, TypeError, r"poisson\(mu\)"),
        (3.0, TypeError, "must be a frozen"),
        (stats.multivariate_normal([0, 0]), TypeError, "one variable"),
        (stats.norm(0, -1), ValueError, "scale must be positive"),
        (stats.expon(np.nan), ValueError, "loc must be finite"),
        (stats.gamma(-1), ValueError, "invalid parameters"),
        (stats.bernoulli(1.5), ValueError, "invalid parameters"),
        (stats.norm([0, 1]), ValueError, "loc is an array"),
        (stats.gamma([1, 2]), ValueError, "a is an array"),
    ],
)
def test_bad_inputs_are_named(bad, error, cause):
    with pytest.raises(error, match=rf"inputs\[1\].*{cause}"):
        tabulate([stats.norm(), bad])


def test_a_batch_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="shape"):
        map_rows(tabulate([stats.norm()]), np.zeros((3, 2)))
