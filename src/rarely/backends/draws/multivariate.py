"""Distributions of vectors. With `size`, the components lie along the last axis."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import register_jitable

from rarely.backends.draws.arguments import (
    inlined_overload,
    is_absent,
    is_array_like,
    is_size,
    is_vector,
    whole,
)
from rarely.backends.draws.continuous import draw_log_gamma
from rarely.backends.draws.discrete import draw_binomial
from rarely.backends.draws.generator import next_normal, precompiled
from rarely.backends.draws.methods import overload_rng
from rarely.models.transition import Draws

_COVARIANCE_TOLERANCE = 1e-8
_ROUNDING = float(np.finfo(float).eps)
_vector, _matrix = types.float64[::1], types.float64[:, ::1]


def _shape(size: Any) -> Any:
    """`size` as a tuple."""


@inlined_overload(_shape)
def _shape_of(size: types.Type) -> Any:
    if is_absent(size):
        return lambda size: ()
    return (lambda size: (size,)) if isinstance(size, types.Integer) else (lambda size: size)


@register_jitable
def _allocate(size: Any, components: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """The result, and a view of it with one draw a row."""
    if components == 0:
        raise ValueError("rng cannot draw a vector with no components")
    out = np.empty(_shape(size) + (components,), dtype)  # noqa: RUF005
    return out, out.reshape(-1, components)


@register_jitable
def _floats(numbers: Any) -> np.ndarray:
    return np.asarray(numbers, np.float64).copy()


@register_jitable(error_model="numpy")
def _square_root(cov: np.ndarray) -> np.ndarray:
    """R with R^T R = cov, which is overwritten: Cholesky with pivoting, so cov may be singular (Higham 1990).

    Each component is judged against its own variance, so that their units do not matter.
    """
    size = len(cov)
    root, deviations = np.zeros((size, size)), np.empty(size)
    for i in range(size):
        deviations[i] = math.sqrt(cov[i, i])
    for row in root:
        pivot, largest = -1, size * _ROUNDING
        for i in range(size):
            if cov[i, i] / deviations[i] ** 2 > largest:
                pivot, largest = i, cov[i, i] / deviations[i] ** 2
        if pivot < 0:
            break
        for i in range(size):
            row[i] = cov[pivot, i] / math.sqrt(cov[pivot, pivot])
        for i in range(size):
            for j in range(size):
                cov[i, j] -= row[i] * row[j]
        cov[pivot, pivot] = 0.0
    for i in range(size):
        for j in range(size):
            if not abs(cov[i, j]) <= _COVARIANCE_TOLERANCE * deviations[i] * deviations[j]:
                raise ValueError("rng.multivariate_normal needs a symmetric positive-semidefinite cov")
    return root


@precompiled(types.void, _matrix, _vector, _matrix)
def _fill_normals(rng: Draws, rows: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> None:
    if cov.shape != (len(mean), len(mean)):
        raise ValueError("rng.multivariate_normal needs a square cov as long as mean")
    root = _square_root(cov)
    for row in rows:
        for i in range(len(mean)):
            row[i] = mean[i]
        for direction in root:
            z = next_normal(rng)
            for i in range(len(mean)):
                row[i] += z * direction[i]


@overload_rng("multivariate_normal")
def _multivariate_normal(rng: types.Type, mean: types.Type, cov: types.Type, size: types.Type = None) -> Any:
    def draw(rng: Draws, mean: Any, cov: Any, size: Any = None) -> Any:
        out, rows = _allocate(size, len(mean), np.float64)
        _fill_normals(rng, rows, _floats(mean), _floats(cov))
        return out

    return draw if is_vector(mean) and is_array_like(cov) and is_size(size) else None


@overload_rng("dirichlet")
def _dirichlet(rng: types.Type, alpha: types.Type, size: types.Type = None) -> Any:
    def draw(rng: Draws, alpha: Any, size: Any = None) -> Any:
        out, rows = _allocate(size, len(alpha), np.float64)
        shapes = _floats(alpha)
        for row in rows:
            largest, total = -math.inf, 0.0
            for i, shape in enumerate(shapes):
                if not shape >= 0:
                    raise ValueError("rng.dirichlet needs every alpha >= 0")
                row[i] = draw_log_gamma(rng, shape)
                largest = max(largest, row[i])
            if not math.isfinite(largest):
                raise ValueError("rng.dirichlet needs finite alpha, with at least one above 0")
            for i in range(len(row)):
                row[i] = math.exp(row[i] - largest)
                total += row[i]
            for i in range(len(row)):
                row[i] /= total
        return out

    return draw if is_vector(alpha) and is_size(size) else None


@overload_rng("multinomial")
def _multinomial(rng: types.Type, n: types.Type, pvals: types.Type, size: types.Type = None) -> Any:
    """A chain of binomials. As in NumPy, the last outcome gets whatever probability the others leave."""

    def draw(rng: Draws, n: Any, pvals: Any, size: Any = None) -> Any:
        out, rows = _allocate(size, len(pvals), np.int64)
        probabilities = _floats(pvals)
        for p in probabilities:
            if not (0 <= p <= 1 and n >= 0):
                raise ValueError("rng.multinomial needs n >= 0 and 0 <= pvals <= 1")
        for row in rows:
            trials, mass = whole(n), 1.0
            for i, p in enumerate(probabilities[:-1]):
                if p > mass + 1e-12:
                    raise ValueError("rng.multinomial needs pvals that sum to at most 1")
                row[i] = draw_binomial(rng, trials, p / max(p, mass)) if p > 0 else 0
                trials, mass = trials - row[i], mass - p
            row[-1] = trials
        return out

    scalar = isinstance(n, types.Integer | types.Float)
    return draw if scalar and is_vector(pvals) and is_size(size) else None
