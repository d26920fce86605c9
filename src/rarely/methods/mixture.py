"""A mixture of normal laws in the standard normal space of the inputs, to sample from in their place."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from rarely import checks, jit

_TILE = 64  # particles that share the processor's vector lanes


@dataclass(frozen=True, repr=False)
class Bump:
    """One normal law of a `NormalMixture`.

    Parameters
    ----------
    mean : sequence of float
        Its centre in standard normal space, with one number for each input.
    weight : float, default 1.0
        Its share of the mixture, relative to the other bumps.
    spread : float, default 1.0
        Its standard deviation in every direction but those of `axes`.
    axes : sequence of sequence of float, optional
        Directions with a standard deviation of their own. They are made orthogonal, in their order.
    spreads : sequence of float, optional
        The standard deviation along each of `axes`.
    outliers : sequence of float, optional
        For an event that any one large input may bring about: a level for each input, or 0 for one that is
        never large. Each sample then has one input drawn from the standard normal tail beyond its level,
        away from 0. That input is chosen in proportion to the probability of its tail. Not with `axes`.

    Examples
    --------
    A bump that is narrow along the diagonal:

    >>> rarely.Bump(mean=(3, 3), axes=[(1, 1)], spreads=[0.8])
    Bump(mean=(3.0, 3.0), axes=((1.0, 1.0),), spreads=(0.8,))
    """

    mean: tuple[float, ...]
    weight: float = 1.0
    spread: float = 1.0
    axes: tuple[tuple[float, ...], ...] = ()
    spreads: tuple[float, ...] = ()
    outliers: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        vars(self).update(
            mean=_vector("mean", self.mean),
            weight=checks.positive("weight", self.weight),
            spread=checks.positive("spread", self.spread),
            axes=tuple(_vector("each of axes", axis) for axis in self.axes),
            spreads=tuple(
                checks.positive("each of spreads", one) for one in _vector("spreads", self.spreads)
            ),
            outliers=_vector("outliers", self.outliers),
        )
        if not self.mean or any(len(axis) != len(self.mean) or not any(axis) for axis in self.axes):
            raise ValueError(
                "mean and each of axes must hold one number for each input, and no axis may be 0"
            )
        if not len(self.axes) == len(self.spreads) <= len(self.mean):
            raise ValueError("give one of spreads for each of axes, and no more axes than inputs")
        if self.outliers and (len(self.outliers) != len(self.mean) or not any(self.outliers) or self.axes):
            raise ValueError("outliers must hold one number for each input, not all 0, and go with no axes")

    def __repr__(self) -> str:
        given = (one.name for one in dataclasses.fields(self) if getattr(self, one.name) != one.default)
        return f"Bump({', '.join(f'{name}={getattr(self, name)!r}' for name in given)})"


class _Packed(NamedTuple):
    means: np.ndarray
    across: np.ndarray  # each bump's spread off its axes
    log_heights: np.ndarray
    firsts: np.ndarray  # where each bump's rows begin, in the next two
    directions: np.ndarray
    spreads: np.ndarray


class _Outliers(NamedTuple):
    """Of one bump, for the inputs that have a level."""

    inputs: np.ndarray
    levels: np.ndarray
    log_tails: np.ndarray
    log_total: float


@dataclass(frozen=True)
class NormalMixture:
    """A mixture of normal laws: a proposal for `ImportanceSampling` of a `Static` event.

    It lives in standard normal space, where the inputs are transformed to independent standard normals.
    Centre a bump on the likeliest point of each separate part of the event.

    Parameters
    ----------
    bumps : sequence of Bump
        The components. Their weights need not sum to 1.

    Examples
    --------
    A standard normal is beyond 4, on either side, with probability 6.3e-5.

    >>> event = rarely.Static(1, lambda x: abs(x[:, 0]), above=4.0, mode="vectorized")
    >>> mixture = rarely.NormalMixture([rarely.Bump(mean=[-4]), rarely.Bump(mean=[4])])
    >>> result = rarely.estimate(event, rarely.ImportanceSampling(10_000, mixture), runs=1, seed=1)
    >>> 5.5e-5 < result.probability < 7e-5
    True
    """

    bumps: tuple[Bump, ...]

    def __post_init__(self) -> None:
        if not isinstance(self.bumps, list | tuple) or not all(isinstance(one, Bump) for one in self.bumps):
            raise TypeError(f"bumps must be a list such as [Bump(mean=(3, 3))], not {self.bumps!r}")
        object.__setattr__(self, "bumps", tuple(self.bumps))
        if len({len(bump.mean) for bump in self.bumps}) != 1:
            raise ValueError("bumps must hold at least one Bump, and all their means must have one length")

    @cached_property
    def _shares(self) -> np.ndarray:
        weights = np.array([bump.weight for bump in self.bumps])
        return weights / weights.sum()

    @cached_property
    def _packed(self) -> _Packed:
        bumps, size = self.bumps, len(self.bumps[0].mean)
        frames = [np.linalg.qr(np.array(bump.axes).reshape(-1, size).T)[0].T for bump in bumps]
        log_volumes = [
            sum(map(math.log, bump.spreads)) + math.log(bump.spread) * (size - len(bump.axes))
            for bump in bumps
        ]
        return _Packed(
            np.array([bump.mean for bump in bumps]),
            np.array([bump.spread for bump in bumps]),
            np.log(self._shares) - log_volumes,
            np.cumsum([0, *map(len, frames)]),
            np.ascontiguousarray(np.concatenate(frames)),
            np.concatenate([bump.spreads for bump in bumps]),
        )

    @cached_property
    def _outliers(self) -> dict[int, _Outliers]:
        found = {}
        for k, bump in enumerate(self.bumps):
            if len(inputs := np.flatnonzero(levels := np.array(bump.outliers))):
                log_tails = special.log_ndtr(-abs(levels[inputs]))
                found[k] = _Outliers(inputs, levels[inputs], log_tails, np.logaddexp.reduce(log_tails))
        return found


def draw_mixture(mixture: NormalMixture, normals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Turn standard normals into draws, in place. Returns the bump that each came from."""
    chosen = np.searchsorted(np.cumsum(mixture._shares)[:-1], rng.random(len(normals)), side="right")
    _shape(mixture._packed, normals, chosen)
    for k, (inputs, levels, log_tails, log_total) in mixture._outliers.items():
        rows = np.flatnonzero(chosen == k)
        which = np.searchsorted(np.cumsum(np.exp(log_tails - log_total))[:-1], rng.random(len(rows)), "right")
        sizes = -special.ndtri_exp(log_tails[which] - rng.standard_exponential(len(rows)))
        normals[rows, inputs[which]] = np.copysign(np.maximum(sizes, abs(levels[which])), levels[which])
    return chosen


def log_components(mixture: NormalMixture, z: np.ndarray) -> np.ndarray:
    """For each bump a row: the log of its weighted density over the standard normal density."""
    parts, packed = _log_parts(mixture._packed, z), mixture._packed
    for k, (inputs, levels, _, log_total) in mixture._outliers.items():
        parts[k] += _log_outlying(z, inputs, levels, packed.means[k], packed.across[k]) - log_total
    return parts


def log_likelihood_ratios(mixture: NormalMixture, z: np.ndarray) -> np.ndarray:
    """The log of the standard normal density over the mixture's."""
    return -log_sums(log_components(mixture, z))


def log_sums(logs: np.ndarray) -> np.ndarray:
    """The log of the sum of the exponentials, down each column."""
    largest = logs.max(axis=0)
    return largest + np.log(np.exp(np.maximum(logs - largest, -100.0)).sum(axis=0))


def checked_table(name: str, rows: object) -> np.ndarray:
    """Rows of finite numbers, of one length."""
    try:
        table = np.array(rows, float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2 or not table.size or not np.isfinite(table).all():
        raise ValueError(f"{name} must hold rows of finite numbers, all of one length")
    return table


def _vector(name: str, values: tuple[float, ...]) -> tuple[float, ...]:
    if type(values) is tuple and set(map(type, values)) == {float} and math.isfinite(sum(values)):
        return values  # long ones are made often, and checking each entry is slow
    return checks.numbers(name, values)


@jit.cached
def _shape(packed: _Packed, z: np.ndarray, chosen: np.ndarray) -> None:
    means, across, _, firsts, directions, spreads = packed
    for i in range(len(z)):
        k = chosen[i]
        for row in range(firsts[k], firsts[k + 1]):
            part = 0.0
            for j in range(z.shape[1]):
                part += directions[row, j] * z[i, j]
            part *= spreads[row] / across[k] - 1
            for j in range(z.shape[1]):
                z[i, j] += part * directions[row, j]
        for j in range(z.shape[1]):
            z[i, j] = means[k, j] + across[k] * z[i, j]


@jit.cached
def _log_outlying(
    z: np.ndarray, inputs: np.ndarray, levels: np.ndarray, mean: np.ndarray, spread: float
) -> np.ndarray:
    """The log of the standard normal density over the bump's, summed over the inputs beyond their levels.

    Any of them may have been the one that was chosen (Owen, Maximov and Chertkov 2019).
    """
    logs = np.full(len(z), -np.inf)
    for i in range(len(z)):
        for place in range(len(inputs)):
            value = z[i, inputs[place]]
            if value * levels[place] >= levels[place] * levels[place]:
                standard = (value - mean[inputs[place]]) / spread
                logs[i] = np.logaddexp(logs[i], (standard**2 - value**2) / 2 + math.log(spread))
    return logs


@jit.cached
def _log_parts(packed: _Packed, z: np.ndarray) -> np.ndarray:
    """Loops, and no BLAS, whose rounding may depend on its number of threads."""
    means, across, log_heights, firsts, directions, spreads = packed
    count, size = z.shape
    parts, tile = np.empty((len(means), count)), np.zeros((size, _TILE))
    plain, distance, projection = np.empty(_TILE), np.empty(_TILE), np.empty(_TILE)
    for first in range(0, count, _TILE):
        width = min(_TILE, count - first)
        for i in range(width):
            for j in range(size):
                tile[j, i] = z[first + i, j]
        plain[:] = 0.0
        for j in range(size):
            for i in range(_TILE):
                plain[i] += tile[j, i] ** 2
        for k in range(len(means)):
            distance[:], precision = 0.0, across[k] ** -2
            for j in range(size):
                mean = means[k, j]
                for i in range(_TILE):
                    distance[i] += precision * (tile[j, i] - mean) ** 2
            for row in range(firsts[k], firsts[k + 1]):
                projection[:], excess = 0.0, spreads[row] ** -2 - precision
                for j in range(size):
                    mean, direction = means[k, j], directions[row, j]
                    for i in range(_TILE):
                        projection[i] += direction * (tile[j, i] - mean)
                for i in range(_TILE):
                    distance[i] += excess * projection[i] ** 2
            for i in range(width):
                parts[k, first + i] = log_heights[k] + (plain[i] - distance[i]) / 2
    return parts
