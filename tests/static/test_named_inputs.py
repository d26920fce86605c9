"""Inputs by name in every mode, and laws given by their moments."""

import math
import pickle
from functools import partial

import numpy as np
import pytest
from scipy import stats
from statistics_help import assert_right
from tiers import quick, slow

import rarely
from rarely.models.inputs.names import named_inputs

INPUTS = {"strength": stats.norm(45, 3), "load": stats.norm(20, 4)}
SHIFTED = rarely.ImportanceSampling(4000, rarely.NormalMixture([rarely.Bump((-3.0, 4.0))]))
pytestmark = pytest.mark.filterwarnings("error::rarely.SlowModeNotice")


def in_another_order(load, strength, factor=1.0):
    return strength - factor * load


def by_keyword(*, load, strength, factor=1.0):
    return strength - factor * load


def in_one(x):
    strength, _ = x
    return (x.strength + x["strength"] + strength) / 3 - x[1]


def with_the_rest(strength, **others):
    return strength - others["load"]


def solved(inputs, score, mode, method=SHIFTED, **options):
    return rarely.estimate(
        rarely.Static(inputs, score, below=0, mode=mode), method, runs=1, seed=1, **options
    )


@pytest.mark.parametrize(
    ("score", "mode"),
    [
        *(quick(score, mode) for score in (in_another_order, by_keyword, in_one, with_the_rest)
          for mode in ("python", "vectorized")),
        *(slow(score, "compiled") for score in (in_another_order, by_keyword, in_one)),
        quick(partial(by_keyword, factor=1.0), "python"),
    ],
)  # fmt: skip
def test_a_score_takes_its_inputs_by_name(score, mode):
    result = solved(INPUTS, score, mode)
    as_a_list = solved(list(INPUTS.values()), lambda x: x[:, 0] - x[:, 1], "vectorized")
    assert result.mode == mode
    assert result.probability == as_a_list.probability
    assert_right(result, stats.norm.sf(5), resolves=0.2)


@pytest.mark.parametrize("mode", [quick("python"), quick("vectorized"), slow("compiled")])
def test_any_text_is_a_name(mode):
    inputs = dict(zip(["T", "wind load"], INPUTS.values(), strict=True))
    assert_right(solved(inputs, lambda x: x.T - x["wind load"], mode), stats.norm.sf(5), resolves=0.2)


@pytest.mark.parametrize(
    ("score", "words"),
    [
        (lambda strength, laod: 0, "no input is called 'laod', and it has no argument for 'load'"),
        (lambda strength, laod=1.0: 0, "no argument for 'load'"),
        (lambda strength: 0, "no argument for 'load'"),
        (lambda strength, load, span: 0, "no input is called 'span'"),
        (3.0, "score must be a function"),
    ],
)
def test_a_score_that_does_not_fit_the_names_is_refused(score, words):
    with pytest.raises(TypeError, match=words):
        rarely.Static(INPUTS, score, below=0)


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ({}, "at least one"),
        ({1: stats.norm()}, "must be a string"),
        ({"span": 4.0}, r"inputs\['span'\] must"),
    ],
)
def test_a_wrong_dict_is_refused(inputs, words):
    with pytest.raises((TypeError, ValueError), match=words):
        rarely.Static(inputs, lambda x: 0.0, below=0)


@pytest.mark.parametrize("mode", [quick("python"), quick("vectorized"), slow("compiled")])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_failure_shows_the_inputs_by_name(mode):
    with pytest.raises(rarely.ModelError, match=r"\(strength=[\d.]+, load=[\d.]+\).*NaN"):
        solved(INPUTS, lambda load, strength: np.sqrt(strength - load), mode)


def test_named_inputs_are_not_mistaken_for_an_array():
    with pytest.raises(rarely.ModelError, match="by name, and is no array"):
        solved(INPUTS, lambda x: max(2 * x), "python")
    assert pickle.loads(pickle.dumps(named_inputs(("a", "b c"), (1.0, 2.0))))["b c"] == 2.0


def test_a_proposal_goes_by_name():
    method = rarely.ImportanceSampling(20_000, {"load": stats.norm(36, 4), "strength": stats.norm(36, 3)})
    assert_right(solved(INPUTS, by_keyword, "vectorized", method), stats.norm.sf(5))
    wrong = rarely.ImportanceSampling(10, {"load": stats.norm(), "span": stats.norm()})
    with pytest.raises(ValueError, match="proposal has the names 'load', 'span'"):
        solved(INPUTS, by_keyword, "vectorized", wrong)


def test_an_executable_takes_its_inputs_by_name():
    inputs = {"strength": stats.norm(22, 3), "wind load": stats.norm(20, 4)}
    program = rarely.Executable(["awk", "BEGIN {print {strength} - {wind load}}"])
    results = [
        solved(inputs, score, "python", rarely.MonteCarlo(20)) for score in (program, lambda x: x[0] - x[1])
    ]
    assert 0 < results[0].probability == results[1].probability
    with pytest.raises(ValueError, match=r"\{laod\}, which is no input, and lacks 'load'"):
        rarely.Static(INPUTS, rarely.Executable(["echo", "{strength}", "{laod}"]), below=0)


def test_a_checkpoint_knows_the_order_of_the_names(tmp_path):
    first = solved(INPUTS, by_keyword, "vectorized", checkpoint=tmp_path)
    assert (
        solved(dict(INPUTS), by_keyword, "vectorized", checkpoint=tmp_path).probability == first.probability
    )
    with pytest.raises(ValueError, match="their order"):
        solved(dict(reversed(INPUTS.items())), by_keyword, "vectorized", checkpoint=tmp_path)


@pytest.mark.parametrize(
    "family",
    ["norm", "lognormal", stats.gumbel_r, "uniform", "expon", "gamma", "weibull", "frechet", "pareto"],
)
@pytest.mark.parametrize(("mean", "std"), [(2.1e11, 2.1e9), (2e-9, 3e-9)])
def test_a_law_has_the_moments_that_were_asked_for(family, mean, std):
    law = rarely.by_moments(family, mean, std)
    assert (law.mean(), law.std()) == pytest.approx((mean, std), rel=1e-9, abs=0)


def test_shapes_are_fitted_without_a_shift_and_kept_where_given():
    assert rarely.by_moments("lognorm", 5, 1).support() == (0, math.inf)
    assert rarely.by_moments("weibull_min", 5, 5).args == pytest.approx((1.0,))
    assert rarely.by_moments("beta", 0.5, math.sqrt(1 / 12)).args == pytest.approx((1.0, 1.0))
    assert rarely.by_moments(stats.t(df=5), 1, 2).stats("mvk") == pytest.approx((1, 4, 6))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("lognorm", -1, 1), "mean must be positive"),
        (("norm", 1, 0), "std must be positive"),
        (("t", 1, 1), "do not single out"),
        (("truncnorm", 1, 1), "do not single out"),
        (("triang", 1, 1), "do not single out"),
        (("cauchy", 1, 1), "no finite mean"),
        (("beta", 5, 1), "no beta law"),
        (("lomax", 1, 0.5), "no lomax law"),
        (("poisson", 1, 1), "discrete"),
        (("gumble", 1, 1), "no family 'gumble'"),
        ((np.random.normal, 1, 1), "must be a scipy.stats family"),
    ],
)
def test_impossible_moments_are_refused(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        rarely.by_moments(*arguments)
