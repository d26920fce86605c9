"""Every dynamic method is unbiased, on every kind of model, in every mode.

The chains in discrete time have tied scores and get 6 particles, where a bias of order 1 / N would show.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pytest
from dynamic.cases import chain, driven, every_mode, ruin, ruin_probability, sharply
from scipy import stats
from statistics_help import assert_right

from rarely import (
    AdaptiveSplitting,
    Diffusion,
    Endpoint,
    FixedEffort,
    FixedSplitting,
    Genealogical,
    Hitting,
    ImportanceSampling,
    Jump,
    LastParticle,
    MonteCarlo,
)


class Case(NamedTuple):
    event: Any
    exact: float
    particles: int
    proposal: Any
    levels: tuple = ()


def ruin_to_four(mode):
    def fair_step(x, t, u):
        return x + 2 * (u < 0.5) - 1, np.log(1.2 - 0.4 * (u < 0.5))

    event = Hitting(ruin(mode), above=4, before=0)
    return Case(event, ruin_probability(4), 6, driven(fair_step, "uniform", mode), (1.5, 2, 3))


def queue_to_four(mode):
    event = Hitting(Jump(lambda x: (1.0, 1.5), [1, -1], 1, mode=mode), above=4, before=0)
    return Case(event, ruin_probability(4), 300, lambda x: (1.3, 1.3), (2, 3))


def brownian_descent(mode):
    event = Hitting(Diffusion(lambda x, t: 1.0, 1.0, -0.5, dt=0.1, mode=mode), below=-1.3, before=0)
    return Case(event, math.expm1(1) / math.expm1(2.6), 300, lambda x, t: 0.0, (-0.7, -0.9, -1.1))


def coins(mode):
    def loaded_coin(x, t, u):
        return x + (u < 0.6), np.log(1.25 - (1.25 - 0.5 / 0.6) * (u < 0.6))

    event = Endpoint(chain(lambda x, t, u: x + (u < 0.5), 0, mode, "uniform"), above=4, time=5)
    return Case(event, 6 / 32, 6, driven(loaded_coin, "uniform", mode))


def arrivals(mode):
    event = Endpoint(Jump(lambda x: (1.0,), [1], 0, mode=mode), above=8, time=3.5)
    return Case(event, stats.poisson(3.5).sf(7), 300, lambda x: (1.4,))


def brownian_end(mode):
    event = Endpoint(Diffusion(lambda x, t: t, 1.0, 0.0, dt=0.5, mode=mode), below=1.0, time=2.2)
    return Case(event, stats.norm(2.2**2 / 2, math.sqrt(2.2)).cdf(1), 300, lambda x, t: t - 0.5)


INDEPENDENT = {
    "monte-carlo": lambda case: MonteCarlo(case.particles),
    "importance": lambda case: ImportanceSampling(case.particles, case.proposal),
}
FOR_HITTING = INDEPENDENT | {
    "keep": lambda case: FixedEffort(case.particles, case.levels),
    "redraw": lambda case: FixedEffort(case.particles, case.levels, "redraw"),
    "adaptive": lambda case: AdaptiveSplitting(case.particles, keep=0.6),
    "last-particle": lambda case: LastParticle(case.particles),
    "branching": lambda case: FixedSplitting(case.particles, case.levels, 1.7),
    "roulette": lambda case: FixedSplitting(case.particles, case.levels, 1.7, roulette=True),
    "keep-hybrid": lambda case: FixedEffort(case.particles, case.levels, proposal=case.proposal),
    "adaptive-hybrid": lambda case: AdaptiveSplitting(case.particles, keep=0.6, proposal=case.proposal),
    "roulette-hybrid": lambda case: FixedSplitting(
        case.particles, case.levels, 1.4, roulette=True, proposal=case.proposal
    ),
}
FOR_ENDPOINT = INDEPENDENT | {
    "alpha-systematic": lambda case: Genealogical(case.particles, alpha=0.7),
    "alpha-multinomial": lambda case: Genealogical(case.particles, alpha=0.7, resampling="multinomial"),
    "beta-stratified": lambda case: Genealogical(case.particles, beta=0.2, resampling="stratified"),
    "varying-residual": lambda case: Genealogical(
        case.particles, alpha=lambda t: 0.3 + 0.1 * t, every=2, resampling="residual"
    ),
    "potential": lambda case: Genealogical(
        case.particles, potential=lambda x, t, last: (0.1 * (x - last), x)
    ),
    "alpha-hybrid": lambda case: Genealogical(case.particles, alpha=0.4, proposal=case.proposal),
}
GRID = [
    pytest.param(case, method, id=f"{case.__name__}-{name}")
    for cases, methods in [
        ([ruin_to_four, queue_to_four, brownian_descent], FOR_HITTING),
        ([coins, arrivals, brownian_end], FOR_ENDPOINT),
    ]
    for case in cases
    for name, method in methods.items()
]


@every_mode
@pytest.mark.parametrize(("make_case", "make_method"), GRID)
def test_unbiased(make_case, make_method, mode):
    case = make_case(mode)
    result = sharply(case.event, make_method(case), rtol=0.045)
    assert result.mode == mode
    assert result.probability == pytest.approx(result.runs.mean())
    assert_right(result, case.exact)
