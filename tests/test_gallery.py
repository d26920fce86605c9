"""The gallery's dynamic problems: their answers against published values, and against simulation."""

import dataclasses
import math

import numpy as np
import pytest
from dynamic.cases import quietly, sharply
from statistics_help import assert_close, assert_mean, assert_right
from tiers import validation

from rarely import AdaptiveSplitting, FixedSplitting, Genealogical, MonteCarlo, gallery
from rarely.gallery import fibre

# Computed apart from the gallery's own formulas and solvers.
ANSWERS = {
    "drifted-walk": 2.183677e-10,
    "drifted-brownian": 2.411955e-10,
    "ou-exit": 1.646044e-8,
    "brownian-maximum": 1.973175e-9,
    "mm1-overflow": 9.094947e-13,
    "tandem": 1.241763e-9,
    "tandem-hard": 4.720942e-12,
    "pocket": 3.082383e-10,
    "gaussian-walk": 5.411937e-11,
    "reverting-walk": 5.219813e-10,
    "pmd-isotropic": 1.506491e-10,
    "pmd-white-noise": 1.304457e-10,
}


def branching(levels, factor):
    return FixedSplitting(20_000, levels, factor, roulette=True)


@pytest.mark.parametrize("name", ANSWERS)
def test_exact_answers(name):
    problem = gallery.get(name)
    assert problem.name == name in gallery.names()
    assert problem.exact == pytest.approx(ANSWERS[name], rel=1e-6, abs=0)
    assert problem.exact_log10 == pytest.approx(math.log10(ANSWERS[name]))


def test_answers_follow_the_parameters():
    assert gallery.get("ou-exit", b=2).exact == pytest.approx(4.431337e-3, rel=1e-6, abs=0)
    assert gallery.get("pmd", threshold=5).exact is None
    assert gallery.get("drifted-walk", threshold=1012).exact_log10 == pytest.approx(
        -9.66081 - 2000 / math.log(10)
    )


@pytest.mark.parametrize(
    ("name", "parameters", "error", "message"),
    [
        ("drifted_walk", {}, ValueError, "did you mean 'drifted-walk'"),
        ("", {}, ValueError, "there are drifted-walk, "),
        ("ou-exit", {"k": 3}, TypeError, "no parameter 'k'; it takes b, dt"),
        ("ou-exit", {"b": 0.05}, ValueError, "b must be over 0.1"),
        ("fair-walk", {"k": 2.5}, TypeError, "whole number"),
        ("pocket", {"radius": 10**6}, ValueError, "at most 200"),
    ],
)
def test_wrong_names_and_parameters(name, parameters, error, message):
    with pytest.raises(error, match=message):
        gallery.get(name, **parameters)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameters", "method"),
    [
        validation("drifted-walk", {}, branching(np.arange(1.35, 11.9, math.log(2) / 2), 2)),
        ("mm1-overflow", {}, branching(range(2, 40), 2)),
        validation("fair-walk", {}, branching([1, 3, 7, 15, 31, 63], 2)),
        ("tandem", {}, branching(range(2, 30), 2)),
        validation("tandem-hard", {"capacity": 8}, AdaptiveSplitting(20_000, keep=0.5)),
        validation("pocket", {}, AdaptiveSplitting(20_000, keep=0.5)),
        ("gaussian-walk", {}, Genealogical(100_000, alpha=25 / 15)),
        validation(
            "reverting-walk", {"threshold": 8}, Genealogical(20_000, alpha=lambda t: 1.5 * 0.9 ** (50 - t))
        ),
        validation("pmd", {"threshold": 4}, MonteCarlo(100_000)),
        ("pmd", {}, Genealogical(100_000, alpha=4.0)),
        validation("pmd", {"threshold": 7}, Genealogical(100_000, alpha=6.0)),
        validation("pmd-isotropic", {}, Genealogical(100_000, alpha=7.0)),
        validation("pmd-white-noise", {}, Genealogical(100_000, alpha=6.5)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_simulation_agrees(name, parameters, method):
    problem = gallery.get(name, **parameters)
    result = problem.solve(method=method, rtol=0.04, seed=1, workers=1)
    assert result.mode == "compiled"
    error = math.hypot(result.relative_error, problem.exact_error)
    assert_close(result.probability / problem.exact, error, 1.0)


@pytest.mark.validation
def test_brownian_maximum_with_a_guide_that_knows_the_deadline():
    problem = gallery.get("brownian-maximum")
    event = dataclasses.replace(problem.event, guide=lambda x, t: -((6 - x) ** 2) / (1 - t))
    assert_right(sharply(event, AdaptiveSplitting(20_000, keep=0.5)), problem.exact)


@pytest.mark.validation
def test_the_reverting_walk_needs_an_alpha_that_grows():
    problem = gallery.get("reverting-walk")
    method = Genealogical(100_000, alpha=lambda t: 2.66 * 0.9 ** (50 - t))
    assert_right(sharply(problem.event, method, rtol=0.1), problem.exact, resolves=0.25)


@pytest.mark.slow
def test_the_deep_walk_is_past_the_range_of_a_float():
    problem = gallery.get("deep-walk")
    assert (problem.exact, problem.exact_log10) == (0, pytest.approx(-349.437))
    result = quietly(problem.event, Genealogical(500_000, alpha=2.0), runs=1)
    assert_close(result.log10, result.relative_error / math.log(10), problem.exact_log10, resolves=0.003)


def fields(count, **parameters):
    """Pulses at the end of the fibre, from the plain Python function."""
    model, rng = gallery.get("fibre-pulse", **parameters).event.model, np.random.default_rng(1)
    for _ in range(count):
        field = model.start.copy()
        for section in range(15):
            field = model.step(field, section, rng)
        yield field


def test_the_pulse_keeps_its_energy():
    (field,) = fields(1, nonlinearity=1.0)
    assert np.sum(abs(field) ** 2) == pytest.approx(
        np.sum(abs(gallery.get("fibre-pulse").event.model.start) ** 2)
    )


@pytest.mark.validation
def test_the_linear_limit_of_the_pulse():
    (field,) = fields(1, delay=0, nonlinearity=0)
    dispersed = 2 + (0.2 * 15) ** 2 / 8
    assert fibre.rms_width(field) ** 2 == pytest.approx(dispersed)
    added = [fibre.rms_width(field) ** 2 - dispersed for field in fields(1400, nonlinearity=0)]
    assert_mean(added, 15 * 0.5**2 / 4)  # a quarter of the mean squared group delay


def test_the_kerr_effect_holds_the_pulse_together():
    (field,) = fields(1, delay=0)
    assert fibre.rms_width(field) ** 2 < 2.5


@pytest.mark.validation
def test_the_tail_of_the_pulse_agrees_with_plain_monte_carlo():
    event = gallery.get("fibre-pulse", threshold=2.35).event
    plain = quietly(event, MonteCarlo(40_000), runs=1)
    selected = quietly(event, Genealogical(5000, alpha=4.0), runs=1)
    assert selected.mode == "compiled"
    assert 3e-3 < selected.probability < 3e-2
    error = math.hypot(plain.relative_error, selected.relative_error)
    assert_close(plain.probability / selected.probability, error, 1.0, resolves=0.35)
