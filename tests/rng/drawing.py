"""Running an expression in `rng` as compiled code, and judging what it draws."""

import functools

import numba
import numpy as np
from scipy import stats
from statistics_help import assert_close

from rarely.backends.draws import new_rng, seed_rng

KEY = np.uint64(0x243F6A8885A308D3), np.uint64(0x13198A2E03707344)
SIGNIFICANCE = 1e-5


@functools.cache
def _kernel(expression):
    namespace = {"np": np, "new_rng": new_rng, "seed_rng": seed_rng}
    source = f"""
def kernel(key0, key1, block, a=None, b=None, c=None, n=None):
    rng = new_rng()
    seed_rng(rng, key0, key1, block)
    return {expression}
"""
    exec(source, namespace)
    return numba.njit(namespace["kernel"])


def run(expression, *parameters, n=0, key=KEY, block=0):
    """The value of an expression in `rng`, the parameters `a`, `b`, `c`, and a count `n`."""
    padded = (*parameters, None, None, None)[:3]
    return _kernel(expression)(*map(np.uint64, key), block, *padded, n)


def draw(call, *parameters, n=200_000):
    """`n` separate calls."""
    return run(f"np.array([rng.{call} for _ in range(n)])", *parameters, n=n)


def assert_counts(counts, probabilities):
    counts, probabilities = np.ravel(counts), np.ravel(probabilities)
    possible = probabilities > 0
    assert not counts[~possible].any()
    expected = probabilities[possible] / probabilities.sum() * counts.sum()
    assert stats.chisquare(counts[possible], expected).pvalue > SIGNIFICANCE


def assert_frequency(happened, exact):
    assert_close(np.mean(happened), np.sqrt(exact * (1 - exact) / np.size(happened)), exact)


def assert_distribution(samples, exact):
    """Counts in a hundred equal bins, and in ever smaller ones out to where ten samples are expected."""
    tails = np.geomspace(10 / samples.size, 0.005, 6)
    edges = np.unique(exact.ppf(np.concatenate([tails, np.arange(1, 100) / 100, 1 - tails])))
    counts = np.diff(np.searchsorted(np.sort(samples), edges, side="right"), prepend=0, append=samples.size)
    assert_counts(counts, np.diff(exact.cdf(edges), prepend=0, append=1))
