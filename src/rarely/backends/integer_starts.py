"""A start of integers, for a step that writes floats into it.

A step that returns new floats widens the state by itself. One that works in place cannot: NumPy refuses
`x += 0.5`, and silently truncates `x[0] += 0.5`. One trial step of each kind tells these apart.
"""

from typing import Any

import numpy as np

from rarely.backends.randomness import GlobalStreams
from rarely.flags import Doubt
from rarely.models import states
from rarely.models.dynamic import Markov

TRUNCATED = Doubt(
    "truncated",
    "step stores fractions in the start's array of integers, which cuts them off. "
    "Give a start of floats, or round in the step.",
)


def settled_start(model: Markov) -> tuple[Any, tuple[str, ...]]:
    """The start, as floats if the step needs that, and any reason to distrust it."""
    start = model.start
    in_arrays = states.is_array(start) or (model.mode == "vectorized" and states.is_numeric(start))
    parts = start if isinstance(start, tuple) else [start]
    if not in_arrays or not any(np.asarray(part).dtype.kind in "iu" for part in parts):
        return start, ()
    floats = (
        states.retuple(start, [1.0 * part for part in start]) if isinstance(start, tuple) else 1.0 * start
    )
    given, widened = _after_a_step(model, start), _after_a_step(model, floats)
    if widened is None:
        return start, ()
    if given is None:
        return floats, ()
    return start, (TRUNCATED,) if given.dtype.kind in "iu" and (np.trunc(widened) != widened).any() else ()


def _after_a_step(model: Markov, start: Any) -> np.ndarray | None:
    """None if the step fails, which the engine will report if it matters."""
    x: Any = np.array(start)
    time: Any = 0.0
    if model.mode == "vectorized":
        columns = [np.array([part]) for part in (start if isinstance(start, tuple) else [start])]
        x, time = states.retuple(start, columns) if isinstance(start, tuple) else columns[0], np.zeros(1)
    try:
        with GlobalStreams() as streams, np.errstate(all="ignore"):
            streams.seed(0)
            moved = np.array(model.step(x, time, np.random.default_rng(0)))
    except Exception:
        return None
    return moved if moved.dtype.kind in "iuf" else None
