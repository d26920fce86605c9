"""The vectorised passes over weights agree with NumPy."""

import math

import numpy as np
import pytest

from rarely.results.weights import exponentiate, extremes, total


@pytest.mark.parametrize("count", [1, 31, 32, 1000])
def test_they_agree_with_numpy(count):
    logs = np.random.default_rng(count).uniform(-600, 50, count)
    assert extremes(logs) == (logs.min(), logs.max())
    assert total(logs) == pytest.approx(math.fsum(logs), rel=1e-14)
    weights = logs.copy()
    assert exponentiate(weights) == logs.max()
    np.testing.assert_allclose(weights, np.exp(logs - logs.max()), rtol=2e-13)


def test_a_log_far_under_the_rest_weighs_nothing():
    weights = np.array([-math.inf, -1e300, -800.0, 3.0])
    assert exponentiate(weights) == 3.0
    assert weights.tolist() == [0.0, 0.0, 0.0, 1.0]


def test_no_weight_at_all_has_no_unit():
    weights = np.full(5, -math.inf)
    assert exponentiate(weights) == -math.inf
    assert not weights.any()
