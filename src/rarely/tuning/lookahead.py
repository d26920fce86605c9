"""Finding what else in the state foretells the score, as a velocity does a position.

The score a little later is regressed on the score and the state now, in the steady state. For a linear
model with normal noise, the fitted sum is the direction in which the committor of a rare score grows.
"""

import numpy as np

from rarely.methods.rounding import significant
from rarely.methods.settling import Settled, on_grid
from rarely.smc.engine import Engine
from rarely.smc.sums import real_columns

_WORTH_IT = 0.06  # the least share of the variance that the state must explain beyond the score
_MOST_LAGS = 60
_CLEAR = 3.0  # standard errors


def lookahead_weights(engine: Engine, settled: Settled, unforeseen: float = 0.25) -> tuple[float, ...] | None:
    """For the lag that leaves this share of the variance. None where the score alone does nearly as well."""
    now = settled.particles
    columns = real_columns(now.states, engine.backend.example)
    places = settled.steady[settled.steady < columns.shape[1]][: len(now) // 16]
    inputs = np.column_stack([now.score, columns[:, places]])
    if engine.problem.guide is not None or len(places) < 2 or not (abs(inputs) < 1e150).all():
        return None
    units = np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), 1.0)
    inputs = (inputs - inputs.mean(axis=0)) / units
    kept = _independent(inputs)
    if len(kept) < 2:
        return None
    inputs, later, lag = inputs[:, kept], now, min(1 / settled.call_rate, settled.memory) / 2
    for _ in range(_MOST_LAGS):
        later, lag = engine.advance(later, until=now.clock + on_grid(engine, lag)), 1.3 * lag
        alive = later.undecided & (abs(later.score) < 1e150)
        if alive.mean() < 0.5:
            return None
        seen, scores = inputs[alive], (later.score[alive] - now.score.mean()) / units[0]
        slopes, left = _fit(seen, scores)
        if left >= unforeseen or lag > settled.memory:
            break
    errors = np.sqrt(left * np.diag(np.linalg.pinv(seen.T @ seen)))
    if left + _WORTH_IT > _fit(seen[:, :1], scores)[1] or slopes[0] < _CLEAR * errors[0]:
        return None
    weights = np.zeros(columns.shape[1])
    slopes = np.where(abs(slopes) > _CLEAR * errors, slopes, 0.0) / units[kept]
    weights[places[np.array(kept[1:]) - 1]] = engine.problem.sign * slopes[1:] / slopes[0]
    return tuple(significant(weight, 2) for weight in np.trim_zeros(weights, "b")) or None


def _independent(inputs: np.ndarray) -> list[int]:
    """The score, and the columns that add something to those before them."""
    kept = [0]
    for column in range(1, inputs.shape[1]):
        if _fit(inputs[:, kept], inputs[:, column])[1] > 1e-6:
            kept.append(column)
    return kept


def _fit(inputs: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """The slopes, and the variance that they leave."""
    slopes = np.linalg.lstsq(inputs, values)[0]
    return slopes, float(np.var(values - inputs @ slopes))
