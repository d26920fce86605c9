"""A cheap stand-in for a static score: Gaussian process regression, or kriging.

The regression is scikit-learn's, which is slow to import, and so is imported only when it is first needed.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from rarely import checks
from rarely.methods.mixture import checked_table
from rarely.models.inputs import NormalSpace
from rarely.problem import StaticProblem

MOST_POINTS = 2000  # a fit's time grows as their cube
_CHUNK = 2048  # predictions at a time
_LEAST_NOISE = 1e-6  # under it, the covariance of close points cannot be factorised
_turn = threading.RLock()


@dataclass(frozen=True)
class Surrogate:
    """A Gaussian process that predicts a static score, for `SurrogateSampling`.

    Its covariance is Matérn's, of order 5/2. What it regresses is asinh((score - `origin`) / `scale`),
    standardised, so that huge scores do not rule the fit.

    Parameters
    ----------
    points : sequence of sequence of float
        Where the score is known, in standard normal space. At most 2,000.
    scores : sequence of float
        The score at each.
    lengths : sequence of float, default (3.0,)
        The correlation length: one for all inputs, or one for each.
    amplitude, noise : float, default 1.0 and 1e-6
        The variances of the process, and of what it leaves unexplained.
    trend : float, default 0.0
        The variance of each coefficient of a trend that is linear in the inputs and in their sum of squares.
    origin, scale : float, default 0.0 and 1e6
        Scores within about `scale` of `origin` are taken as they are, and further ones by their logarithm.
    in_units : bool, default False
        Whether it is a function of the inputs in their own units, standardised, and not of their normals.

    Examples
    --------
    >>> rarely.Surrogate(points=[[0], [2], [4], [6]], scores=[0.1, 1.9, 4.2, 6.0]).lengths
    (3.0,)
    """

    points: tuple[tuple[float, ...], ...]
    scores: tuple[float, ...]
    lengths: tuple[float, ...] = (3.0,)
    amplitude: float = 1.0
    noise: float = _LEAST_NOISE
    trend: float = 0.0
    origin: float = 0.0
    scale: float = 1e6
    in_units: bool = False

    def __post_init__(self) -> None:
        points, lengths = checked_table("points", self.points), checks.numbers("lengths", self.lengths)
        vars(self).update(
            points=tuple(map(tuple, points.tolist())),
            scores=checks.numbers("scores", self.scores),
            lengths=tuple(checks.positive("each of lengths", one) for one in lengths),
            **{name: checks.positive(name, getattr(self, name)) for name in ("amplitude", "noise", "scale")},
            **{name: checks.number(name, getattr(self, name)) for name in ("trend", "origin")},
        )
        if not isinstance(self.in_units, bool):
            raise TypeError(f"in_units must be True or False, not {self.in_units!r}")
        if not len(self.scores) == len(points) <= MOST_POINTS:
            raise ValueError(f"give one of scores for each of points, and at most {MOST_POINTS:,} of them")
        if len(lengths) not in ((1,) if self.trend else (1, points.shape[1])) or self.trend < 0:
            raise ValueError(
                "give one of lengths, or with no trend one for each input; trend must be 0 or more"
            )


@contextmanager
def on_one_thread() -> Iterator[None]:
    """The rounding of BLAS may depend on its number of threads, and a result must not."""
    with _turn, _controller().limit(limits=1, user_api="blas"):
        yield


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController()


def warped(surrogate: Surrogate, scores: Any) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.arcsinh(((np.asarray(scores) - surrogate.origin) / surrogate.scale).clip(-1e300, 1e300))


def regression(surrogate: Surrogate, problem: StaticProblem) -> Any:
    """The fitted `GaussianProcessRegressor`. Its kernel's `theta` is amplitude, lengths, noise and trend."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    lengths = surrogate.lengths if len(surrogate.lengths) > 1 else surrogate.lengths[0]
    kernel = kernels.ConstantKernel(surrogate.amplitude) * kernels.Matern(lengths, nu=2.5)
    kernel += kernels.WhiteKernel(max(surrogate.noise, _LEAST_NOISE, 1e-10 * surrogate.amplitude))
    if surrogate.trend:
        kernel += kernels.ConstantKernel(surrogate.trend) * kernels.DotProduct(1.0, "fixed")
    features = _features(surrogate, np.array(surrogate.points), problem)
    values = warped(surrogate, surrogate.scores)
    return GaussianProcessRegressor(kernel, optimizer=None, normalize_y=True).fit(features, values)


def predicted_margins(surrogate: Surrogate, z: np.ndarray, problem: StaticProblem) -> tuple[np.ndarray, ...]:
    """How far each point is predicted to lie inside the event, and the standard deviation of that."""
    with on_one_thread():
        fitted, features = regression(surrogate, problem), _features(surrogate, z, problem)
        parts = np.array_split(features, 1 + len(z) // _CHUNK)
        means, deviations = np.hstack([fitted.predict(part, return_std=True) for part in parts])
    return problem.sign * (means - warped(surrogate, problem.threshold)), np.maximum(deviations, 1e-300)


def in_own_units(z: np.ndarray, known: np.ndarray, problem: StaticProblem) -> np.ndarray:
    """The inputs as the score gets them, with the mean and spread of the normals at the `known` points."""
    assert isinstance(problem.inputs, NormalSpace)
    x, reference = (problem.inputs.units(one).clip(-1e100, 1e100) for one in (z, known))
    spreads = reference.std(axis=0)
    standardised = (x - reference.mean(axis=0)) / np.where(spreads > 0, spreads, 1.0)
    return known.mean(axis=0) + known.std(axis=0) * standardised.clip(-1e3, 1e3)


def squared_distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    with on_one_thread():
        return (points**2).sum(axis=1)[:, None] - 2 * points @ others.T + (others**2).sum(axis=1)


def _features(surrogate: Surrogate, z: np.ndarray, problem: StaticProblem) -> np.ndarray:
    if surrogate.in_units:
        z = in_own_units(z, np.array(surrogate.points), problem)
    if not surrogate.trend:
        return z
    size = z.shape[1]
    return np.column_stack([z, (np.einsum("ij,ij->i", z, z) - size) / np.sqrt(2 * size)])
