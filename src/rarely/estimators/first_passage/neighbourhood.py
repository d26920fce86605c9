"""Where a model usually is: a box about the middle of its steady state, cut off at a middling score.

Every coordinate is bounded, and not just the score. Otherwise the set would hold states, such as a fast
pendulum at the bottom of its swing, that are already well on their way to the threshold.
"""

from typing import Any

import numpy as np

from rarely.methods.settling import Settled
from rarely.smc.engine import Engine
from rarely.smc.sums import Function, itself, real_columns, sum_over

_SHARE = 0.6  # of the steady state that the box holds, and then of those that the score admits


def neighbourhood(engine: Engine, settled: Settled) -> Function:
    """A predicate of the state, in the form that the engine's mode takes."""
    problem, backend, particles = engine.problem, engine.backend, settled.particles
    columns = real_columns(particles.states, backend.example)
    places = settled.steady[settled.steady < columns.shape[1]]
    lows, highs, boxed = _box(columns[:, places])
    top = float(np.quantile(particles.score[boxed], _SHARE, method="lower"))
    rows = tuple(zip(places.tolist(), lows.tolist(), highs.tolist(), strict=True))
    strays, score, sign = (
        sum_over(_outside, rows, backend.example, backend.mode),
        problem.score or itself,
        problem.sign,
    )

    def usual(x: Any) -> Any:
        return strays(x) == 0 and sign * score(x) <= top

    def all_usual(x: Any) -> Any:
        return (strays(x) == 0) & (sign * np.asarray(score(x)) <= top)

    return all_usual if backend.mode == "vectorized" else usual


def _box(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The smallest that cuts as many from each end of each column, and holds enough; and who is in it."""
    ordered, cut = np.sort(columns, axis=0), len(columns) // 4
    while True:
        lows, highs = ordered[cut], ordered[-1 - cut]
        boxed = ~_outside(columns, lows, highs).any(axis=1)
        if not cut or boxed.mean() >= _SHARE:
            return lows, highs, boxed
        cut = cut * 4 // 5


def _outside(value: Any, low: Any, high: Any) -> Any:
    return (value < low) | (value > high)
