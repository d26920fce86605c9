"""Fitting the committor when time matters, slice by slice from the deadline back.

In each slice an index of the state predicts the next slice's index, up to a residual R. The committor then
follows by backward induction, h_k(u) = E[h_(k+1)(slope * u + R)], over the residuals seen near the index u.
Since residuals carry over to values that no particle has reached, a run that never came near the event
already points the way.
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from rarely.methods.learned_guide import LearnedGuide, summed, term_table
from rarely.methods.rounding import rounded, rounded_knots
from rarely.problem import DynamicProblem, Kind
from rarely.tuning.moves import Moves, informative
from rarely.tuning.residuals import Residuals, clear_slope, forward_selection
from rarely.tuning.warp import Warp

_SOFTNESS = 4.0  # missing the threshold by the noise of one slice costs this much in the log
_REACH = 100.0  # the ramps of an index are straight this many times beyond the range seen
_NOISIEST = 8.0
_Index = Sequence[float] | np.ndarray | None  # coefficients of the ramps, or None for the guide itself


class Fit(NamedTuple):
    guides: list[LearnedGuide]
    noises: np.ndarray  # for each slice, log(1 + the relative variance that it adds)
    slopes: np.ndarray  # for each slice, how much of the index it remembers


def fit_backward(
    problem: DynamicProblem, slices: list[Moves], count: int, depth: float, *, coordinates: bool
) -> Fit:
    """Guides for `count` slices. If the run died out early, its last slice stands in for the rest.

    `depth` is minus the log of the probability, as far as it is known.
    """
    filled = [moves for moves in slices if np.count_nonzero(~moves.failed) > 1] or slices[:1]
    missing = count - len(slices)
    slices = [moves if len(moves.hit) > 1 else filled[-1] for moves in slices] + filled[-1:] * missing
    ramps = _ramps(slices) if coordinates else []
    warp = Warp.suiting(problem, slices) if not ramps else Warp()
    slices, target = [warp.of_moves(moves) for moves in slices], float(warp.forth(problem.target))
    index: _Index = None
    (knots, logs), aim = _soft_ending(slices, target, depth, own_guide=problem.guide is not None), target
    guides, noises, slopes = [], [], []
    for number, moves in enumerate(slices[::-1]):
        # At the deadline all that have not hit count as failed; their scores tell how near they came.
        failed = moves.failed & (number > 0)
        ahead = moves.scores if number == 0 else _values(ramps, index, moves.after)
        here = old = _values(ramps, index, moves.before)
        free = ~failed & ~moves.hit & (moves.counts == moves.counts.max())
        if ramps and np.count_nonzero(free) > 50:
            index = _improved(ramps, index, moves.before[:, free], ahead[free])
            here = _values(ramps, index, moves.before)
            aim += np.mean(here - old)
        slope = clear_slope(here[free], ahead[free])
        residuals = Residuals(here, ahead - slope * here, failed, moves.counts)
        if number == 0 and problem.guide is not None:
            aim = (aim - residuals.mean) / slope if slope > 0 else here.max()
        new_knots = _knots(here, residuals, aim, (knots[-1] - residuals.mean) / slope if slope > 0 else aim)
        logs, noise = residuals.expected(new_knots, slope, knots, logs)
        knots = new_knots
        if problem.kind is Kind.HITTING:
            logs = np.minimum(np.logaddexp(logs, _log_hit_shares(knots, here, moves.hit)), 0.0)
            if index is None and problem.guide is None:
                logs[knots >= target] = 0.0
        # Variance is least when particles go by the root mean square of the next committor, not its mean.
        shown = rounded_knots(warp.back(knots))
        log_guide = np.interp(warp.forth(shown), knots, np.minimum(logs + noise / 2, 0.0))
        guides.append(LearnedGuide(tuple(shown), tuple(rounded(log_guide, 10.0)), _terms(ramps, index)))
        noises.append(
            _typical(
                np.interp(here, knots, noise),
                moves.log_weights + np.log(moves.counts) + np.interp(here, knots, logs),
            )
        )
        slopes.append(slope)
    return Fit(guides[::-1], np.array(noises[::-1]), np.array(slopes[::-1]))


def _soft_ending(
    slices: list[Moves], target: float, depth: float, *, own_guide: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A near miss counts for a little, so that there is a way on even where no sampled moves can hit."""
    last = slices[-1]
    unit = max(np.std(moves.scores - moves.before[0] * (not own_guide)) for moves in slices[-4:])
    unit = max(unit, 1e-3 * np.ptp(last.scores)) or abs(target) or 1.0
    # The commonest ending must count for far less than the event itself.
    if (gap := target - last.scores[last.log_weights.argmax()]) > 0:
        unit = min(unit, _SOFTNESS * gap / (2 * depth))
    bottom = min(last.scores.min(), target) - 1e3 * unit
    return np.array([bottom, target]), np.array([_SOFTNESS * (bottom - target) / unit, 0.0])


def _ramps(slices: list[Moves]) -> list[tuple[float, ...]]:
    """The terms that an index may use, with the guide first; none if the guide tells all."""
    inputs = np.hstack([moves.after[:, :: 1 + len(moves.hit) // 200] for moves in slices])
    rows = informative(inputs)
    single = {}
    for row in [0, *rows] if rows else []:
        middle, span = np.median(inputs[row]), np.ptp(inputs[row]) or 1.0
        single[row] = (row, *rounded([middle - _REACH * span, middle + _REACH * span], span))
    if single:
        # The guide's ramp ends where the fit has put its sentinels, so that the runs put them there too.
        lowest = min(part[0].min() for moves in slices for part in (moves.before, moves.after))
        single[0] = (0, float(lowest), single[0][2])
    pairs = combinations_with_replacement(rows, 2) if len(rows) <= 4 else [(row, row) for row in rows[:16]]
    return [*single.values(), *(single[first] + single[second] for first, second in pairs)]


def _terms(ramps: list[tuple[float, ...]], index: _Index) -> tuple[tuple[float, ...], ...]:
    return (
        ()
        if index is None
        else tuple((weight, *ramp) for weight, ramp in zip(index, ramps, strict=True) if weight)
    )


def _values(ramps: list[tuple[float, ...]], index: _Index, inputs: np.ndarray) -> np.ndarray:
    return (
        inputs[0] if index is None else summed(term_table(_terms(ramps, index)), np.ascontiguousarray(inputs))
    )


def _improved(ramps: list[tuple[float, ...]], index: _Index, inputs: np.ndarray, ahead: np.ndarray) -> _Index:
    """The index with the terms added that clearly help to predict the next one, on about the same scale."""
    inputs = np.ascontiguousarray(inputs)
    old = _values(ramps, index, inputs)
    features = np.array([summed(term_table([(1.0, *ramp)]), inputs) for ramp in ramps])
    slope, additions = forward_selection(old, features, ahead)
    if not additions[index is None :].any():
        return index
    if index is None:
        index = np.zeros(len(ramps))
        index[0] = (ramps[0][2] - ramps[0][1]) / 2
    better = slope * np.array(index) + additions
    # A forgetful model would shrink the index to nothing, which the knots could not follow.
    spread = np.std(better @ features)
    return rounded(better * max(1.0, np.std(old) / spread)) if spread > 0 else rounded(index)


def _knots(here: np.ndarray, residuals: Residuals, aim: float, sure: float) -> np.ndarray:
    """Dense where the particles are, and on up to where success is sure, or to somewhat past the aim."""
    margin = 2 * residuals.spread
    low, high = here.min() - margin, here.max() + margin
    top = max(high, min(sure, aim + abs(aim - low) / 2), aim)
    fine = np.sort(np.append(np.quantile(here, np.linspace(0, 1, 60)), np.linspace(low, top, 200)))
    # Distances count in units of the local noise, so that a score may change its scale along the way.
    noise = np.maximum(residuals.spread_at(fine[1:]), 1e-6 * (top - low) or 1.0)
    length = np.append(0.0, np.cumsum(np.diff(fine) / noise))
    crowded = np.interp(np.quantile(here, np.linspace(0.04, 0.96, 12)), fine, length)
    places = np.sort(np.append(crowded, np.linspace(0, length[-1], 40)))
    # Knots much closer than the noise would only split the defensive allocation.
    least = min(0.3, length[-1] / 50)
    places = places[np.diff(places, prepend=-math.inf) > least]
    places = places[abs(places - np.interp(aim, fine, length)) > least]
    return np.unique(np.concatenate([np.interp(places, length, fine), np.linspace(low, top, 8)[1:], [aim]]))


def _log_hit_shares(knots: np.ndarray, here: np.ndarray, hit: np.ndarray) -> np.ndarray:
    """The share of hits among the moves from just under each knot."""
    places = np.searchsorted(knots, here)
    shares = np.bincount(places, hit, len(knots)) / (np.bincount(places, minlength=len(knots)) + 2)
    with np.errstate(divide="ignore"):
        return np.log(np.maximum.accumulate(shares[: len(knots)]))


def _typical(noises: np.ndarray, log_weights: np.ndarray) -> float:
    """The noise where the variance arises, which may be in a few particles far ahead of the rest."""
    noises = np.clip(noises, 0.0, _NOISIEST)
    parts = np.exp(log_weights - log_weights.max()) * np.expm1(np.minimum(noises, 1.0))
    return float(parts @ noises / parts.sum()) if parts.sum() > math.ulp(1.0) else 0.0
