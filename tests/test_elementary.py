"""The functions that vector instructions get, against the C library's in long double."""

import itertools
import math

import numba
import numpy as np
import pytest

from rarely.backends.llvm import elementary, trigonometric

RNG = np.random.default_rng(1)
COUNT = 200_000
SPECIAL = [0.0, 5e-324, 1e-310, 2.0**-1022, 0.5, 1.0, 2.0, 2.5, 3.0, 709.9, 745.2, 2.0**53, 1.7e308, math.inf]
SPECIAL = np.array([*SPECIAL, *(-one for one in SPECIAL), math.nan])
ANY_SIZE = RNG.integers(1, 0x7FF << 52, COUNT).view(float)
# The last is the float that lies nearest to a multiple of pi / 2.
NEAR_QUARTERS = np.append(np.arange(1, 20_000) * (math.pi / 2), 6381956970095103 * 2.0**797)
ANGLES = np.concatenate([RNG.uniform(-10, 10, COUNT), ANY_SIZE, NEAR_QUARTERS])
CASES = {
    "exp": (elementary.exp, np.append(RNG.uniform(-746, 710, COUNT), RNG.normal(size=COUNT))),
    "log": (
        elementary.log,
        np.concatenate([ANY_SIZE, RNG.uniform(0.3, 3, COUNT), 1 + RNG.normal(0, 1e-9, 999)]),
    ),
    "tanh": (
        elementary.tanh,
        np.concatenate([ANY_SIZE, RNG.normal(size=COUNT), RNG.uniform(-21, 21, COUNT)]),
    ),
    "sin": (trigonometric.sin, ANGLES),
    "cos": (trigonometric.cos, ANGLES),
}


def assert_within_two_ulp(ours, function, *arguments):
    with np.errstate(all="ignore"):
        exact = function(*(np.asarray(one, np.longdouble) for one in arguments))
        rounded = exact.astype(float)
        ordinary = np.isfinite(rounded) & (rounded != 0)
        np.testing.assert_array_equal(ours[~ordinary], rounded[~ordinary])
        np.testing.assert_array_equal(np.signbit(ours[rounded == 0]), np.signbit(rounded[rounded == 0]))
        assert (abs(ours - exact) / np.spacing(abs(rounded)))[ordinary].max() <= 2


@pytest.mark.parametrize("name", CASES)
def test_each_function_is_within_two_ulp_and_has_the_same_special_values(name):
    function, points = CASES[name]
    points = np.append(points, SPECIAL)
    with np.errstate(all="ignore"):
        assert_within_two_ulp(numba.vectorize(lambda x: function(x))(points), getattr(np, name), points)


def test_so_is_a_power():
    bases = np.concatenate([ANY_SIZE, RNG.uniform(0.6, 1.5, COUNT)])
    pairs = [
        (bases, RNG.uniform(-720, 720, len(bases)) / np.log(bases)),
        (RNG.normal(0, 5, COUNT), RNG.integers(-40, 40, COUNT) / 2),
        np.transpose(list(itertools.product(SPECIAL, SPECIAL))),
    ]
    x, y = np.hstack(pairs)
    with np.errstate(all="ignore"):
        assert_within_two_ulp(numba.vectorize(lambda x, y: elementary.power(x, y))(x, y), np.power, x, y)
