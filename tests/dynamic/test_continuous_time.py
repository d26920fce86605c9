"""Diffusions and jump processes give the answer of continuous time."""

import math

import numpy as np
import pytest
from dynamic.cases import TOO_FEW_FOR_LANES, assert_mean_is, every_mode, modes, quietly, sharply
from scipy import stats
from statistics_help import assert_right
from tiers import slow

from rarely import (
    AdaptiveSplitting,
    Diffusion,
    Endpoint,
    FixedEffort,
    Genealogical,
    Hitting,
    Jump,
    ModelError,
    MonteCarlo,
)

Q = stats.norm.sf
MIXING = np.array([[0.6, 0.0, 0.0], [0.0, 0.48, 0.64]])  # the two coordinates add up to a standard motion


def still(x, t):
    return 0.0 * x


def total(x):
    return x.T[0] + x.T[1]


NOISES = {
    "number": math.sqrt(0.5),
    "vector": [0.6, 0.8],
    "matrix": MIXING,
    "function": lambda x, t: math.sqrt(0.5),
    "matrix-function": lambda x, t: MIXING,
}


@modes(python=slow)
@pytest.mark.parametrize("form", NOISES)
def test_every_form_of_noise_crosses_a_barrier_between_steps(mode, form):
    model = Diffusion(still, NOISES[form], np.zeros(2), dt=0.5, mode=mode)
    event = Hitting(model, total, above=1.0, within=1.0)
    assert_right(sharply(event, MonteCarlo(TOO_FEW_FOR_LANES)), 2 * Q(1))


@modes(python=slow)
def test_noise_that_depends_on_the_state_is_read_as_ito_does(mode):
    price = Diffusion(still, lambda x, t: 0.8 * x, 1.0, dt=0.02, mode=mode)
    assert_right(sharply(Endpoint(price, above=1.0, time=1), MonteCarlo(TOO_FEW_FOR_LANES)), Q(0.4))


@modes(python=slow)
def test_a_tuple_state_with_noise_on_one_coordinate(mode):
    inertia = Diffusion(lambda x, t: (x[1], 0.0), (0.0, 1.0), (0.0, 0.0), dt=0.125, mode=mode)
    event = Endpoint(inertia, lambda x: x[0], above=0.5, time=1)
    assert_right(sharply(event, MonteCarlo(TOO_FEW_FOR_LANES)), Q(0.5 * math.sqrt(3)))


@every_mode
def test_a_deadline_between_two_steps(mode):
    event = Hitting(Diffusion(still, 1.0, 0.0, dt=1.0, mode=mode), below=-1.0, within=1.5)
    result = sharply(event, AdaptiveSplitting(3000, keep=0.5), paths=20)
    assert_right(result, 2 * Q(1 / math.sqrt(1.5)))
    assert all(path.states[-1] == -1 and path.times[-1] <= 1.5 for path in result.paths)


@every_mode
def test_holding_times_are_real(mode):
    arrivals = Jump(lambda x: (2.0,), [1], 0, mode=mode)
    result = sharply(Hitting(arrivals, above=5, within=1.5), FixedEffort(4000, [2, 4]), paths=5)
    fifth = stats.gamma(5, scale=0.5)
    assert_right(result, fifth.cdf(1.5))
    assert_mean_is(result.duration, fifth.expect(ub=1.5, conditional=True))
    for path in result.paths:
        assert path.states.tolist() == list(range(6))
        assert (np.diff(path.times) > 0).all()


@modes(python=slow)
def test_a_state_with_no_way_out(mode):
    cells = Jump(lambda x: (1.0 * x, 1.0 * x), [1, -1], 1, mode=mode)
    assert_right(sharply(Hitting(cells, above=4, before=-1), AdaptiveSplitting(2000)), 1 / 4)
    assert_right(sharply(Endpoint(cells, below=0, time=3.0), Genealogical(2000, 0.1, every=0.5)), 3 / 4)


@every_mode
@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda mode: Jump(lambda x: (1.0, 2.5 - x), [1, 0], 1, mode=mode), "rates .* state 3 .*negative"),
        (lambda mode: Jump(lambda x: (np.sqrt(2.5 - x),), [1], 1, mode=mode), "rates .* state 3 .*NaN"),
        (lambda mode: Jump(lambda x: (1.0, 1.0), [1, 2, 3], 1, mode=mode), "rates.* failed .*numbers"),
        (lambda mode: Diffusion(lambda x, t: -x * x * x, 1.0, 9.0, dt=1.0, mode=mode), "blew up.*smaller dt"),
        (
            lambda mode: Diffusion(still, lambda x, t: np.ones(2), 1.0, dt=1.0, mode=mode),
            r"noise has shape \(2,\)",
        ),
    ],
    ids=["negative", "nan", "lengths", "blows-up", "noise-shape"],
)
def test_a_model_that_misbehaves_is_named(mode, make, message):
    with pytest.raises(ModelError, match=message):
        quietly(Endpoint(make(mode), above=9.0, time=50), MonteCarlo(5), runs=1)
