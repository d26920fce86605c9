"""Fitting the committor when time does not matter.

The committor h is harmonic: it solves h(x) = E[h(X')], where X' is the state one slice after x, with h = 1
at a hit and 0 at a failure. With log h a sum of terms, the fit asks that each term be uncorrelated with
h(X') / h(x) - 1 (least-squares temporal differences; Bradtke and Barto 1996), and stays near the last guide
where the data say little.
"""

from itertools import combinations, pairwise, product

import numpy as np

from rarely.methods.learned_guide import LearnedGuide, log_committor, summed, term_table
from rarely.methods.rounding import rounded, rounded_knots
from rarely.tuning.moves import Moves, informative

_PRIOR = 8.0  # the last guide counts as about this many moves in each term
_FORESIGHT = 3000  # slices; a pass looks no further ahead, which keeps its system well conditioned
_MOST_PASSES = 18
_KNOTS = 40


def fit_harmonic(moves: Moves, guide: LearnedGuide, *, coordinates: bool) -> LearnedGuide:
    present = log_committor(guide, moves.before)
    rows = informative(moves.before) if coordinates else []
    levels = _levels(moves, present, 14 if rows else 21)
    ramps = [(0, *ends) for ends in pairwise(levels)] + _coordinate_ramps(moves.before, rows)
    moves = moves.take(slice(None, None, 1 + len(present) * len(ramps) // 2_000_000))
    before, after = _features(ramps, moves.before), _features(ramps, moves.after)
    after[:, moves.hit | moves.failed] = 0.0
    gram = before @ before.T
    gram += 1e-9 * len(moves.hit) * np.eye(len(gram))
    start = np.linalg.solve(gram, before @ log_committor(guide, moves.before))
    weights = _balanced(before, after, moves.failed, gram, start)
    if not rows:
        knots = rounded_knots(
            np.interp(np.linspace(0, 1, 3 * len(levels) - 2), np.linspace(0, 1, len(levels)), levels)
        )
        logs = np.minimum(weights @ _features(ramps, knots[None]), 0.0)
        return LearnedGuide(tuple(knots), tuple(rounded(logs, 10.0)))
    terms = tuple((weight, *ramp) for weight, ramp in zip(rounded(weights[1:], 1.0), ramps, strict=True))
    logs = np.array(rounded(np.linspace(min((weights @ before).min(), -1.0) - 1, 0, _KNOTS), 1.0))
    return LearnedGuide(tuple(rounded(logs - weights[0], 1.0)), tuple(logs), terms)


def slice_noise(moves: Moves, guide: LearnedGuide) -> float:
    """The variance of the change in log h over a slice; where it is uneven, that of the noisy part."""
    going = moves.take(~moves.failed)
    changes = np.where(going.hit, 0.0, log_committor(guide, going.after)) - log_committor(guide, going.before)
    if not changes.any():
        return float(moves.failed.mean())
    squares = np.clip(changes, -2.5, 4.0) ** 2
    return float(max(squares.mean(), (squares**2).sum() / (3 * squares.sum())) + moves.failed.mean())


def _balanced(
    before: np.ndarray, after: np.ndarray, failed: np.ndarray, gram: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Solve for the factor on h that would balance the ratios, apply a bounded part of it, and repeat.

    Newton's method on log h is no good here: it can end at a root where h rises toward failure. So
    can this, unless the damping outweighs the fastest growth of h from slice to slice: the factor would
    come out with the wrong sign just where the guide is furthest too low.
    """
    change, alive, weights = after - before, ~failed, start.copy()
    prior = _PRIOR * np.eye(len(start))
    for _ in range(_MOST_PASSES):
        ratios = np.exp(np.minimum(weights @ change, 12.0)) * alive
        system = gram - (before * ratios) @ after.T + prior
        growth = -np.linalg.eigvals(np.linalg.solve(gram + prior, system)).real.min()
        system += (gram + prior) * max(1 / _FORESIGHT, 2 * growth)
        step = np.linalg.solve(system, before @ (ratios - 1) - _PRIOR * (weights - start))
        changes = abs(step @ before)
        weights += step / max(1.0, changes.max())
        if changes.mean() < 0.03:
            break
    return weights


def _levels(moves: Moves, present: np.ndarray, count: int) -> np.ndarray:
    """Values of the guide that share out its range, the particles, and the rise in the committor."""
    order = np.argsort(moves.before[0])
    guides, rise = moves.before[0, order], np.maximum.accumulate(present[order])
    length = sum(
        (along - along[0]) / (np.ptp(along) or 1.0) for along in (guides, rise, np.arange(len(rise)))
    )
    places = np.searchsorted(length, np.linspace(0, np.max(length), count))
    levels = rounded_knots(guides[places])
    return levels if len(levels) > 1 else np.append(levels, levels[0] + (abs(levels[0]) or 1.0))


def _coordinate_ramps(inputs: np.ndarray, rows: list[int]) -> list[tuple[float, ...]]:
    """The fewer the coordinates, the finer the terms in each and in each pair."""

    def ramps(row: int, shares: list[float]) -> list[tuple[float, ...]]:
        low, high = inputs[row].min(), inputs[row].max()
        inner = np.quantile(inputs[row, :: 1 + inputs.shape[1] // 5000], shares, method="lower")
        ends = rounded_knots(np.array([low, *inner, high]))
        return [(row, *pair) for pair in pairwise(ends)]

    fine = [0.05, 0.2, 0.5, 0.8, 0.95] if len(rows) <= 3 else [0.2, 0.5, 0.8] if len(rows) <= 10 else []
    single = [ramp for row in rows for ramp in ramps(row, fine)]
    coarse = [
        ramps(row, [0.33, 0.67] if len(rows) == 1 else [0.5] * (len(rows) == 2)) for row in [0, *rows[:6]]
    ]
    products = [first + second for pair in combinations(coarse, 2) for first, second in product(*pair)]
    return single + products * (0 < len(rows) <= 6)


def _features(ramps: list[tuple[float, ...]], inputs: np.ndarray) -> np.ndarray:
    return np.array(
        [np.ones(inputs.shape[1]), *(summed(term_table([(1.0, *ramp)]), inputs) for ramp in ramps)]
    )
