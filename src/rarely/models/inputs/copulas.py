"""Copulas, as Rosenblatt's map from independent standard normals z to normal scores y_i = Phi^-1(u_i).

The k-th score is the quantile at Phi(z_k) of its law given the earlier ones. Near 1, a uniform u cannot hold
a tail under 1e-16, so no u is ever formed: the formulas are in y, or in -log u.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

_FARTHEST = 37.0  # past it, a normal tail underflows
_NEWTON_STEPS = 30


class Copula:
    """That of independent inputs, and the base of the others. A batch has one row a particle."""

    has_density = True

    def scores(self, z: np.ndarray) -> np.ndarray:
        return z

    def normals(self, y: np.ndarray) -> np.ndarray:
        """The inverse of `scores`, where there is a density."""
        return y

    def log_densities(self, y: np.ndarray) -> np.ndarray:
        """The log of the joint density over the product of the marginal ones."""
        return np.zeros(len(y))

    def beyond(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        """For each row, whether its scores y may be inexact."""
        return np.zeros(len(z), bool)


@dataclass(eq=False)
class Blocks(Copula):
    """Runs of neighbouring inputs, independent of each other."""

    copulas: Sequence[Copula]
    sizes: Sequence[int]

    def __post_init__(self) -> None:
        self.has_density = all(copula.has_density for copula in self.copulas)

    def scores(self, z: np.ndarray) -> np.ndarray:
        return np.hstack([copula.scores(z[:, part]) for copula, part in self._parts()])

    def normals(self, y: np.ndarray) -> np.ndarray:
        return np.hstack([copula.normals(y[:, part]) for copula, part in self._parts()])

    def log_densities(self, y: np.ndarray) -> np.ndarray:
        return np.sum([copula.log_densities(y[:, part]) for copula, part in self._parts()], axis=0)

    def beyond(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.any([copula.beyond(z[:, part], y[:, part]) for copula, part in self._parts()], axis=0)

    def _parts(self) -> list[tuple[Copula, slice]]:
        each = zip(self.copulas, self.sizes, np.cumsum(self.sizes), strict=True)
        return [(copula, slice(end - size, end)) for copula, size, end in each]


class Normal(Copula):
    """y = L z, where L is the Cholesky factor of the correlation."""

    def __init__(self, correlation: np.ndarray) -> None:
        self._factor = np.linalg.cholesky(correlation)

    def scores(self, z: np.ndarray) -> np.ndarray:
        return z @ self._factor.T

    def normals(self, y: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self._factor, y.T).T

    def log_densities(self, y: np.ndarray) -> np.ndarray:
        return (y**2 - self.normals(y) ** 2).sum(axis=1) / 2 - np.log(np.diag(self._factor)).sum()


class Student(Copula):
    """The copula of L t. Given k earlier ones, a coordinate of t is Student's with k more degrees."""

    def __init__(self, correlation: np.ndarray, degrees: float) -> None:
        self._factor, self._degrees = np.linalg.cholesky(correlation), degrees

    def scores(self, z: np.ndarray) -> np.ndarray:
        t, radius = np.empty_like(z), np.full(len(z), math.sqrt(self._degrees))
        for k in range(z.shape[1]):
            t[:, k] = _to_student(z[:, k], self._degrees + k) * radius / math.sqrt(self._degrees + k)
            radius = np.hypot(radius, t[:, k])
        return _to_normal(t @ self._factor.T, self._degrees)

    def normals(self, y: np.ndarray) -> np.ndarray:
        conditional, _, degrees = self._conditional(_to_student(y, self._degrees))
        return _to_normal(conditional, degrees)

    def log_densities(self, y: np.ndarray) -> np.ndarray:
        conditional, scales, degrees = self._conditional(marginal := _to_student(y, self._degrees))
        joint = _log_student(conditional, degrees) - np.log(scales * np.diag(self._factor))
        return (joint - _log_student(marginal, self._degrees)).sum(axis=1)

    def _conditional(self, marginal: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each coordinate of t over its scale given the earlier ones; that scale; and its degrees."""
        t = np.linalg.solve(self._factor, marginal.T).T
        earlier = np.column_stack([np.full(len(t), math.sqrt(self._degrees)), t[:, :-1]])
        degrees = self._degrees + np.arange(t.shape[1])
        scales = np.hypot.accumulate(earlier, axis=1) / np.sqrt(degrees)
        return t / scales, scales, degrees


def _to_student(z: np.ndarray, degrees: float) -> np.ndarray:
    """By the incomplete beta function, whose inverse holds further out than SciPy's quantile of t."""
    both_tails = 2 * special.ndtr(-np.minimum(np.abs(z), _FARTHEST))
    share = np.maximum(special.betaincinv(degrees / 2, 0.5, both_tails), 1e-300)
    return np.copysign(np.sqrt(degrees * (1 - share) / share), z)


def _to_normal(t: np.ndarray, degrees: float | np.ndarray) -> np.ndarray:
    return np.copysign(special.ndtri(np.maximum(special.stdtr(degrees, -np.abs(t)), 1e-308)), t)


def _log_student(t: np.ndarray, degrees: float | np.ndarray) -> np.ndarray:
    constant = special.betaln(degrees / 2, 0.5) + np.log(degrees) / 2
    return -(degrees + 1) * np.log(np.hypot(1, t / np.sqrt(degrees))) - constant


class Comonotone(Copula):
    """All the inputs rise and fall together."""

    has_density = False

    def scores(self, z: np.ndarray) -> np.ndarray:
        return np.repeat(z[:, :1], z.shape[1], axis=1)


class Pair(Copula):
    """Of two uniforms u and v, in a = -log u, b = -log v and e = -log P(V <= v | u)."""

    def scores(self, z: np.ndarray) -> np.ndarray:
        return np.column_stack([z[:, 0], _score(self._b(*_exponentials(z)))])

    def normals(self, y: np.ndarray) -> np.ndarray:
        return np.column_stack([y[:, 0], _score(self._e(*_exponentials(y)))])

    def log_densities(self, y: np.ndarray) -> np.ndarray:
        return self._log_density(*_exponentials(y))

    def _b(self, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _e(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _log_density(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        raise NotImplementedError


def _exponentials(y: np.ndarray) -> np.ndarray:
    return -special.log_ndtr(np.clip(y, -_FARTHEST, _FARTHEST)).T


def _score(exponential: np.ndarray) -> np.ndarray:
    return special.ndtri_exp(-np.maximum(exponential, 1e-308))


def _log_expm1(x: np.ndarray) -> np.ndarray:
    return x + np.log(-np.expm1(-np.maximum(x, 1e-308)))


@dataclass(eq=False)
class Clayton(Pair):
    """C = (u^-theta + v^-theta - 1)^(-1 / theta), for a positive theta."""

    theta: float

    def _b(self, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, self.theta * a + _log_expm1(e * self.theta / (1 + self.theta))) / self.theta

    def _e(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, _log_expm1(self.theta * b) - self.theta * a) * (1 + 1 / self.theta)

    def _log_density(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        log_sum = np.logaddexp(self.theta * a, _log_expm1(self.theta * b))
        return math.log1p(self.theta) + (1 + self.theta) * (a + b) - (2 + 1 / self.theta) * log_sum


@dataclass(eq=False)
class Gumbel(Pair):
    """C = exp(-s), where s^theta = a^theta + b^theta. With s = a exp(t), e = s - a + (theta - 1) t."""

    theta: float

    def _b(self, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        # Each term of e bounds t by itself. From above, Newton's method on a convex function cannot fail.
        t = np.minimum(np.log1p(e / a), e / (self.theta - 1))
        for _ in range(_NEWTON_STEPS):
            step = (a * np.expm1(t) + (self.theta - 1) * t - e) / (a * np.exp(t) + self.theta - 1)
            t -= step
            if (step <= 1e-14 * t).all():
                break
        return np.exp(np.log(a) + _log_expm1(self.theta * t) / self.theta)

    def _e(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        t = self._t(a, b)
        return a * np.expm1(t) + (self.theta - 1) * t

    def _log_density(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        s = a * np.exp(self._t(a, b))
        return a + b - s + (self.theta - 1) * (np.log(a / s) + np.log(b / s)) + np.log1p((self.theta - 1) / s)

    def _t(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, self.theta * (np.log(b) - np.log(a))) / self.theta


@dataclass(eq=False)
class MarshallOlkin(Pair):
    """C = min(u^(1 - alpha) v, u v^(1 - beta)). A common shock puts mass on the line alpha a = beta b."""

    alpha: float
    beta: float
    has_density = False

    def _b(self, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            under, over = e + self.alpha * a + np.log1p(-self.alpha), e / (1 - self.beta)
        return np.maximum(under, np.minimum(over, a * self.alpha / self.beta))
