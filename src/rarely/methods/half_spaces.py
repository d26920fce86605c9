"""A proposal for an event that is about a union of half-spaces, a_k . z >= b_k, in standard normal space.

A half-space is picked in proportion to its probability Q(b_k), and a standard normal is drawn inside it (Au
and Beck 2001; Owen, Maximov and Chertkov 2019). The density over the standard normal's is then the number of
half-spaces that hold z, over the sum of all Q(b_k). Normals that are only shifted toward the planes, and a
share of the inputs' own law, keep the estimate unbiased and its weights small where the planes are not exact.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from rarely import checks
from rarely.methods.mixture import checked_table, log_sums

_INSIDE, _DEFENSIVE = 0.5, 0.03  # shares of the draws
# The others are shifted: to the plane, and halfway, so that the runs give the tail on the way too.
_SHIFTS, _SHIFTED = (1.0, 0.55), (0.35, 0.12)


class _Planes(NamedTuple):
    """The given ones, and then the copies."""

    normals: np.ndarray  # the given ones alone
    sources: np.ndarray
    lags: np.ndarray
    factors: np.ndarray  # that make a moved normal a unit vector, toward its half-space
    distances: np.ndarray
    log_shares: np.ndarray
    log_total: float


@dataclass(frozen=True, repr=False)
class HalfSpaces:
    """A union of half-spaces: a proposal for `ImportanceSampling` of a `Static` event.

    It lives in standard normal space, and suits events with hundreds of flat failure modes, such as the first
    excursion of a linear system. The estimate is unbiased even if the half-spaces are not quite the event's.

    Parameters
    ----------
    normals : sequence of sequence of float
        For each half-space, the direction in which it lies, with one number for each input.
    distances : sequence of float
        How far each is from the origin, in standard deviations.
    copies : sequence of (int, int, float), optional
        More half-spaces, for inputs that are a series in time. ``(k, lag, distance)`` has the direction
        ``normals[k]``, moved `lag` inputs later and filled with zeros. A negative distance mirrors it.

    Examples
    --------
    Some two neighbours among 50 standard normals sum to over 7, with probability 1.8e-5.

    >>> event = rarely.Static(50, lambda x: (x[:, 1:] + x[:, :-1]).max(axis=1), above=7, mode="vectorized")
    >>> far = 7 / 2**0.5
    >>> pairs = rarely.HalfSpaces([[1, 1] + [0] * 48], [far], [(0, lag, far) for lag in range(1, 49)])
    >>> result = rarely.estimate(event, rarely.ImportanceSampling(2000, pairs), runs=1, seed=1)
    >>> 1.6e-5 < result.probability < 2e-5
    True
    """

    normals: tuple[tuple[float, ...], ...]
    distances: tuple[float, ...]
    copies: tuple[tuple[int, int, float], ...] = ()

    def __post_init__(self) -> None:
        normals = checked_table("normals", self.normals)
        distances = tuple(checks.positive("each of distances", one) for one in self.distances)
        if len(distances) != len(normals) or not normals.any(axis=1).all():
            raise ValueError("give one of distances for each of normals, and no normal may be 0")
        copies = checked_table("copies", self.copies) if len(self.copies) else np.empty((0, 3))
        if copies.shape[1] != 3 or (copies[:, :2] % 1).any() or not copies[:, 2].all():
            raise ValueError("each of copies must be two whole numbers and a distance that is not 0")
        if ((copies[:, 0] < 0) | (copies[:, 0] >= len(normals))).any():
            raise ValueError(f"each of copies must begin with an index of normals, under {len(normals)}")
        vars(self).update(
            normals=tuple(map(tuple, normals.tolist())),
            distances=distances,
            copies=tuple((int(k), int(lag), distance) for k, lag, distance in copies.tolist()),
        )
        if not np.isfinite(self._planes.factors).all():
            raise ValueError("a lag in copies moves the whole of its normal past the inputs")

    def __repr__(self) -> str:
        copies = f", copies={self.copies!r}" if self.copies else ""
        return f"HalfSpaces(normals={self.normals!r}, distances={self.distances!r}{copies})"

    @cached_property
    def _planes(self) -> _Planes:
        normals = np.array(self.normals)
        rows = [*((k, 0, distance) for k, distance in enumerate(self.distances)), *self.copies]
        sources, lags, signed = map(np.array, zip(*rows, strict=True))
        size = normals.shape[1]
        squares = np.pad(np.cumsum(normals**2, axis=1), ((0, 0), (1, 0)))
        kept = squares[sources, (size - lags).clip(0, size)] - squares[sources, (-lags).clip(0, size)]
        with np.errstate(divide="ignore"):
            factors = np.sign(signed) / np.sqrt(kept)
        log_tails = special.log_ndtr(-abs(signed))
        log_total = float(np.logaddexp.reduce(log_tails))
        return _Planes(normals, sources, lags, factors, abs(signed), log_tails - log_total, log_total)


def moved(normals: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Each row, this many inputs later."""
    places = np.arange(size := normals.shape[1]) - lags[:, None]
    return np.take_along_axis(normals, places % size, axis=1) * ((places >= 0) & (places < size))


def draw_half_spaces(spaces: HalfSpaces, z: np.ndarray, rng: np.random.Generator) -> None:
    """Turn standard normals into draws, in place."""
    planes, count = spaces._planes, len(z)
    chosen = np.searchsorted(np.cumsum(np.exp(planes.log_shares))[:-1], rng.random(count), side="right")
    kinds = np.searchsorted(np.cumsum([_INSIDE, *_SHIFTED]), rng.random(count), side="right")
    directions = moved(planes.normals[planes.sources[chosen]], planes.lags[chosen])
    directions *= planes.factors[chosen, None]
    distances = planes.distances[chosen]
    inside = -special.ndtri_exp(special.log_ndtr(-distances) - rng.standard_exponential(count))
    shifts = distances * np.array([0.0, *_SHIFTS, 0.0])[kinds]
    z += directions * np.where(kinds, shifts, inside - np.einsum("ij,ij->i", z, directions))[:, None]


def log_half_space_ratios(spaces: HalfSpaces, z: np.ndarray) -> np.ndarray:
    """The log of the standard normal density over the proposal's."""
    planes, along = spaces._planes, _projections(spaces._planes, z)
    with np.errstate(divide="ignore"):
        inside = np.log(_INSIDE * (along >= planes.distances[:, None]).sum(axis=0)) - planes.log_total
    parts = [inside, np.full(len(z), math.log(_DEFENSIVE))]
    for shift, share in zip(_SHIFTS, _SHIFTED, strict=True):
        means = shift * planes.distances[:, None]
        parts.append(math.log(share) + log_sums(means * along + (planes.log_shares[:, None] - means**2 / 2)))
    return -log_sums(np.array(parts))


def shortfalls(spaces: HalfSpaces, z: np.ndarray) -> np.ndarray:
    """About the log of how much less dense the shifted normals make each point, than a point of a plane."""
    distances = spaces._planes.distances[:, None]
    return (distances * (distances - _projections(spaces._planes, z))).min(axis=0)


def _projections(planes: _Planes, z: np.ndarray) -> np.ndarray:
    """A row for each plane. No BLAS, whose rounding may depend on its number of threads."""
    along = np.einsum("kj,ij->ki", planes.normals, z)[planes.sources]
    if len(lagged := np.unique(planes.sources[planes.lags != 0])):
        from scipy import fft

        length = fft.next_fast_len(2 * z.shape[1], real=True)
        spectra = fft.rfft(z, length)
        for k in lagged:
            correlations = fft.irfft(spectra * fft.rfft(planes.normals[k], length).conj(), length)
            along[planes.sources == k] = correlations[:, planes.lags[planes.sources == k]].T
    return along * planes.factors[:, None]
