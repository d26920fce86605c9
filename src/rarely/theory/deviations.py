"""Bounds on the chance that fixed splitting misses by a given share (Lagnoux, 2006, section 4).

A root's successes Z are the last generation of a Galton-Watson tree, so E[s^Z] = g(f(f(...f(s)))), with
f(s) = (1 + p (s - 1))^R at each level and g(s) = 1 + p (s - 1) for the root. Chernoff's bound (51) is

    P(|estimate / P - 1| >= alpha) <= sum over both signs of exp(-N sup_t [t E[Z] (1 +- alpha) - psi(t)]),

where psi(t) = log E[exp(t Z)]. It assumes that success at a level does not depend on where the last
level was entered.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from rarely import checks
from rarely.theory.branching import Factors, branching_variance, checked_tree, launched


def deviation_bound(
    alpha: float,
    level_probabilities: Iterable[float],
    factors: Factors,
    *,
    particles: int,
    kind: str = "chernoff",
) -> float:
    """Bound the probability that a run of `FixedSplitting` has a relative error of `alpha` or more.

    The bounds are those of Lagnoux (2006). Chebyshev's is the relative variance over alpha^2. Chernoff's
    comes from the generating function of the number of hits, and falls exponentially in N.

    Parameters
    ----------
    alpha : float
        The relative error: 0.1 is 10%.
    level_probabilities : sequence of float
        The probability of reaching each level from the one before. The last is for the threshold itself.
    factors : float or sequence of float
        The mean number of paths that leave a level for each that arrives: one number, or one for each
        intermediate level.
    particles : int
        The number N of paths that start.
    kind : {"chernoff", "chebyshev", "chernoff-closed"}
        Equation 51, with the generating function iterated exactly; equation 43; or equation 85, with closed
        forms for it, which needs equal level probabilities p and factors 1 / p.

    Returns
    -------
    float
        The upper bound.

    Examples
    --------
    >>> from rarely import theory
    >>> round(theory.deviation_bound(0.5, [0.2] * 3, 5, particles=1000, kind="chebyshev"), 3)
    0.048
    >>> theory.deviation_bound(0.5, [0.2] * 3, 5, particles=1000) < 0.001
    True
    """
    checks.choice("kind", kind, ("chebyshev", "chernoff", "chernoff-closed"))
    alpha, particles = checks.positive("alpha", alpha), checks.count("particles", particles)
    chances, splits = checked_tree(level_probabilities, factors)
    variance = branching_variance(chances, splits)
    if kind == "chebyshev" or variance == 0:
        return min(1.0, variance / (particles * alpha**2))
    if kind == "chernoff-closed" and not np.allclose(np.outer(splits, chances), 1, rtol=0, atol=1e-12):
        raise ValueError('"chernoff-closed" needs equal level probabilities p and factors 1 / p')
    psi = partial(log_transform if kind == "chernoff" else _closed_log_transform, chances, splits)
    mean = launched(chances, splits)[-1] * chances[-1]
    guess = alpha / (mean * variance)  # the best t if Z were normal
    rates = [_cramer(psi, mean * (1 + side * alpha), side * guess) for side in (-1, 1)]
    return min(1.0, sum(math.exp(-particles * rate) for rate in rates))


def iterate(s: ArrayLike, factor: float, generations: int) -> np.ndarray:
    """The generating function E[s^Z] of the number Z of paths in generation n (Lagnoux 2006, section 4).

    Each path has R copies, each of which succeeds with probability 1 / R. For a whole R, this is the n-th
    iterate of f(s) = (1 + (s - 1) / R)^R.

    Parameters
    ----------
    s : array_like
        Where to evaluate it; 0 or more.
    factor : float
        The splitting factor R, over 1.
    generations : int
        The number n of generations.

    Returns
    -------
    ndarray
        Its values, in the shape of `s`.

    Examples
    --------
    >>> from rarely import theory
    >>> theory.iterate([0.0, 1.0], factor=2, generations=1).round(3).tolist()
    [0.25, 1.0]
    """
    s, factor, generations = _checked(s, factor, generations)
    chances = np.append(1, np.full(generations, 1 / factor))
    with np.errstate(divide="ignore", over="ignore"):
        return np.exp(log_transform(chances, np.full(generations, factor), np.log(s)))


def iterate_bounds(s: ArrayLike, factor: float, generations: int) -> dict[str, np.ndarray]:
    """The closed forms for `iterate` in Lagnoux (2006), as printed there: the curves of its Figure 4.

    - "lower (58)", "lower (74)" for s <= 1 and "upper (80)" for s >= 1 always hold.
    - "upper (58)", for s <= 1, can fail for one generation with a factor near 2.
    - "lower (77)", for s >= 1, holds only near 1: it has a pole, and the iterate has none.
    - "upper (77)", for s >= 1, fails for one generation. Its printed n gamma' makes it very loose;
      gamma' alone, as in (58), would be no bound until log n >= 1 / C - 1 (55 generations for a factor of 5).

    Parameters
    ----------
    s : array_like
        Where to evaluate it; 0 or more.
    factor : float
        The splitting factor R, over 1.
    generations : int
        The number n of generations.

    Returns
    -------
    dict of ndarray
        By side and equation number. Each is NaN on the side of s = 1 that it is not meant for, and past its
        pole.

    Examples
    --------
    >>> from rarely import theory
    >>> bounds = theory.iterate_bounds(0.9, factor=5, generations=4)
    >>> bool(bounds["lower (74)"] <= theory.iterate(0.9, 5, 4) <= bounds["upper (58)"])
    True
    """
    s, factor, n = _checked(s, factor, generations)
    below, above = np.where(s <= 1, s - 1, np.nan), np.where(s >= 1, s - 1, np.nan)
    curvature = _factorial_moment(factor, 2) / 2  # the paper's alpha_1
    drift = _factorial_moment(factor, 3) / 6 * (math.log(n) + 1)  # the paper's alpha_1 C (log n + 1)
    damping = (1 + 1 / (n * curvature)) ** (1 / factor - 2)
    return {
        "lower (58)": 1 + _geometric(below, (n - 1) * curvature - drift),
        "lower (74)": 1 + _geometric(below, n * curvature),
        "upper (58)": 1 + _upper_below_one(below, curvature, n - (curvature * below) ** 2 / 2),
        "lower (77)": 1 + _geometric(above, n * curvature * damping),
        "upper (77)": 1 + _geometric(above, n * ((n - 1) * curvature + drift)),
        "upper (80)": 1 + _geometric(above, n * curvature),
    }


def log_transform(chances: np.ndarray, splits: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The paper's psi: log E[exp(t Z)] for the successes Z of one root, by (55)."""
    with np.errstate(all="ignore"):
        for chance, split in zip(chances[:0:-1], splits[::-1], strict=True):
            whole, excess = divmod(split, 1)
            t = _thinned(t, excess * chance) + (whole * _thinned(t, chance) if whole else 0)
        return _thinned(t, chances[0])


def _thinned(t: np.ndarray, chance: float) -> np.ndarray:
    """log(1 - chance + chance e^t), accurate near 0 and finite far from it."""
    far = np.logaddexp(np.log1p(-chance), np.log(chance) + t) if chance else 0
    return np.where(np.abs(t) < 1, np.log1p(chance * np.expm1(t)), far)


def _closed_log_transform(chances: np.ndarray, splits: np.ndarray, t: np.ndarray) -> np.ndarray:
    """An upper bound on psi, from (80) and from (58) without the cubic term that can spoil it."""
    curvature = _factorial_moment(splits[0], 2) / 2 if splits.size else 0.0
    u = np.expm1(t)
    bound = np.where(
        u < 0, _upper_below_one(u, curvature, splits.size), _geometric(u, splits.size * curvature)
    )
    return np.log1p(chances[0] * bound)


def _geometric(u: np.ndarray, strength: float) -> np.ndarray:
    """f(1 + u) - 1 for a critical geometric law, whose iterates add their strengths."""
    return u / np.where(strength * u < 1, 1 - strength * u, np.nan)


def _upper_below_one(u: np.ndarray, curvature: float, generations: float | np.ndarray) -> np.ndarray:
    return u * (1 + curvature * u) / (1 - curvature * u * (generations - 1))


def _factorial_moment(factor: float, order: int) -> float:
    """The derivative of f of this order at 1, when each try succeeds with chance 1 / factor."""
    whole, excess = int(factor), factor % 1
    return ((1 - excess) * math.perm(whole, order) + excess * math.perm(whole + 1, order)) / factor**order


def _cramer(psi: Callable[[np.ndarray], np.ndarray], value: float, guess: float) -> float:
    """sup of t value - psi(t) over t of the sign of `guess`, on ever finer grids, which psi's poles spare."""
    for span in 30 / 15.0 ** np.arange(6):
        t = guess * np.exp(np.linspace(-span, span, 31))
        with np.errstate(all="ignore"):
            gains = np.fmax(t * value - psi(t), 0)
        guess = t[gains.argmax()]
    return float(gains.max())


def _checked(s: ArrayLike, factor: float, generations: int) -> tuple[np.ndarray, float, int]:
    points = np.asarray(s, dtype=float)
    if not np.all(points >= 0):
        raise ValueError(f"s must be 0 or more, not {s!r}")
    if checks.number("factor", factor) <= 1:
        raise ValueError(f"factor must be more than 1, not {factor!r}")
    return points, float(factor), checks.count("generations", generations)
