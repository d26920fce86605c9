"""The one way in which tests compare a random estimate with an exact answer."""

import numpy as np
from scipy import stats


def assert_close(value, error, exact, *, resolves=0.1):
    """Within four standard errors, in a test sharp enough to catch a relative bias of `resolves`."""
    assert resolves < 1, "a check that cannot tell the answer from 0: use more samples, or a likelier event"
    assert 4 * error <= resolves * abs(exact), f"too blunt: standard error {error:.3g} on {exact:.6g}"
    assert abs(value - exact) <= 4 * error, f"{value:.6g} +- {error:.2g} is not {exact:.6g}"


def assert_mean(samples, exact, *, resolves=0.1):
    """The mean of independent samples, judged by their own spread."""
    samples = np.asarray(samples, dtype=float)
    assert_close(samples.mean(), samples.std(ddof=1) / np.sqrt(samples.size), exact, resolves=resolves)


def assert_right(result, exact, *, resolves=0.1):
    """A result of `estimate`, judged by its own error bar."""
    assert_close(result.probability, result.relative_error * result.probability, exact, resolves=resolves)


def assert_coverage(held, trials, low=0.95, high=0.95):
    """Intervals held `held` times in `trials`, as they would at some true rate in [low, high]."""
    assert stats.binom.cdf(held, trials, low) > 1e-4, f"only {held} of {trials} intervals held"
    assert stats.binom.sf(held - 1, trials, high) > 1e-4, f"{held} of {trials} held: too wide"
