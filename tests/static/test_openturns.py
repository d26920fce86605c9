"""OpenTURNS distributions as inputs, further out than OpenTURNS itself computes them."""

import math
import pickle
import sys

import numpy as np
import pytest
from scipy import special, stats
from statistics_help import assert_right

import rarely
from rarely.errors import ModelError
from rarely.models.inputs import space_of
from rarely.parallel import tasks

pytestmark = pytest.mark.slow
CORRELATION = [1, 0.5, 0.2, 0.5, 1, -0.3, 0.2, -0.3, 1]


@pytest.fixture(scope="module")
def ot():
    """Imported late, since the quick tests collect this file too."""
    import openturns

    return openturns


MARGINALS = {
    "gumbel": (lambda ot: ot.Gumbel(6e3, 5e4), stats.gumbel_r(5e4, 6e3)),
    "lognormal": (lambda ot: ot.LogNormal(1, 0.5, 2), stats.lognorm(0.5, 2, math.e)),
    "weibull": (lambda ot: ot.WeibullMin(2e11, 8), stats.weibull_min(8, scale=2e11)),
    "student": (lambda ot: ot.Student(3, 2e11, 1e9), stats.t(3, 2e11, 1e9)),
    "frechet": (lambda ot: ot.Frechet(1e-6, 3), stats.invweibull(3, scale=1e-6)),
    "rayleigh": (lambda ot: ot.Rayleigh(2), stats.rayleigh(scale=2)),
    "beta": (lambda ot: ot.Beta(2, 5, 0, 10), stats.beta(2, 5, 0, 10)),
    "poisson": (lambda ot: ot.Poisson(3), stats.poisson(3)),
    "binomial": (lambda ot: ot.Binomial(200, 0.3), stats.binom(200, 0.3)),
    "truncated": (
        lambda ot: ot.TruncatedDistribution(ot.Normal(), 0.0, ot.TruncatedDistribution.LOWER),
        stats.halfnorm(),
    ),
}


@pytest.mark.parametrize(("make", "law"), MARGINALS.values(), ids=MARGINALS)
def test_a_marginal_is_exact_in_both_far_tails(ot, make, law):
    z = np.array([-12.0, -8.0, -1.0, 0.3, 8.0, 12.0])
    space = pickle.loads(pickle.dumps(space_of("inputs", make(ot))))
    x = space.units(z[:, None])
    assert x == pytest.approx(space_of("inputs", law).units(z[:, None]), rel=1e-5, abs=0)
    assert space.log_densities(x[2:4]) == pytest.approx(space_of("inputs", law).log_densities(x[2:4]))
    assert not space.is_inexact(z[:, None])


COPULAS = {
    "normal": lambda ot: ot.NormalCopula(ot.CorrelationMatrix(3, CORRELATION)),
    "student": lambda ot: ot.StudentCopula(4, ot.CorrelationMatrix(3, CORRELATION)),
    "clayton": lambda ot: ot.ClaytonCopula(2),
    "negative clayton": lambda ot: ot.ClaytonCopula(-0.3),
    "gumbel": lambda ot: ot.GumbelCopula(1.7),
    "frank": lambda ot: ot.FrankCopula(-4),
    "blocks": lambda ot: ot.BlockIndependentCopula(
        [ot.GumbelCopula(2), ot.IndependentCopula(1), ot.JoeCopula()]
    ),
}


@pytest.mark.parametrize("make", COPULAS.values(), ids=COPULAS)
def test_a_copula_agrees_with_openturns_where_that_is_exact(ot, make):
    copula = make(ot)
    joint = ot.JointDistribution([ot.Normal(1, 2)] * copula.getDimension(), copula)
    space, z = space_of("inputs", joint), np.random.default_rng(1).normal(size=(30, copula.getDimension()))
    x = space.units(z)
    uniforms = [joint.computeSequentialConditionalCDF(row) for row in x]
    assert special.ndtri(uniforms) == pytest.approx(z, abs=1e-6)
    assert space.decorrelated(space.standardised(z)) == pytest.approx(z, abs=1e-6)
    assert space.log_densities(x) == pytest.approx(np.ravel(joint.computeLogPDF(x)), abs=1e-6)


P = stats.norm.sf(9)
BOTH_PAST = {  # the copula, the threshold of two standard normals, and the chance that both are past it
    "gumbel": (lambda ot: ot.GumbelCopula(2), 9, (2 - math.sqrt(2)) * P),
    "clayton": (lambda ot: ot.ClaytonCopula(2), -9, P / math.sqrt(2)),
    "student": (lambda ot: ot.StudentCopula(3, ot.CorrelationMatrix(2)), 9, 2 * stats.t.sf(2, 4) * P),
    "frank": (lambda ot: ot.FrankCopula(3), 9, 3 / -math.expm1(-3) * P**2),
    "shock": (lambda ot: ot.MarshallOlkinCopula(0.3, 0.6), 9, 0.3 * P),
    "comonotone": (lambda ot: ot.MinCopula(2), 9, P),
}


@pytest.mark.parametrize(("make", "level", "exact"), BOTH_PAST.values(), ids=BOTH_PAST)
def test_joint_far_tails(ot, make, level, exact):
    joint, sign = ot.JointDistribution([ot.Normal()] * 2, make(ot)), math.copysign(1, level)
    event = rarely.Static(joint, lambda x: (sign * x).min(axis=1), above=abs(level), mode="vectorized")
    result = rarely.estimate(event, seed=1)
    assert result.reliable
    assert_right(result, exact, resolves=0.11)


def test_a_copula_that_cannot_be_followed_so_far_is_flagged(ot):
    joint = ot.JointDistribution([ot.Normal()] * 2, ot.GalambosCopula(1))
    event = rarely.Static(joint, lambda x: x.min(axis=1), above=7, mode="vectorized")
    with pytest.warns(rarely.ReliabilityWarning):
        assert "input-tail" in rarely.estimate(event, rtol=0.3, seed=1).flags


def test_a_description_gives_names_and_one_argument_stays_an_array(ot):
    joint = ot.Normal([45, 20], [3, 4], ot.CorrelationMatrix(2, [1, 0.5, 0.5, 1]))
    assert space_of("inputs", joint).names is None
    joint.setDescription(["R", "S"])
    for score in lambda S, R: R - S, lambda x: x[:, 0] - x[:, 1]:
        result = rarely.estimate(rarely.Static(joint, score, below=0, mode="vectorized"), seed=1)
        assert_right(result, stats.norm.sf(25 / math.sqrt(13)), resolves=0.11)
        assert result.design_point == pytest.approx(dict.fromkeys("RS", 45 - 75 / 13))


def test_a_checkpoint_knows_every_digit_of_the_copula(ot, tmp_path):
    def solved(theta):
        joint = ot.JointDistribution([ot.Normal()] * 2, ot.ClaytonCopula(theta))
        event = rarely.Static(joint, lambda x: x.sum(axis=1), above=1, mode="vectorized")
        return rarely.estimate(event, rarely.MonteCarlo(100), runs=1, checkpoint=tmp_path).probability

    assert solved(2.0) == solved(2.0)
    with pytest.raises(ValueError, match="inputs` differs"):
        solved(2.0000001)


def test_what_cannot_be_mapped_is_refused(ot):
    with pytest.raises(ValueError, match="Multinomial: give it as a Sampler"):
        space_of("inputs", ot.Multinomial(5, [0.2, 0.3]))
    with pytest.raises(TypeError, match=r"inputs\['a'\] must be a distribution of one variable"):
        space_of("inputs", {"a": ot.Normal(2)})
    with pytest.raises(TypeError, match="not an OpenTURNS RandomVector"):
        space_of("inputs", ot.RandomVector(ot.Normal(2)))
    with pytest.raises(TypeError, match=r"lambda x: model\(x\)\[0\]"):
        rarely.Static(ot.Normal(2), ot.SymbolicFunction(["a", "b"], ["a + b"]), above=5)


def test_a_missing_package_says_what_to_install(ot, monkeypatch):
    law = ot.Gumbel()
    sent = pickle.dumps(law)
    for module in [name for name in sys.modules if name.partition(".")[0] == "openturns"]:
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r'pip install "rarely\[openturns\]"'):
        space_of("inputs", law)
    error = tasks.raised(tasks.serve("a worker without it", sent, b"", "", 0), [])
    assert isinstance(error, ModelError) and "rarely[openturns]" in str(error)
