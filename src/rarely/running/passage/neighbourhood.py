"""Where a model usually is: a box about the middle of its steady state, cut off at a middling score.

Every coordinate is bounded, and not just the score. Otherwise the set would hold states, such as a fast
pendulum at the bottom of its swing, that are already well on their way to the threshold.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rarely.engines.engine import Engine
from rarely.methods.settling import Settled
from rarely.models import states

Predicate = Callable[[Any], Any]
_SHARE = 0.6  # of the steady state that the box holds, and then of those that the score admits


def neighbourhood(engine: Engine, settled: Settled) -> Predicate:
    """A predicate of the state, in a form that suits the engine's mode."""
    event, particles = engine.event, settled.particles
    columns = states.coordinates(particles.states)[:, settled.steady]
    if states.is_numeric(engine.backend.example) and np.iscomplexobj(engine.backend.example):
        columns = columns[:, :0]
    lows, highs = _box(columns)
    boxed = ((lows <= columns) & (columns <= highs)).all(axis=1)
    top = float(np.quantile(particles.score[boxed], _SHARE, method="lower"))
    in_box = _in_box(engine, settled.steady[: len(lows)], lows, highs)
    score, sign = event.score or _itself, event._sign

    def usual(x: Any) -> Any:
        return in_box(x) and sign * score(x) <= top

    def all_usual(x: Any) -> Any:
        return in_box(x) & (sign * np.asarray(score(x)) <= top)

    return all_usual if engine.backend.mode == "vectorized" else usual


def _box(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The smallest box that cuts the same number from each end of each column, and holds enough."""
    ordered, cut = np.sort(columns, axis=0), len(columns) // 4
    while True:
        lows, highs = ordered[cut], ordered[-1 - cut]
        if not cut or ((lows <= columns) & (columns <= highs)).all(axis=1).mean() >= _SHARE:
            return lows, highs
        cut = cut * 4 // 5


def _in_box(engine: Engine, places: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> Predicate:
    example, mode = engine.backend.example, engine.backend.mode
    if not len(places):
        return _anywhere
    if states.is_number(example):
        low, high = float(lows[0]), float(highs[0])
        return lambda x: (low <= x) & (x <= high)
    if states.is_tuple(example):
        in_box: Predicate = _anywhere
        for bounds in zip(places.tolist(), lows.tolist(), highs.tolist(), strict=True):
            in_box = _with_part(in_box, *bounds)
        return in_box

    def in_compiled_box(x: Any) -> bool:
        for i in range(len(places)):  # noqa: SIM110, as Numba has no all()
            if not lows[i] <= x.flat[places[i]] <= highs[i]:
                return False
        return True

    def in_rows(rows: np.ndarray) -> Any:
        kept = rows[..., places]
        return ((lows <= kept) & (kept <= highs)).all(axis=-1)

    if mode == "compiled":
        return in_compiled_box
    if mode == "vectorized":
        return lambda x: in_rows(x.reshape(len(x), -1))
    if states.is_array(example):
        return lambda x: in_rows(np.ravel(x))
    return lambda x: (row := states.coordinates(states.objects([x]))[0]).size > places[-1] and in_rows(row)


def _with_part(others: Predicate, place: int, low: float, high: float) -> Predicate:
    """Numba can index a tuple of mixed types only by a constant."""
    return lambda x: others(x) & (low <= x[place]) & (x[place] <= high)


def _anywhere(x: Any) -> bool:
    return True


def _itself(x: Any) -> Any:
    return x
