"""Where to evaluate a tail or a density when nobody has said: the scores that the runs know well."""

from typing import Any

import numpy as np

_POINTS, _BINS = 150, 40
_SENTINEL = 1e30
_ROUGH = 0.3  # the far end of the range is left out where the relative error is larger
_FLAT = 0.002  # and its near end, until log10 of the tail has fallen by this
_SETTLED = 0.1  # and until the error is this small, or nearly at its least: before that, weight is missing


def thresholds(curves: Any) -> np.ndarray:
    """In increasing order, and empty if no score was recorded. `curves` is a result or a combination."""
    results = [result for result in getattr(curves, "results", [curves]) if result._law is not None]
    if not results:
        return np.empty(0)
    sign, laws = results[0]._sign, [result._law for result in results]
    knots = np.unique(np.concatenate([law.sketch.knots[law.sketch.knots <= law.covered_to] for law in laws]))
    knots = knots[are_values(knots, laws[0].target)]
    if len(knots):  # a tilted population leaves gaps behind it, and the range begins after the last
        gaps = np.isnan(curves._points(sign * knots, None, False).logs)
        knots = knots[~np.logical_or.accumulate(gaps[::-1])[::-1]]
    if not len(knots):
        return knots
    tail = curves.tail(sign * knots)
    falling = np.append(tail.log10[1:] < tail.log10[0] - _FLAT, True)
    targets = [law.target for law in laws if knots[0] <= law.target <= knots[-1]]
    errors = np.nan_to_num(tail.relative_error, nan=np.inf)
    settled = np.logical_or.accumulate(errors <= max(_SETTLED, 2 * errors.min()))
    known = knots[falling & settled & (errors < _ROUGH)]
    known = np.union1d(known if len(known) > 1 else knots, targets)
    knots = np.union1d(knots[(knots >= known[0]) & (knots <= known[-1])], targets)
    return np.sort(sign * (knots if len(knots) <= _POINTS else _spaced(knots, _POINTS)))


def edges(curves: Any) -> np.ndarray:
    """Bins over the same range. For whole scores, each bin holds as many of them as the next."""
    at = thresholds(curves)
    if len(at) < 2:
        return np.empty(0)
    if (at == np.round(at)).all() and not spans_decades(at):
        return np.arange(at[0], at[-1] + 0.5, np.ceil((at[-1] - at[0]) / _BINS))
    return _spaced(at, min(_BINS, len(at) // 3 + 1) + 1)


def spans_decades(at: np.ndarray) -> bool:
    """Are these scores, in increasing order, better seen on a log scale?"""
    return bool(0 < at[0] < at[-1] / 1000 and np.median(at) < at[-1] / 20)


def are_values(scores: np.ndarray, threshold: float) -> np.ndarray:
    """False for a sentinel such as -1e100, which stands for "no value"."""
    return abs(scores) / _SENTINEL < max(1.0, abs(threshold))


def _spaced(at: np.ndarray, count: int) -> np.ndarray:
    return np.unique((np.geomspace if spans_decades(at) else np.linspace)(at[0], at[-1], count))
