"""Exact answers, from formulas and small linear systems. Nothing here simulates.

SciPy is imported only where it is used, so that the first problem in the gallery starts quickly.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

_SETTLED = 12.0  # past this threshold, the drifted walk's answer falls as exp(-2 x) to ten digits


def normal_tail_log10(z: float) -> float:
    from scipy.special import log_ndtr

    return float(log_ndtr(-z)) / math.log(10)


def drifted_walk_log10(start: float, threshold: float, spread: float) -> float:
    """A normal walk with mean step -spread^2 reaches `threshold` before 0.

    Nystrom's method for g(x) = exp(2 (threshold - x)) P(x). That tilt reverses the drift, and keeps g
    near 1 however small P is.
    """
    top = min(threshold, _SETTLED)
    panels = math.ceil(top / (3 * spread))
    roots, weights = np.polynomial.legendre.leggauss(8)
    nodes = (np.arange(panels)[:, None] + (roots + 1) / 2).ravel() * top / panels
    origins = np.append(nodes, start)
    steps = (nodes - origins[:, None]) / spread - spread
    kernel = np.exp(-(steps**2) / 2) * np.tile(weights, panels) * top / (2 * panels * spread)
    kernel /= math.sqrt(2 * math.pi)
    over = [
        math.exp(2 * gap) * math.erfc((gap / spread + spread) / math.sqrt(2)) / 2 for gap in top - origins
    ]
    tilted = np.linalg.solve(np.eye(nodes.size) - kernel[:-1], over[:-1])
    return math.log10(kernel[-1] @ tilted + over[-1]) - 2 * (threshold - start) / math.log(10)


def ou_exit_log10(start: float, threshold: float, variance: float) -> float:
    """An Ornstein-Uhlenbeck process of this stationary variance reaches `threshold` before 0."""
    from scipy.special import dawsn

    def log_scale(x: float) -> float:
        return x * x / (2 * variance) + math.log(dawsn(x / math.sqrt(2 * variance)))

    return (log_scale(start) - log_scale(threshold)) / math.log(10)


def absorption(
    start: Hashable, moves: Callable[[Any], Iterable[tuple[float, Any]]], is_hit: Callable[[Any], bool]
) -> float:
    """A finite chain ends in a hit. `moves(state)` gives (rate, next state), and nothing where it fails."""
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import spsolve

    states, index, entries = [start], {start: 0}, []
    for row, state in enumerate(states):  # the list grows as states are found
        ways = [] if is_hit(state) else [(rate, to) for rate, to in moves(state) if rate]
        total = sum(rate for rate, _ in ways)
        entries.append((1.0, row, row))
        for rate, to in ways:
            if index.setdefault(to, len(states)) == len(states):
                states.append(to)
            entries.append((-rate / total, row, index[to]))
    values, rows, columns = zip(*entries, strict=True)
    hits = np.array([is_hit(state) for state in states], float)
    return float(spsolve(coo_array((values, (rows, columns))).tocsc(), hits)[0])


def random_flight_tail(distance: float, steps: int) -> float:
    """Unit steps in random directions of space end this far away or more (Treloar 1946, integrated)."""
    gaps = [max(steps - 2 * k - distance, 0.0) for k in range(steps)]
    terms = [
        (-1) ** k * math.comb(steps, k) * gap ** (steps - 1) * (distance + gap / steps)
        for k, gap in enumerate(gaps)
    ]
    return math.fsum(terms) / (2 ** (steps - 1) * math.factorial(steps - 1))


def maxwell_tail(length: float) -> float:
    """Three standard normals make a vector this long or longer."""
    return math.erfc(length / math.sqrt(2)) + math.sqrt(2 / math.pi) * length * math.exp(-(length**2) / 2)
