"""Finding the half-spaces of an event whose boundary is flat in pieces, by cutting planes.

Widened normals give points of the event. At one that no known half-space comes near, the gradient of the
score gives another. A gradient takes a call for each input, so two cheaper sources come first:

- Where the inputs are a series in time and the system does not change, the normals are one another's copies
  at every lag (Au and Beck 2001), and often mirror images too. One call measures a copy.
- The normals often span few dimensions, an active subspace. A gradient within the span of the earlier ones
  takes a call for each of those.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from rarely.errors import ModelError
from rarely.methods.half_spaces import (
    HalfSpaces,
    draw_half_spaces,
    log_half_space_ratios,
    moved,
    shortfalls,
)
from rarely.smc.static_engine import StaticEngine
from rarely.tuning.static.allowance import Allowance
from rarely.tuning.static.proposal import Trial

_STEP = 1e-3  # of a difference: far over rounding, and so short that it seldom crosses to another plane
_VOTERS = 7  # points whose median tells if the boundary is flat
_FLAT = 0.2  # standard deviations, by which curvature may move the boundary over the bulk of the inputs
_MISSED = math.log(15)  # the shortfall from which a point would weigh too much, as in `Coverage`
_LOOSE = 0.3  # and that from which a half-space of its own would lower the variance
_PROFILE = np.geomspace(0.25, 1.5, 16)  # along a normal, in units of how far out its point lies
_ACROSS, _OUTSIDE = 12, 0.03  # directions that measure a gradient off the span, and the share allowed there
_TRIED_LAGS, _GOOD_LAGS = 16, 3
_UNLIKE, _AS_NEAR = 0.8, 1.1  # the most for a good copy: its cosine with its source, and ratio of distances
_SIGHTINGS = 5  # in one look, on average, of the least half-space that matters
_REACH = 2.5  # standard deviations of the widened normals, to that half-space
_LOOKS, _TRIAL = 12, 500
_MOST_NUMBERS = 2**20  # in all the normals, which the method must hold


class _Ray(NamedTuple):
    """The score along a unit normal, which reaches the event at `distance`."""

    normal: np.ndarray
    places: np.ndarray
    scores: np.ndarray
    distance: float


class PlaneFinder:
    """After a `learn` that succeeds, `trial` is a sample of the proposal."""

    trial: Trial

    def __init__(self, engine: StaticEngine, log_probability: float, allowance: Allowance) -> None:
        self.engine, self.allowance, self._log_probability = engine, allowance, log_probability
        self.saw_a_hidden_route = False  # a point of the event, off all the planes, where the score is level
        self._size = engine.backend.space.dimension
        self._span = np.empty((0, self._size))
        self._parts: list[HalfSpaces] = []  # a normal each, with its copies
        self._doubtful_from = 0.6 * allowance.left  # calls left, by when half of all points must be covered

    def learn(self, reached: np.ndarray, negligible: float) -> HalfSpaces | None:
        """None unless a fresh look shows that the half-spaces miss at most a `negligible` share."""
        if len(reached) < _VOTERS or self.allowance.left < 6 * self._size + 4 * _TRIAL:
            return None
        least = -special.ndtri_exp(self._log_probability + math.log(negligible))
        try:
            with np.errstate(all="ignore"):
                if not self._is_flat(reached[-_VOTERS:]) or not self._cover(reached[-100:]):
                    return None
                for _ in range(_LOOKS):
                    earlier = self._joined()
                    if not self._cover(found := self._widened(least)):
                        return None
                    trial = self._try_out(self._joined())
                    if len(trial.hits) and trial.shares[self._misses(earlier, trial.hits)].sum() < negligible:
                        return self._refined(found, worth=0.5 * trial.variance / (2 * negligible) ** 2)
        except ModelError:  # as the score may, at inputs that are far less likely than the event
            pass
        return None

    def _refined(self, found: np.ndarray, worth: float) -> HalfSpaces:
        """With more half-spaces, from within the span, where hits lie off them: for up to `worth` calls."""
        kept_back, count = max(self.allowance.left - worth, 2 * _TRIAL), len(self._parts)
        points = np.vstack([self.trial.hits[np.argsort(-self.trial.shares, kind="stable")], found])
        points = points[self._misses(self._joined(), points, _LOOSE)]
        while len(points) and self.allowance.left > kept_back and not self._is_full:
            z, points = points[0], points[1:]
            if (part := self._half_space_at(z, within_span=True)) is not None:
                self._parts.append(part)
                points = points[self._misses(part, points, _LOOSE)]
        if len(self._parts) > count:
            self._try_out(self._joined())
        return self._joined()

    @property
    def _is_full(self) -> bool:
        return len(self._parts) * self._size > _MOST_NUMBERS

    def _is_flat(self, points: np.ndarray) -> bool:
        """From second differences along the boundary. Its direction is the mix of two that has no slope."""
        first, second = self.engine.normals(len(points)), self.engine.normals(len(points))

        def differences(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            up, down = np.split(self.engine.scores(np.vstack([points + steps, points - steps])), 2)
            return (up - down) / 2, up + down

        one, other = differences(_STEP * first)[0], differences(_STEP * second)[0]
        slopes = np.hypot(one, other)
        if not (np.isfinite(slopes).all() and slopes.all()):
            return False
        along = (other[:, None] * first - one[:, None] * second) / slopes[:, None]
        bends = differences(_STEP * along)[1] / 2 - self.engine.scores(points)
        return bool(np.median(abs(bends) / slopes) * math.sqrt(2) / _STEP < _FLAT)

    def _widened(self, least: float) -> np.ndarray:
        """Hits, from enough draws that a half-space at the distance `least` shows among the other draws."""
        spread, sightings, hits = max(least / _REACH, 1.2), 0.0, []
        while sightings < _SIGHTINGS and self.allowance.left > 0:
            z = (spread * self.engine.normals(min(self.engine.chunk, 200))).clip(-least - 2, least + 2)
            is_in = self.engine.scores(z) >= self.engine.problem.target
            hits.append(z[is_in])
            sightings += np.count_nonzero(~is_in) * special.ndtr(-least / spread)
            if is_in.mean() > 0.7:  # the known routes would hide the others
                spread = max(0.9 * spread, 1.0)
        return np.vstack([np.empty((0, self._size)), *hits])

    def _cover(self, points: np.ndarray) -> bool:
        """Add half-spaces until each point is near one. False if that cannot be done, or afforded."""
        count = len(points)
        if self._parts:
            points = points[self._misses(self._joined(), points)]
        while len(points):
            is_slow = self.allowance.left < self._doubtful_from and len(points) > count / 2
            if is_slow or self._is_full or self.allowance.left < self._size + _TRIAL:
                return False
            if (part := self._half_space_at(points[0])) is None:
                return False
            self._parts.append(part)
            points = points[1:][self._misses(part, points[1:])]
        return self.allowance.left > _TRIAL

    def _half_space_at(self, z: np.ndarray, *, within_span: bool = False) -> HalfSpaces | None:
        score = self.engine.scores(z[None])[0]

        def slopes(directions: np.ndarray) -> np.ndarray:
            return (self.engine.scores(z + _STEP * directions) - score) / _STEP

        across = self.engine.normals(_ACROSS)
        outside = np.mean(slopes(across - across @ self._span.T @ self._span) ** 2)
        within = slopes(self._span)
        if not 0 < outside + within @ within < math.inf:
            self.saw_a_hidden_route = True
            return None
        if outside < _OUTSIDE * (within @ within) and (ray := self._ray(within @ self._span, z)):
            return self._with_copies(ray, np.empty(0, np.int64))
        if within_span:
            return None
        axes = np.arange(self._size)
        gradient = np.concatenate([slopes(1.0 * (axes == some[:, None])) for some in self._chunks(axes)])
        if not (ray := self._ray(gradient, z)):
            return None
        self._span = np.linalg.qr(np.vstack([self._span, ray.normal]).T)[0].T
        return self._with_copies(ray, self._lags(ray))

    def _ray(self, gradient: np.ndarray, z: np.ndarray) -> _Ray | None:
        """None unless the event begins along the gradient, at a plane that comes near `z`."""
        normal, target = gradient / np.linalg.norm(gradient), self.engine.problem.target
        if not (along := float(normal @ z)) > 0:
            return None
        scores = np.maximum.accumulate(self.engine.scores(np.outer(places := along * _PROFILE, normal)))
        if not (scores[0] < target <= scores[-1] and np.isfinite(scores).all()):
            return None
        distance = float(np.interp(target, scores, places))
        return _Ray(normal, places, scores, distance) if distance * (distance - along) < _MISSED else None

    def _lags(self, ray: _Ray) -> np.ndarray:
        """All that keep much of the normal, if a few that are tried give routes of their own."""
        squares = np.cumsum(ray.normal**2)
        kept = np.concatenate([1 - squares[-2::-1], [0.0], squares[-2::-1]])
        lags = np.arange(1 - self._size, self._size)
        if (kept > _UNLIKE).sum() < _TRIED_LAGS:
            return lags[:0]
        tried = self.engine.rng.choice(lags[kept > _UNLIKE], _TRIED_LAGS, replace=False)
        is_unlike = abs(_copies(ray.normal, tried) @ ray.normal) < _UNLIKE
        is_good = is_unlike & (self._distances(ray, tried, 1.0) < _AS_NEAR * ray.distance)
        return lags[kept > 0.4] if is_good.sum() >= _GOOD_LAGS else lags[:0]

    def _with_copies(self, ray: _Ray, lags: np.ndarray) -> HalfSpaces:
        mirrored = self._distances(ray, np.zeros(1, np.int64), -1.0)
        ahead = behind = self._distances(ray, lags, 1.0)
        if not math.isclose(mirrored[0], ray.distance, rel_tol=0.01):
            is_two_sided = mirrored[0] < _AS_NEAR * ray.distance
            behind = self._distances(ray, lags, -1.0) if is_two_sided else np.full(len(lags), math.inf)
        signed = np.concatenate([-mirrored, ahead, -behind]).round(3)
        copies = zip(np.concatenate([[0], lags, lags]).tolist(), signed.tolist(), strict=True)
        near = tuple((0, lag, distance) for lag, distance in copies if abs(distance) < 2 * ray.distance)
        return HalfSpaces((tuple((ray.normal.round(5) + 0.0).tolist()),), (round(ray.distance, 3),), near)

    def _distances(self, ray: _Ray, lags: np.ndarray, side: float) -> np.ndarray:
        """Of the copies, if the score is the same function of each as of the normal, but for a scale."""
        parts = (side * ray.distance * _copies(ray.normal, some) for some in self._chunks(lags))
        scores = np.concatenate([np.empty(0), *map(self.engine.scores, parts)])
        return ray.distance**2 / np.interp(scores, ray.scores, ray.places, left=0.0)

    def _try_out(self, spaces: HalfSpaces) -> Trial:
        draw_half_spaces(spaces, z := self.engine.normals(_TRIAL), self.engine.rng)
        hits = z[self.engine.scores(z) >= self.engine.problem.target]
        log_weights = log_half_space_ratios(spaces, hits)
        log_total = float(np.logaddexp.reduce(log_weights))
        self.trial = Trial(_TRIAL, hits, np.exp(log_weights - log_total), log_total - math.log(_TRIAL))
        return self.trial

    def _joined(self) -> HalfSpaces:
        copies = ((k, lag, far) for k, part in enumerate(self._parts) for _, lag, far in part.copies)
        normals, distances = zip(*((part.normals[0], part.distances[0]) for part in self._parts), strict=True)
        return HalfSpaces(normals, distances, tuple(copies))

    def _misses(self, spaces: HalfSpaces, points: np.ndarray, by: float = _MISSED) -> np.ndarray:
        return np.concatenate([[], *(shortfalls(spaces, some) for some in self._chunks(points))]) > by

    def _chunks(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        return (rows[first : first + self.engine.chunk] for first in range(0, len(rows), self.engine.chunk))


def _copies(normal: np.ndarray, lags: np.ndarray) -> np.ndarray:
    copies = moved(normal[None], lags)
    return copies / np.linalg.norm(copies, axis=1)[:, None]
