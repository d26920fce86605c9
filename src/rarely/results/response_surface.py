"""The point of an event that is nearest the origin, from samples alone: a local response surface.

A quadratic is fitted to the margins of the samples around a guess, the guess moves to the nearest point at
which the quadratic fails, and so on. The leave-one-out residuals, over the slope, say how far off the fitted
boundary may lie. Each failure mode gets a guess of its own, and the nearest answer wins.
"""

import math
from typing import NamedTuple

import numpy as np

_MOST_MODES, _MOVES, _TRIMS = 6, 4, 4
_SAMPLES_A_TERM = 3
_SAME_SIDE = 0.6  # a sample belongs to a mode if it goes this share as far that way as the mode's own
_OUTLIER = 6.0  # times the median residual: four standard deviations of a normal one
_SETTLED, _TRUSTED = 0.005, 0.2  # in standard deviations of the inputs
_AMONG = 5.0  # in those of the samples; a point further from them may lie past an edge that they do not show


class Fit(NamedTuple):
    point: np.ndarray
    error: float  # of the boundary there, in standard deviations


def nearest_failure(points: np.ndarray, margins: np.ndarray) -> np.ndarray | None:
    """None if no surface fits. The failing `points` come first, the nearest of them at the top."""
    left, found = points[margins >= 0], []
    reach = np.linalg.norm(left[0])
    points, margins = points[np.isfinite(margins)], margins[np.isfinite(margins)]
    for _ in range(_MOST_MODES):
        direction, least = _mode_of(left)
        near = points @ direction >= least
        fit = _best_fit(points[near], margins[near], left[0])
        if fit.error >= _TRUSTED and 0.5 < near.mean() < 1:  # they may be too few
            fit = _best_fit(points, margins, left[0])
        # An answer that a sample beats is wrong, however well it fits.
        if fit.error < _TRUSTED and np.linalg.norm(fit.point) <= reach + max(fit.error, _SETTLED):
            found.append(fit.point)
        if not len(left := left[1:][left[1:] @ direction < least]):
            break
    return min(found, key=lambda point: point @ point, default=None)


def _mode_of(failing: np.ndarray) -> tuple[np.ndarray, float]:
    """The direction of the first sample's mode, by mean shift, and how far along it the mode begins."""
    direction, least = failing[0], -math.inf
    if direction @ direction < 1:  # the origin is about as likely, so there are no sides
        return direction, least
    for _ in range(2 * _MOVES):
        along = failing @ direction
        members = along >= _SAME_SIDE * np.quantile(along[along > 0], 0.8, method="lower")
        direction = failing[members].mean(axis=0)
    return direction, _SAME_SIDE * direction @ direction


def _best_fit(points: np.ndarray, margins: np.ndarray, guess: np.ndarray) -> Fit:
    best, size = Fit(guess, math.inf), len(guess)
    for curvatures in dict.fromkeys([size * (size + 1) // 2, size, 1]):
        terms = 2 + size + curvatures
        if len(points) < terms + max(3, terms // 10) or best.error < _SETTLED:
            continue
        fit = Fit(guess, math.inf)
        for _ in range(_MOVES):
            near = np.argsort(((points - fit.point) ** 2).sum(axis=1), kind="stable")[
                : _SAMPLES_A_TERM * terms
            ]
            earlier, fit = fit, _Quadratic(points[near], curvatures).solved(margins[near], fit.point)
            if (move := np.linalg.norm(fit.point - earlier.point)) < _SETTLED or len(near) == len(points):
                break
        else:
            fit = fit._replace(error=max(fit.error, float(move)))
        if fit.error < best.error and _is_among(fit.point, points[near]):
            best = fit
    return best


def _is_among(point: np.ndarray, samples: np.ndarray) -> bool:
    offset = point - samples.mean(axis=0)
    return bool(offset @ offset <= _AMONG * np.std(samples @ offset))


class _Quadratic:
    """In u, a point less the samples' mean. Its curvatures are all free, or one an input, or all the same.

    The last two kinds have one more along the mean, which takes up a monotone change of the score.
    """

    def __init__(self, points: np.ndarray, curvatures: int) -> None:
        self._centre, size = points.mean(axis=0), points.shape[1]
        self._is_full, self._is_round = curvatures == size * (size + 1) // 2, curvatures == 1
        self._pairs = np.triu_indices(size) if self._is_full else np.diag_indices(size)
        self._axis = self._centre / (np.linalg.norm(self._centre) or 1.0)
        self._design = self._terms(points)

    def solved(self, margins: np.ndarray, guess: np.ndarray) -> Fit:
        from scipy import optimize

        if not 0 < (scale := float(np.ptp(margins))) < math.inf:
            return Fit(guess, math.inf)
        coefficients, inverse, residual = self._regression(margins / scale)
        constant, linear, square = self._parts(coefficients)

        def margin(z: np.ndarray) -> float:
            return constant + (linear + square @ (z - self._centre)) @ (z - self._centre)

        def slope(z: np.ndarray) -> np.ndarray:
            return linear + 2 * square @ (z - self._centre)

        fails = {"type": "ineq", "fun": margin, "jac": slope}
        found = optimize.minimize(
            lambda z: (z @ z / 2, z), guess, jac=True, method="SLSQP", constraints=fails, tol=1e-10
        )
        if not (steepness := float(np.linalg.norm(slope(found.x)))) > 0:
            return Fit(guess, math.inf)
        leverage = np.linalg.norm(self._terms(found.x[None])[0] @ inverse)
        error = (residual * max(1.0, float(leverage)) + max(-margin(found.x), 0.0)) / steepness
        return Fit(found.x, error) if math.isfinite(error) else Fit(guess, math.inf)

    def _regression(self, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The coefficients, the design's pseudo-inverse and the root mean square leave-one-out residual.

        Samples that fail by far more than the fit says do so by another mode, and are left out.
        """
        design = self._design
        for _ in range(_TRIMS):
            coefficients = (inverse := np.linalg.pinv(design, 1e-12)) @ margins
            leverages = np.einsum("ij,ji->i", design, inverse)
            residuals = (margins - design @ coefficients) / np.maximum(1 - leverages, 1e-9)
            kept = residuals <= max(_OUTLIER * float(np.median(np.abs(residuals))), 1e-9)
            if kept.all() or kept.sum() < 1.25 * design.shape[1]:
                break
            design, margins = design[kept], margins[kept]
        return coefficients, inverse, math.sqrt(np.mean(residuals**2))

    def _terms(self, points: np.ndarray) -> np.ndarray:
        u = points - self._centre
        products = u[:, self._pairs[0]] * u[:, self._pairs[1]]
        columns = [np.ones(len(u)), u, products.sum(axis=1) if self._is_round else products]
        return np.column_stack(columns if self._is_full else [*columns, (u @ self._axis) ** 2])

    def _parts(self, coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        size = len(self._centre)
        square, along = np.zeros((size, size)), 0.0 if self._is_full else coefficients[-1]
        square[self._pairs] = coefficients[1 + size : None if self._is_full else -1]
        square = (square + square.T) / 2 + along * np.outer(self._axis, self._axis)
        return coefficients[0], coefficients[1 : 1 + size], square
