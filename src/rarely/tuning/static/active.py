"""Learning a surrogate from few calls, and looking for the ways to fail that it does not show.

Each batch of calls has two parts. Some go where the surrogate is most likely to be on the wrong side, one to
each cluster of such places (Echard, Gayton and Lemaire 2011; Dubourg, Sudret and Deheeger 2013). The others
are *probes*: far points that it holds to be safe. One that is in the event shows a new route.
"""

import math

import numpy as np

from rarely.errors import ModelError
from rarely.methods.surrogate import Surrogate, squared_distances
from rarely.methods.surrogate_sampling import Candidates
from rarely.smc.static_engine import StaticEngine
from rarely.tuning.static import regression
from rarely.tuning.static.allowance import Allowance
from rarely.tuning.static.predicted import (
    PredictedEvent,
    cluster_centres,
    normalised,
    resampled,
    spread_out,
)
from rarely.tuning.static.probes import CLEAN_PROBES, Prober, unit
from rarely.tuning.static.regression import FEW_INPUTS

# Batches are a multiple of the first, and about so many. They cannot follow the workers, or the result would.
_BATCH, _BATCHES = 8, 10
_FIRST_REACH = 5.5  # standard deviations, of the first design
_GROWTH = 1.35  # of the points, after which the covariance is chosen again
_INWARD = (0.8, 0.6)  # after a probe that is in the event, these shares of the way to it are scored too
_SURE = 0.03  # the probability on the wrong side that the surrogate expects, as a share, when it is done


class ActiveLearner:
    surrogate: Surrogate
    candidates: Candidates

    def __init__(self, engine: StaticEngine, allowance: Allowance, known: Surrogate | None = None) -> None:
        """`known` holds scores of this event that were paid for earlier."""
        self.engine, self.allowance, self.event = engine, allowance, PredictedEvent(engine)
        self._size = size = engine.backend.space.dimension
        self._points = np.array(known.points) if known else np.empty((0, size))
        self._scores = np.array(known.scores if known else ())  # in the user's sign
        self._fitted_at, self._inward = 0, np.empty((0, size))
        self.probes = self.surprises = 0  # the second are the probes that were in the event
        self._clean_probes = 0.0  # what those since the latest surprise are worth
        self.reach = 1.0  # the share of their distance at which far points are scored, less after a failure
        self.batch = _BATCH * max(round((allowance.calls - self.first_calls(size)) / _BATCH / _BATCHES), 1)

    @staticmethod
    def first_calls(size: int) -> int:
        return _BATCH * math.ceil((2 * size + 10 if size <= FEW_INPUTS else 1.15 * size + 12) / _BATCH)

    @property
    def has_searched(self) -> bool:
        """With many inputs, the calls cannot show where a new route lies, so one surprise is too many."""
        return round(self._clean_probes) >= CLEAN_PROBES and (self._size <= FEW_INPUTS or not self.surprises)

    @property
    def hits(self) -> np.ndarray:
        return self._points[self._is_in(self._scores)]

    def learn(self, enough: float) -> None:
        """Past `enough` calls, it goes on only to finish the search."""
        if not len(self._points):
            self._first_design()
        self._fit()
        sure = 0  # batches in a row
        while (count := int(min(self.batch, self.allowance.left))) > 0:
            sure = sure + 1 if self.doubt < _SURE else 0
            is_learnt = sure >= 2 or self.engine.calls >= enough
            if is_learnt and (self.has_searched or self._is_futile):
                break
            self._score_a_batch(count, count * (3 if is_learnt or sure else 1) // 4)
            self._fit()

    @property
    def _is_futile(self) -> bool:
        return self._size > FEW_INPUTS and self.surprises > 0

    def _first_design(self) -> None:
        """All round, at distances from near to far. Not the origin itself, where a score may be 0 / 0."""
        size, count = self._size, self.first_calls(self._size)
        directions = unit(self.engine.normals(20 * count if size <= FEW_INPUTS else count))
        if size <= FEW_INPUTS:
            directions = spread_out(directions, count, 0 * directions[:1]) if size > 1 else directions[:count]
        ordinary, steps = math.sqrt(size), (np.arange(count) * 0.618) % 1  # these fill the range evenly
        near, far = 0.8 * ordinary, max(_FIRST_REACH, 1.4 * ordinary)
        z = directions * np.append(0.1, near + steps[:-1] * (far - near))[:, None]
        while self._scored(self.reach * z) is None:
            pass

    def _score_a_batch(self, count: int, probes: int) -> None:
        inward, self._inward = self._inward[: count // 2], self._inward[:0]
        wanted = min(probes, count - len(inward))
        far, worth = Prober(self.event, self.surrogate, self.candidates).probes(
            wanted, self._points, self.reach
        )
        near = self._doubtful(count - len(inward) - len(far))
        if (scores := self._scored(np.vstack([far, inward, near]))) is None:
            return
        failed = far[self._is_in(scores[: len(far)])]
        self.probes, self.surprises = self.probes + len(far), self.surprises + len(failed)
        self._clean_probes = 0 if len(failed) else self._clean_probes + worth
        self._inward = (failed[:, None] * np.array(_INWARD)[:, None]).reshape(-1, self._size)

    def _doubtful(self, count: int) -> np.ndarray:
        if not count:
            return self._points[:0]
        candidates = self.candidates
        weights = normalised(candidates.log_weights + candidates.log_doubts) ** 0.8
        z = candidates.z[resampled(weights, 40 * count, self.engine.rng)]
        z = z[np.unique(squared_distances(z, cluster_centres(z, count)).argmin(axis=0))]
        return np.vstack([z, spread_out(candidates.z[np.argsort(-weights)[:200]], count - len(z), z)])

    def _scored(self, z: np.ndarray) -> np.ndarray | None:
        """None where the score fails, as it may at inputs that are far less likely than the event."""
        z = z.round(4) + 0.0
        try:
            with np.errstate(all="ignore"):
                scores = self.engine.problem.sign * self.engine.scores(z)
        except ModelError:
            self.reach *= 0.75
            if self.reach < 0.4 or (not len(self._points) and self.allowance.left < len(z)):
                raise
            return None
        self._points, self._scores = np.vstack([self._points, z]), np.append(self._scores, scores)
        return scores

    def _fit(self) -> None:
        known = self._points, self._scores, self.engine.problem
        if len(self._points) >= _GROWTH * self._fitted_at or len(self._inward):
            self.surrogate = regression.fitted(*known, self.surrogate if self._fitted_at else None)
            self._fitted_at = len(self._points)
        else:
            self.surrogate = regression.updated(self.surrogate, *known)
        self.candidates = self.event.follow(self.surrogate, self.hits)

    @property
    def doubt(self) -> float:
        """The probability that the surrogate expects on the wrong side, over that of its event."""
        candidates = self.candidates
        if not (candidates.depths >= 0).any() or not len(self.hits):
            return math.inf
        log_wrong = np.logaddexp.reduce(candidates.log_weights + candidates.log_doubts)
        return math.exp(log_wrong - np.logaddexp.reduce(candidates.log_weights[candidates.log_excesses == 0]))

    def _is_in(self, scores: np.ndarray) -> np.ndarray:
        return self.engine.problem.sign * scores >= self.engine.problem.target
