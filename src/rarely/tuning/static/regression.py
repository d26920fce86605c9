"""A surrogate's covariance, and its scales for the score and the inputs, by maximum likelihood."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from rarely.methods.rounding import significant
from rarely.methods.surrogate import Surrogate, in_own_units, on_one_thread, regression, warped
from rarely.problem import StaticProblem

FEW_INPUTS = 12  # with more, a few hundred points cannot give each its own length, so a trend is fitted
_AMPLITUDES, _LENGTHS, _NOISES, _TRENDS = (1e-4, 1e4), (0.3, 300.0), (1e-6, 1.0), (1e-6, 10.0)
_ITERATIONS = 25
_LINEAR_RANGE = 3.0  # times the median distance of the scores from the threshold


def updated(
    surrogate: Surrogate, points: np.ndarray, scores: np.ndarray, problem: StaticProblem
) -> Surrogate:
    """The same covariance, with these points."""
    return replace(surrogate, points=_rows(points), scores=_finite(scores, problem.threshold))


def fitted(
    points: np.ndarray, scores: np.ndarray, problem: StaticProblem, earlier: Surrogate | None
) -> Surrogate:
    threshold = problem.threshold
    size, known = points.shape[1], np.array(finite := _finite(scores, threshold))
    start = Surrogate(_rows(points), finite, (4.0,) * size, 2.0, 1e-3)
    if size > FEW_INPUTS:
        start = replace(start, lengths=(3 * math.sqrt(size),), amplitude=0.3, noise=0.02, trend=1 / size)
    distances = abs(known - threshold)
    scale = _LINEAR_RANGE * float(np.median(distances[distances > 0])) if distances.any() else 1.0
    scales = scale, min(1e3 * max(scale, float(distances.max())), 1e300)  # the second changes no score
    starts = [replace(start, origin=threshold, scale=one) for one in scales]
    if (np.sign(known) == np.sign(threshold)).all() and threshold:  # then its logarithm may be smoother
        starts.append(replace(start, origin=0.0, scale=min(abs(known).min(), abs(threshold)) / 10 or 1e-300))
    with on_one_thread():
        likelihood = partial(_log_likelihood, problem=problem)
        found = [_likeliest(one, problem) for one in starts]
        if not np.allclose(in_own_units(points, points, problem), points, atol=1e-3):
            best = found.index(max(found, key=likelihood))
            found += [_likeliest(replace(starts[k], in_units=True), problem) for k in sorted({best, 1})]
        if earlier is not None:
            found.append(updated(earlier, points, scores, problem))
        return max(found, key=likelihood)


def _likeliest(start: Surrogate, problem: StaticProblem) -> Surrogate:
    from scipy import optimize  # slow to import

    process, count = regression(start, problem), len(start.lengths)

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = process.log_marginal_likelihood(theta, eval_gradient=True, clone_kernel=False)
        return -value / len(start.scores), -gradient / len(start.scores)

    bounds = np.log([_AMPLITUDES, *[_LENGTHS] * count, _NOISES, *[_TRENDS] * bool(start.trend)])
    options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 1e-4}
    best = optimize.minimize(loss, process.kernel_.theta, jac=True, bounds=bounds, options=options).x
    amplitude, *rest = (significant(value, 3) for value in np.exp(best).tolist())
    noise, trend = [*rest[count:], 0.0][:2]
    return replace(start, lengths=tuple(rest[:count]), amplitude=amplitude, noise=noise, trend=trend)


def _log_likelihood(surrogate: Surrogate, problem: StaticProblem) -> float:
    """Of the scores themselves, so that scales can be compared, as in a warped Gaussian process."""
    scores = np.array(surrogate.scores)
    spread = warped(surrogate, scores).std() or 1.0
    log_slopes = -np.log(np.hypot(scores - surrogate.origin, surrogate.scale)) - math.log(spread)
    return float(regression(surrogate, problem).log_marginal_likelihood_value_ + log_slopes.sum())


def _finite(scores: np.ndarray, threshold: float) -> tuple[float, ...]:
    """An infinite score, or a sentinel such as -1e100, counts as a little past the other scores."""
    known = np.append(scores[abs(scores) < 1e99], threshold)
    beyond = 0.1 * np.ptp(known) or max(abs(threshold), 1.0)
    return tuple(scores.clip(known.min() - beyond, known.max() + beyond).tolist())


def _rows(points: np.ndarray) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, points.tolist()))
