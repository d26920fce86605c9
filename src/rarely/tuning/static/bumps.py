"""Fitting one normal law to points of the event, in any dimension.

Each fitted number adds noise, and the variance of importance sampling grows as the exponential of the sum of
it all. So a bump departs from the standard normal only where the points clearly demand it: the mean is shrunk
(James and Stein 1961), and axes must stand out of the spectrum of noise (Marchenko and Pastur 1967).
"""

import math
from typing import NamedTuple

import numpy as np

from rarely.methods.mixture import Bump

FEW_INPUTS = 8  # with more, a direction comes better from regression than from a mean
_MOST_AXES = 40
_LARGEST_SPECTRUM = 300  # points or inputs, whichever are fewer


class Slope(NamedTuple):
    direction: np.ndarray
    explained: float  # the share of the score's order that the direction accounts for


def slope(points: np.ndarray, scores: np.ndarray) -> Slope | None:
    """The direction in which the score grows, if it is near an increasing function of a linear one.

    Only the order of the scores counts: each is replaced by the projection of the same rank, and regressed.
    """
    count, size = points.shape
    _, ranks, ties = np.unique(scores, return_inverse=True, return_counts=True)
    if size <= FEW_INPUTS or count < 1.3 * size + 10 or len(ties) == 1:
        return None
    centred, ends = points - points.mean(axis=0), np.cumsum(ties)
    inverse = np.linalg.inv(centred.T @ centred)
    response = (ends - ties / 2)[ranks]
    for _ in range(6):
        response = (response - response.mean()) / response.std()
        coefficients = inverse @ (response @ centred)
        projections = centred @ coefficients
        unexplained = float(((response - projections) ** 2).sum()) / (count - size - 1)
        response = (np.add.reduceat(np.sort(projections), ends - ties) / ties)[ranks]
    coefficients = denoised(coefficients, np.sqrt(np.diag(inverse) * max(unexplained, 1e-12)))
    length = np.linalg.norm(coefficients)
    return Slope(coefficients / length, 1 - unexplained) if length and unexplained < 0.8 else None


def denoised(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Values that stand out are kept, and the others are drawn toward what they have in common."""
    if len(values) <= FEW_INPUTS:
        return values
    limits = errors * (math.sqrt(2 * math.log(len(values))) + 0.7)
    plain = abs(values - np.median(values)) < limits
    if plain.sum() < 4:
        return values
    common = values[plain].mean()
    common *= abs(common) > 3 * np.linalg.norm(errors[plain]) / plain.sum()
    scatter = np.mean(((values - common) / errors)[plain] ** 2) / (1 + 2 * math.sqrt(2 / plain.sum()))
    return np.where(plain, common + (values - common) * (1 - 1 / max(scatter, 1.0)), values)


def fitted(points: np.ndarray, weights: np.ndarray, count: float, hint: Slope | None) -> Bump:
    """`count` is how many independent points these are worth."""
    size, weights = points.shape[1], weights / weights.sum()
    mean = weights @ points
    centred = points - mean
    doubt = min(4 / count**2, 1.0)  # added to each variance, so that a few points cannot make a bump narrow
    errors = np.sqrt((weights @ centred**2 + doubt) / count)
    if hint is None:
        mean = denoised(mean, errors)
    else:
        along = hint.direction * (mean @ hint.direction)
        mean = along + denoised(mean - along, errors)
    centred = (points - mean) * np.sqrt(weights)[:, None]
    axes = _outstanding(centred, weights, count)
    if count <= 4 * size and mean @ mean > 1:  # too few points to find the narrow direction by themselves
        axes = np.linalg.qr(np.vstack([mean, axes]).T)[0].T
    projections = centred @ axes.T
    variances, turn = np.linalg.eigh(projections.T @ projections)
    spread = 1.0
    if rest := size - len(axes):
        variance = max(((centred**2).sum() - variances.sum()) / rest, 0.0) + doubt * (count < 3)
        spread = math.sqrt(variance + 1e-12) if abs(variance - 1) > 3 * math.sqrt(2 / (count * rest)) else 1.0
    spreads = np.sqrt(np.maximum(variances, 0.0) + doubt)
    return Bump(_rounded(mean), 1.0, spread, tuple(map(_rounded, turn.T @ axes)), tuple(spreads.tolist()))


def _outstanding(centred: np.ndarray, weights: np.ndarray, count: float) -> np.ndarray:
    """The directions whose variance differs from that of the rest by more than chance would make it."""
    size, total = centred.shape[1], float((centred**2).sum())
    heaviest_share = float(weights.max())  # one point alone makes a direction stand out by this times size
    if min(centred.shape) > _LARGEST_SPECTRUM:
        heaviest = np.argsort(-weights, kind="stable")[:_LARGEST_SPECTRUM]
        heaviest_share /= weights[heaviest].sum()
        centred, count = centred[heaviest] / math.sqrt(weights[heaviest].sum()), min(count, _LARGEST_SPECTRUM)
    if size <= len(centred):
        variances, vectors = np.linalg.eigh(centred.T @ centred)
    else:
        variances, vectors = np.linalg.eigh(centred @ centred.T)
        vectors = centred.T @ vectors / np.sqrt(np.maximum(variances, 1e-300))
    blur, chosen = math.sqrt(size / count), np.zeros(len(variances), bool)
    usual = float(np.median(variances)) if blur < 0.5 else total / size
    for _ in range(3):
        ratios = np.maximum(variances, 1e-12) / max(usual, 1e-12)
        chosen = (ratios > 1.2 * (1 + blur) ** 2 + 1.5 * size * heaviest_share) | (
            (ratios < (1 - blur) ** 2 / 1.2) & (blur < 0.5)
        )
        if chosen.sum() < size:
            usual = (total - variances[chosen].sum()) / (size - chosen.sum())
    order = np.argsort(-abs(np.log(ratios)) * chosen, kind="stable")
    return vectors.T[order[: min(chosen.sum(), _MOST_AXES)]]


def _rounded(vector: np.ndarray) -> tuple[float, ...]:
    return tuple((vector.round(4) + 0.0).tolist())
