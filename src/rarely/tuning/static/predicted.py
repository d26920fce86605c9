"""A proposal for the event that a surrogate predicts, refitted on its own candidates at no call."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rarely.methods.mixture import Bump, NormalMixture
from rarely.methods.rounding import significant
from rarely.methods.surrogate import Surrogate, on_one_thread, squared_distances
from rarely.methods.surrogate_sampling import Candidates
from rarely.smc.static_engine import StaticEngine
from rarely.tuning.static.bumps import fitted
from rarely.tuning.static.regression import FEW_INPUTS

_CANDIDATES, _RESAMPLED = 4000, 500
_MOST_STEPS = 4  # of refitting, for one surrogate
_ENOUGH = 150.0  # effective candidates, from which a fit is good
_CLUSTERS = 8, 2  # with few inputs, and with many, where each fitted number adds to the variance
_TEMPERING = 0.7  # a power of the weights, so that lesser routes get clusters too
_SEARCHING, _DEFENSIVE = 0.25, 0.02  # the shares of a wide normal while learning, and of the inputs' own law


@dataclass
class PredictedEvent:
    engine: StaticEngine
    depth: float = 3.0  # about how many standard deviations away it is
    _bumps: tuple[Bump, ...] = ()

    def mixture(self, wide: float = _SEARCHING) -> NormalMixture:
        size = self.engine.backend.space.dimension
        spread = significant(math.sqrt(1 + (self.depth + 1) ** 2 / (size + 2)), 3)
        searching = [Bump((0.0,) * size, wide, spread)] if wide else []
        return NormalMixture((*self._bumps, *searching, Bump((0.0,) * size, _DEFENSIVE)))

    def follow(self, surrogate: Surrogate, hits: np.ndarray) -> Candidates:
        """By the cross-entropy method. `hits` are true points of the event, which a bump must stay near."""
        for _ in range(_MOST_STEPS):
            candidates = Candidates.drawn(self.engine, self.mixture(), surrogate, _CANDIDATES)
            efforts = normalised(candidates.log_efforts)
            log_probability = np.logaddexp.reduce(candidates.log_weights[candidates.log_excesses == 0])
            self.depth = max(float(-special.ndtri_exp(min(log_probability, -1.0))), 1.0)
            with on_one_thread():
                self._refit(candidates.z, efforts, hits)
            if 1 / (efforts @ efforts) > _ENOUGH and (candidates.depths >= 0).mean() > 0.1:
                break
        return candidates

    def _refit(self, z: np.ndarray, efforts: np.ndarray, hits: np.ndarray) -> None:
        is_few = z.shape[1] <= FEW_INPUTS
        if efforts @ efforts > 1 / 20:  # a few weights must not pull the bumps onto themselves
            cap = max(np.sort(efforts)[-20], 1e-300)
            efforts = np.minimum(efforts, cap) / cap
        some = z[resampled(efforts**_TEMPERING, _RESAMPLED, self.engine.rng)]
        centres = cluster_centres(np.vstack([some, hits]) if is_few else some, _CLUSTERS[not is_few])
        nearest, bumps = squared_distances(z, centres).argmin(axis=1), []
        for k, centre in enumerate(centres):
            weights, mass = efforts[nearest == k], efforts[nearest == k].sum() / efforts.sum()
            share = significant(0.4 * mass + 0.1 / len(centres), 3)
            if mass < 1e-4 or (count := weights.sum() ** 2 / (weights @ weights)) < 4:
                bumps.append(Bump(tuple(centre.round(3).tolist()), share))
                continue
            bump = fitted(z[nearest == k], weights, count, None)
            spreads = tuple(significant(1.2 * one + 0.02, 3) for one in bump.spreads)
            spread = significant(bump.spread, 3)
            bumps.append(replace(bump, weight=share, spread=spread, spreads=spreads))
            bumps.append(Bump(bump.mean, share, max(spread, 1.0) if is_few else spread))
        self._bumps = tuple(bumps)


def normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def resampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals[:-1], (np.arange(count) + rng.random()) * totals[-1] / count, side="right")


def spread_out(points: np.ndarray, count: int, taken: np.ndarray) -> np.ndarray:
    """Some of the points, each in turn the furthest from those before it and from those `taken`."""
    gaps, chosen = squared_distances(points, taken).min(axis=1), list[int]()
    while len(chosen) < count and len(points) and gaps.max() > 1e-9:
        chosen.append(furthest := int(gaps.argmax()))
        gaps = np.minimum(gaps, ((points - points[furthest]) ** 2).sum(axis=1))
    return points[chosen]


def cluster_centres(points: np.ndarray, count: int) -> np.ndarray:
    """By k-means. It starts from points that are far apart, so that a small separate part keeps its own."""
    from scipy.cluster.vq import kmeans2  # slow to import

    starts = np.vstack([points[:1], spread_out(points, count - 1, points[:1])])
    with warnings.catch_warnings(), on_one_thread():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        return kmeans2(points, starts, iter=6, minit="matrix")[0]
