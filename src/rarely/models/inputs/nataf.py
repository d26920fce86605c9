"""Nataf's model: the correlations of normal scores that give the inputs the correlations that are wanted.

Let a_k and b_k be the coefficients of two inputs, standardised, in the orthonormal Hermite polynomials of
their normal scores. Where the scores have the correlation r, the inputs have the sum of a_k b_k r^k
(Mehler's formula). That rises with r, and its values at -1 and 1 are the bounds of Hoeffding and Frechet.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from rarely.models.inputs.spaces import Independent

_REACH = 24.0  # in z; a lognormal's variance lies around twice its log spread
_SMOOTH_STEP, _STAIRCASE_STEP = 2.0**-6, 2.0**-11  # the trapezoid rule errs by about a step at a jump
_MOST_TERMS, _NEGLIGIBLE = 400, 1e-10  # the second is the share of the variance in the terms left out
_UNSEEN = 1e-3  # the density of the variance, at the end of the range, past which it cannot be trusted
_BISECTIONS = 44
_NUMBERS_AT_ONCE = 2**20


def normal_correlation(
    wanted: np.ndarray, kind: str, marginals: Independent, labels: Sequence[str]
) -> np.ndarray:
    """Refuses a pair that cannot reach its correlation. The whole may still not be positive definite."""
    first, second = np.nonzero(np.triu(wanted, 1))
    if kind == "normal" or not len(first):
        return wanted
    if kind == "spearman" and not marginals.discrete.any():
        return 2 * np.sin(wanted * math.pi / 6)
    tied = np.union1d(first, second)
    series = _Series(marginals, tied, kind, labels)
    i, j, targets = np.searchsorted(tied, first), np.searchsorted(tied, second), wanted[first, second]
    lows, highs = series.lowest[i, j], series.highest[i, j]
    for pair in np.flatnonzero((targets < lows - 1e-9) | (targets > highs + 1e-9))[:1]:
        raise ValueError(
            f"{labels[first[pair]]} and {labels[second[pair]]} cannot have a {kind.title()} correlation of "
            f"{targets[pair]:g}: with these marginals it lies between {lows[pair]:.4g} and {highs[pair]:.4g}"
            + '. A rank correlation, kind="spearman", has no such bounds'
            * (not marginals.discrete.any())
        )
    found = np.eye(len(wanted))
    for part in np.array_split(np.arange(len(i)), 1 + len(i) * len(series.terms) // _NUMBERS_AT_ONCE):
        found[first[part], second[part]] = series.solved(i[part], j[part], targets[part])
    return found + np.triu(found, 1).T


class _Series:
    """For the `tied` inputs or, for Spearman's correlation, for their ranks."""

    def __init__(self, marginals: Independent, tied: np.ndarray, kind: str, labels: Sequence[str]) -> None:
        step = _STAIRCASE_STEP if marginals.discrete[tied].any() else _SMOOTH_STEP
        z = np.arange(-_REACH, _REACH + step / 2, step)
        root = np.sqrt(np.exp(-z * z / 2) * step / math.sqrt(2 * math.pi))  # of each node's weight
        chunks = np.array_split(z, 1 + len(z) * marginals.dimension // _NUMBERS_AT_ONCE)
        x = np.vstack(
            [marginals.units(np.outer(part, np.ones(marginals.dimension)))[:, tied] for part in chunks]
        )
        for column, place in zip(x.T, tied, strict=True):
            if kind == "spearman":
                column[:] = _ranks(column, root**2) if marginals.discrete[place] else special.ndtr(z)
            column[:] = _standardised(column, root, labels[place])
            ends = np.searchsorted(z, np.clip(marginals.exact[place], -_REACH, _REACH - step))
            if not (column[ends] ** 2 < _UNSEEN * step).all():
                raise ValueError(
                    f"{labels[place]} has no finite variance, or too heavy a tail to work it out, and so no "
                    'Pearson correlation: give a rank correlation, with kind="spearman"'
                )
        self.lowest, self.highest = x.T @ x[::-1], x.T @ x
        terms, left, earlier, hermite = [], np.ones(len(tied)), np.zeros(len(z)), root
        for k in range(_MOST_TERMS):
            earlier, hermite = hermite, (z * hermite - math.sqrt(k) * earlier) / math.sqrt(k + 1)
            terms.append(hermite @ x)
            if (left := left - terms[-1] ** 2).max() < _NEGLIGIBLE:
                break
        self.terms = np.array(terms)

    def solved(self, i: np.ndarray, j: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The r of each pair. What the series lacks at the bound is added as one more term."""
        side = np.sign(targets)
        products = self.terms[:, i] * self.terms[:, j] * side ** np.arange(len(self.terms))[:, None]
        bounds = np.where(side > 0, self.highest[i, j], -self.lowest[i, j])
        coefficients = np.vstack([np.zeros(len(i)), products, bounds - products.sum(axis=0)])
        size, step = np.full(len(i), 0.5), 0.5
        for _ in range(_BISECTIONS):
            reached, step = np.polynomial.polynomial.polyval(size, coefficients, tensor=False), step / 2
            size += np.where(reached < np.abs(targets), step, -step)
        return side * size


def _ranks(rising: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Tied values share the middle of their ranks."""
    which = np.unique(rising, return_inverse=True)[1]
    masses = np.bincount(which, weights)
    return (np.cumsum(masses) - masses / 2)[which]


def _standardised(values: np.ndarray, root: np.ndarray, label: str) -> np.ndarray:
    """With mean 0 and variance 1, and then times `root`."""
    if values[0] == values[-1]:
        raise ValueError(f"{label} is constant, so it can have no correlation")
    with np.errstate(all="ignore"):
        weighted = (values - values[len(values) // 2]) * root
        weighted -= root * (root @ weighted)
        weighted /= np.abs(weighted).max()
        return weighted / np.linalg.norm(weighted)
