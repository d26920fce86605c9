"""Learning a proposal for importance sampling: one bump for each failure mode, each with wider copies.

Bumps start from points of the event that chains have found. Weighted samples of the mixture then refit them,
as in population Monte Carlo (Cappé, Douc, Guillin, Marin and Robert 2008). The wider copies and a share of
the inputs' own law keep the weights bounded where a fit is wrong (a defensive mixture; Hesterberg 1995).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rarely.methods.mixture import (
    Bump,
    NormalMixture,
    draw_mixture,
    log_components,
    log_likelihood_ratios,
    log_sums,
)
from rarely.methods.rounding import significant
from rarely.results.intervals import Precision
from rarely.smc.static_engine import StaticEngine
from rarely.tuning.pilot import SURE
from rarely.tuning.static.allowance import Allowance
from rarely.tuning.static.bumps import FEW_INPUTS, Slope, fitted, slope
from rarely.tuning.static.outliers import lowered, refitted_rung

_WIDTH_SHARES = (0.5, 0.25, 0.22)  # the shares of a bump as fitted, of its widest copy, and of one in between
_DEFENSIVE, _BRIDGES = 0.03, 0.15
_LARGEST_TRIAL = 2**24  # numbers


@dataclass(frozen=True, eq=False)
class Trial:
    """The samples of a mixture that were in the event, out of `size`."""

    size: int
    hits: np.ndarray
    shares: np.ndarray
    log_probability: float

    @property
    def effective_size(self) -> float:
        return 1 / float(self.shares @ self.shares) if len(self.shares) else 0.0

    @property
    def variance(self) -> float:
        """Relative, of one sample."""
        return self.size / max(self.effective_size, 1.0) - 1

    @property
    def log_least(self) -> float:
        """What the probability is sure to exceed: a proposal that misses a route only lowers the estimate."""
        if self.effective_size < 10:
            return self.log_probability - math.log(1000)  # Markov's inequality
        variance = max(self.variance, 0.0) / self.size
        return Precision(self.log_probability, variance, self.effective_size, 0.0, 0.0).log_interval(SURE)[0]


@dataclass(frozen=True)
class Coverage:
    """Tells the points of the event at which a mixture seldom arrives, by their large weights."""

    mixture: NormalMixture
    log_usual: float  # of the weights that carry the estimate

    def misses(self, points: np.ndarray, by: float = 15.0) -> np.ndarray:
        return log_likelihood_ratios(self.mixture, np.ascontiguousarray(points)) > self.log_usual + math.log(
            by
        )

    def doubts(self, points: np.ndarray) -> np.ndarray:
        """For points that are still too spread out, which a wide bump seems to cover wherever they belong."""
        wide = any(bump.spread > 1.1 or max(bump.spreads, default=0) > 1.8 for bump in self.mixture.bumps)
        return self.misses(points) | wide

    def covers(self, points: np.ndarray) -> bool:
        """A few that are not missed by far are only the tail of the mixture."""
        return bool(self.misses(points).mean() <= 0.02 and not self.misses(points, 60).any())


class Proposal:
    """The weight of each of `bumps` is its share of the probability."""

    trial: Trial
    most_bumps = 64

    def __init__(self, engine: StaticEngine, batch: int, allowance: Allowance) -> None:
        """`batch` is the number of samples that refit one bump."""
        self.engine, self.allowance = engine, allowance
        self._size = size = engine.backend.space.dimension
        self._batch = batch if size <= FEW_INPUTS else max(batch, 2 * size + batch // 2)
        self.bumps: list[Bump] = []
        self._drawn: list[tuple[np.ndarray, np.ndarray]] = []  # by each bump in the last trial, with scores
        self.trial = Trial(batch, np.empty((0, size)), np.empty(0), -math.inf)

    def mixture(self, evenness: float = 0.1, *, widened: bool = True) -> NormalMixture:
        """A share `evenness` of the samples goes to all the bumps alike."""
        total, parts = sum(bump.weight for bump in self.bumps), []
        for bump in self.bumps:
            weight = (1 - evenness) * bump.weight / total + evenness / len(self.bumps)
            widest = max(bump.spread, 1.0) * (1 + widened * min(0.9 / math.sqrt(self._size), 0.35))
            spreads = np.array(bump.spreads)
            for share, reach in zip(_WIDTH_SHARES, (0.0, 1.0, 0.5), strict=True):
                wider = tuple(map(_short, spreads ** (1 - reach) * np.maximum(1.25 * spreads, 1.0) ** reach))
                spread = _short(bump.spread ** (1 - reach) * widest**reach)
                outliers = lowered(bump.outliers, reach)
                parts.append(Bump(bump.mean, _short(weight * share), spread, bump.axes, wider, outliers))
        return NormalMixture((*parts, Bump((0.0,) * self._size, _DEFENSIVE)))

    def finished(self) -> NormalMixture:
        """With bridges from the origin to the bumps, so that the runs give the tail on the way too."""
        total = sum(bump.weight for bump in self.bumps)
        shares = ((bump.weight / total + 1 / len(self.bumps)) / 2 for bump in self.bumps)
        bridges = map(_bridge, self.bumps, (_short(_BRIDGES * share) for share in shares))
        return NormalMixture((*self.mixture().bumps, *bridges))

    @staticmethod
    def bumps_of(finished: NormalMixture) -> list[Bump]:
        """Those that a `finished` mixture was made from; none, if it was made otherwise."""
        widths = len(_WIDTH_SHARES)
        count, rest = divmod(len(finished.bumps) - 1, widths + 1)
        return [] if rest else list(finished.bumps[: widths * count : widths])

    def coverage(self) -> Coverage:
        usual = 1 + min(self.trial.variance, max(50.0, 5 * self.trial.effective_size))
        # Unwidened, or points that are still too spread out would seem well covered for that alone.
        return Coverage(self.mixture(widened=False), self.trial.log_probability + math.log(usual))

    def cover(self, points: np.ndarray) -> None:
        """Add one bump for all these points."""
        self._add(points, self._probe(points.mean(axis=0)))

    def cover_apart(self, points: np.ndarray, most: int) -> bool:
        """Add a bump for each direction that these points lie in. Were `most` enough?"""
        points = points[np.argsort((points**2).sum(axis=1), kind="stable")]
        for _ in range(min(most, self.most_bumps - len(self.bumps))):
            if not len(points) or not self._affords(len(self.bumps) // 2 + 1):
                break
            hint = self._probe(points[0], insist=len(self.bumps) < 8)
            if hint is not None and hint.direction @ points[0] < 1:
                hint = None
            near = _near(points, hint)
            self._add(points[near], hint)
            points = points[~near]
        return not len(points)

    def try_out(self) -> Trial:
        """Sample the mixture as it stands, enough to refit it."""
        earlier = self.trial
        wanted = (1 + earlier.variance) * (40 + 20 * len(self.bumps)) * bool(earlier.effective_size)
        count = max(self._batch * len(self.bumps), min(wanted, 3 * earlier.size, self.allowance.left / 10))
        z = self.engine.normals(
            int(max(min(count, _LARGEST_TRIAL / self._size, self.allowance.left / 3), 40))
        )
        mixture = self.mixture(0.5)
        sources = draw_mixture(mixture, z, self.engine.rng) // len(_WIDTH_SHARES)
        scores = self.engine.scores(z)
        hits = z[scores >= self.engine.problem.target]
        log_weights = log_likelihood_ratios(mixture, hits)
        log_total = float(np.logaddexp.reduce(log_weights))
        self._drawn = [(z[sources == k], scores[sources == k]) for k in range(len(self.bumps))]
        self.trial = Trial(len(z), hits, np.exp(log_weights - log_total), log_total - math.log(len(z)))
        return self.trial

    def refine(self) -> None:
        """Starting from the last trial, refit until that stops paying."""
        trials, kept_back = [self.trial], 0.7 * self.allowance.left
        while (
            len(trials) < 7
            and self.trial.effective_size
            and self.allowance.left > kept_back
            and self._affords(1)
        ):
            bumps, earlier = self.bumps, self.trial
            # All the trials sample the same law, and each counts by its effective size.
            hits = np.vstack([trial.hits for trial in trials[-3:]])
            weights = np.concatenate([trial.shares * trial.effective_size for trial in trials[-3:]])
            responsibilities = self._responsibilities(hits, weights)
            self.bumps = [
                _refitted(bump, hits, responsibilities[k], *self._drawn[k]) for k, bump in enumerate(bumps)
            ]
            trials.append(trial := self.try_out())
            if earlier.effective_size > 30 and trial.variance > 3 * earlier.variance + 1:
                self.bumps, self.trial = bumps, earlier
                self.reweigh()
                return
            if len(trials) > 2 and trial.effective_size < 5 and len(trial.hits) > 100:
                return  # the hits are there, and one normal law does not describe them
            if trial.effective_size > 30 and not 2 < trial.variance < 0.7 * earlier.variance:
                return

    def reweigh(self) -> None:
        """Give each bump its share of the last trial."""
        masses = np.maximum(self._responsibilities(self.trial.hits, self.trial.shares).sum(axis=1), 1e-9)
        self.bumps = [replace(bump, weight=mass) for bump, mass in zip(self.bumps, masses, strict=True)]

    def prune(self, points: np.ndarray) -> None:
        """Drop the bumps that neither carry probability nor are the best cover of any of these points."""
        parts = log_components(self.mixture(widened=False), np.ascontiguousarray(points))
        needed, total = (
            set(parts[:-1].argmax(axis=0) // len(_WIDTH_SHARES)),
            sum(one.weight for one in self.bumps),
        )
        needed |= {k for k, bump in enumerate(self.bumps) if bump.outliers}  # a ladder must have no gap
        self.bumps = [bump for k, bump in enumerate(self.bumps) if k in needed or bump.weight > 0.003 * total]

    def _responsibilities(self, hits: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each bump a row: its part of the weight of each hit."""
        parts = log_components(self.mixture(0.5), hits)
        by_width = np.exp(parts[:-1] - log_sums(parts)) * (weights / weights.sum())
        return by_width.reshape(len(self.bumps), len(_WIDTH_SHARES), -1).sum(axis=1)

    def _affords(self, batches: int) -> bool:
        return self.allowance.left >= 2 * self._batch * batches

    def _probe(self, centre: np.ndarray, *, insist: bool = False) -> Slope | None:
        if self._size <= FEW_INPUTS or not self._affords(1):
            return None
        z = centre + 0.7 * self.engine.normals(int(1.4 * self._size) + 30)
        scores = self.engine.scores(z)
        found = slope(z, scores)
        # A score that jumps, or is noisy, shows its direction only to many more points.
        if (found is None or found.explained < 0.8) and insist and self.allowance.left > 60 * self._size:
            z = np.vstack([z, more := centre + 0.7 * self.engine.normals(10 * self._size)])
            return slope(z, np.append(scores, self.engine.scores(more)))
        return found

    def _add(self, points: np.ndarray, hint: Slope | None) -> None:
        # Points of chains are related, and in many dimensions far more than their scores let on.
        count = max(min(len(points) / 4, 40 if self._size <= FEW_INPUTS else 8), 1)
        bump = fitted(points, np.ones(len(points)), count, hint)
        if len(points) < 20:  # too few to tell a wide route from points that have not settled
            bump = replace(bump, spread=min(bump.spread, 1.5))
        if hint is not None and hint.explained > 0.9 and (along := points @ hint.direction).min() > 1:
            bump = Bump(tuple((hint.direction * np.median(along)).round(4).tolist()))
        self.bumps.append(replace(bump, weight=max((one.weight for one in self.bumps), default=1.0) / 2))


def _bridge(bump: Bump, weight: float) -> Bump:
    mean, spread = np.array(bump.mean), _short(math.sqrt(bump.spread))
    length = float(np.linalg.norm(mean))
    halfway = tuple((0.55 * mean).round(4).tolist())
    if bump.outliers:
        return Bump(halfway, weight, spread, outliers=lowered(bump.outliers, 1.0))
    if length > 3.5:
        return Bump(halfway, weight, spread, (bump.mean,), (_short(length / 3.5),))
    return Bump(halfway, weight, spread, bump.axes, tuple(_short(math.sqrt(one)) for one in bump.spreads))


def _refitted(
    bump: Bump, hits: np.ndarray, shares: np.ndarray, drawn: np.ndarray, scores: np.ndarray
) -> Bump:
    mass, owned = max(float(shares.sum()), 1e-9), shares > 1e-6 * shares.max()
    hits, shares = hits[owned], shares[owned] / max(shares.max(), 1e-300)
    if len(hits) < 12:
        return replace(bump, weight=mass)
    if shares.sum() ** 2 < 15 * (shares @ shares):  # a few weights must not pull the bump onto themselves
        shares = np.minimum(shares, np.sort(shares)[-8])
    if bump.outliers:
        return replace(refitted_rung(bump, hits, shares), weight=mass)
    count = shares.sum() ** 2 / (shares @ shares)
    return replace(fitted(hits, shares, count, slope(drawn, scores)), weight=mass)


def _near(points: np.ndarray, hint: Slope | None) -> np.ndarray:
    """Those that lie in about the direction of the first, which is the nearest to the origin."""
    direction = points[0] if hint is None else hint.direction
    for _ in range(1 if hint else 3):
        along = points @ direction
        near = along >= 0.75 * along[0]
        if points.shape[1] <= FEW_INPUTS:
            near &= along >= 0.7 * np.linalg.norm(points, axis=1) * np.linalg.norm(direction)
        near[0] = True
        direction = points[near].mean(axis=0)
    return near


def _short(value: float) -> float:
    return significant(value, 4)
