"""Correlated inputs under a normal copula, against closed forms."""

import math

import numpy as np
import pandas
import pytest
from scipy import stats
from statistics_help import assert_right

import rarely
from rarely.models.inputs import space_of

NORMAL, UNIFORM, COIN = stats.norm(), stats.uniform(), stats.bernoulli(0.5)
ABC = {"a": NORMAL, "b": NORMAL, "c": NORMAL}


def copula_of(joint):
    factor = space_of("inputs", joint).standardised(np.eye(len(joint.marginals)))
    return factor.T @ factor


def of_lognormals(rho, s, t):
    return math.log1p(rho * math.sqrt(math.expm1(s * s) * math.expm1(t * t))) / (s * t)


@pytest.mark.parametrize(
    ("laws", "kind", "rho", "exact", "within"),
    [
        ((stats.norm(2e11, 1e3), stats.norm(0, 1e-9)), "pearson", -0.7, -0.7, 1e-7),
        ((stats.lognorm(0.3), stats.lognorm(1.0)), "pearson", -0.5, of_lognormals(-0.5, 0.3, 1.0), 1e-8),
        ((stats.lognorm(3.0), stats.lognorm(3.0)), "pearson", 0.2, of_lognormals(0.2, 3.0, 3.0), 1e-8),
        ((UNIFORM, UNIFORM), "pearson", 0.9, 2 * math.sin(0.9 * math.pi / 6), 1e-7),
        ((NORMAL, UNIFORM), "pearson", 0.5, 0.5 * math.sqrt(math.pi / 3), 1e-7),
        ((COIN, COIN), "pearson", 0.8, math.sin(0.8 * math.pi / 2), 1e-3),
        ((COIN, COIN), "spearman", -0.4, math.sin(-0.4 * math.pi / 2), 1e-3),
        ((stats.cauchy(), NORMAL), "spearman", 0.6, 2 * math.sin(0.1 * math.pi), 1e-12),
        ((stats.cauchy(), COIN), "normal", 0.6, 0.6, 1e-12),
    ],
)
def test_the_copula_gives_the_correlation_that_was_asked_for(laws, kind, rho, exact, within):
    assert copula_of(rarely.Joint(laws, rho, kind=kind))[0, 1] == pytest.approx(exact, abs=within)


def test_every_form_of_the_matrix_is_read_by_name():
    matrix = np.array([[1, 0.5, 0], [0.5, 1, -0.2], [0, -0.2, 1]])
    table = pandas.DataFrame(matrix, list("abc"), list("abc")).loc[list("cab"), list("bca")]
    for given in matrix.tolist(), table, {("b", "a"): 0.5, ("b", "c"): -0.2}:
        assert copula_of(rarely.Joint(ABC, given)) == pytest.approx(matrix, abs=1e-9)


def product(**options):
    """log(a b) is normal, with the variance 0.25 + 1 + 2 * 0.5 * r."""
    joint = rarely.Joint({"a": stats.lognorm(0.5), "b": stats.lognorm(1.0)}, 0.6)
    spread = math.sqrt(1.25 + of_lognormals(0.6, 0.5, 1.0))
    return rarely.Static(joint, lambda a, b: a * b, above=math.exp(5 * spread), mode="vectorized", **options)


def test_a_probability_under_correlation():
    assert_right(rarely.estimate(product(), seed=1), stats.norm.sf(5), resolves=0.11)


def test_a_joint_as_a_proposal_goes_by_name():
    laws = {"b": stats.lognorm(1.0, scale=math.exp(4.8)), "a": stats.lognorm(0.5, scale=math.exp(2.1))}
    method = rarely.ImportanceSampling(20_000, rarely.Joint(laws, 0.5, kind="normal"))
    assert_right(rarely.estimate(product(), method, runs=1, seed=1), stats.norm.sf(5))


CONFLICT = {("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9, ("a", "d"): 0.1}


@pytest.mark.parametrize(
    ("laws", "correlation", "words"),
    [
        ({"d": NORMAL, **ABC, "e": NORMAL}, CONFLICT, "among 'a', 'b' and 'c': .* not positive definite"),
        ([NORMAL] * 3, -0.6, r"among marginals\[0\], marginals\[1\] and marginals\[2\]"),
        (dict.fromkeys("abc", stats.lognorm(0.6)), -0.45, "no normal copula .* 'a', 'b' and 'c'"),
        (dict.fromkeys("ab", stats.lognorm(1.0)), -0.5, r"'a' and 'b' cannot .* between -0\.3679 and 1"),
        ({"a": NORMAL, "b": stats.t(2)}, 0.5, "'b' has no finite variance"),
        ({"a": NORMAL, "b": stats.cauchy()}, 0.5, "'b' has no finite variance"),
        ({"a": NORMAL, "b": stats.randint(3, 4)}, 0.5, "'b' is constant"),
        (ABC, {("a", "c"): 1.0}, "among 'a' and 'c' are singular"),
        (ABC, {("a", "c"): 60}, "'a' and 'c' must lie between -1 and 1"),
        (ABC, np.where(np.eye(3), 1, np.nan), "'a' and 'b' must lie between -1 and 1, not nan"),
        (ABC, {("a", "c"): 0.5, ("c", "a"): 0.4}, "'a' and 'c' have both 0.5 and 0.4"),
        (ABC, {("a", "z"): 0.5}, "names 'z'"),
        (ABC, 4 * np.eye(3), "'a' with itself must be 1"),
        (ABC, np.eye(2), "must be 3 by 3"),
        ([NORMAL] * 1001, 0.1, "at most 1,000"),
    ],
)
def test_an_impossible_correlation_is_refused_by_name(laws, correlation, words):
    with pytest.raises(ValueError, match=words):
        rarely.Joint(laws, correlation)


def test_a_checkpoint_knows_the_correlation_and_its_kind(tmp_path):
    def solved(rho, **kind):
        event = rarely.Static(rarely.Joint(ABC, rho, **kind), lambda x: x.a + x.b, above=1, mode="vectorized")
        return rarely.estimate(event, rarely.MonteCarlo(100), runs=1, checkpoint=tmp_path).probability

    assert solved(0.5) == solved(0.5)
    with pytest.raises(ValueError, match="correlation` differs"):
        solved(0.4)
    with pytest.raises(ValueError, match="kind` differs"):
        solved(0.5, kind="spearman")
