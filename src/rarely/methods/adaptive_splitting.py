"""Adaptive multilevel splitting, which places its own levels (Cérou and Guyader 2007).

The level is the k-th lowest of the N paths' highest guides. All K >= k paths at or under it are killed,
each is branched anew from a survivor's first state strictly over it, and the estimate is multiplied by
1 - K / N. This form is unbiased for any guide, with ties (Bréhier, Gazeau, Goudenège, Lelièvre and
Rousset 2016). It ends when fewer than k paths miss the event.

Paths branch from their past, and not from where they stand, so this is not the particle loop.
"""

import math
from dataclasses import dataclass

import numpy as np

from rarely import checks
from rarely.backends.particles import Particles
from rarely.factory import EngineFactory
from rarely.flags import Doubt
from rarely.methods.method import DEEPEST_LOG, Algorithm, Hybrid
from rarely.methods.subset import even_levels, subset_simulation
from rarely.methods.subset_pilot import pilot_tail
from rarely.problem import Kind
from rarely.results.variance import eve_indices
from rarely.smc.engine import Engine
from rarely.smc.observers import Observers
from rarely.smc.population import Population

_TOO_DEEP = Doubt("out-of-range", "Adaptive splitting gave up at its limit, a probability of 1e-500.")


@dataclass(frozen=True, repr=False)
class AdaptiveSplitting(Hybrid):
    """Splitting that places its own levels (Cérou and Guyader 2007).

    The paths that got least far are killed, and each is replaced by a copy of a survivor, branched where it
    first got further. The estimate is the product of the shares that survived. For a `Static` event, a
    short pilot run places the levels, and the runs are subset simulation (Au and Beck 2001).

    Parameters
    ----------
    particles : int
        The size of the population, at least 2.
    keep : float, default 0.9
        The share of the particles that survives each level. More gives less variance, in more stages.
    proposal : callable, optional
        Move the particles by this, as in `ImportanceSampling`. Not for `Static` events.

    Examples
    --------
    >>> step = lambda x, t, rng: x - 0.5 + rng.standard_normal(len(x))
    >>> event = rarely.Hitting(rarely.Markov(step, 0.0, mode="vectorized"), above=9.0, before=-2.0)
    >>> method = rarely.AdaptiveSplitting(2000, keep=0.5)
    >>> 4e-5 < rarely.estimate(event, method, runs=4, seed=1).probability < 9e-5
    True
    """

    keep: float = 0.9

    _kinds = (Kind.HITTING, Kind.STATIC)
    _least_particles = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("keep", checks.fraction("keep", self.keep))

    @property
    def _kill(self) -> int:
        return min(max(round(self.particles * (1 - self.keep)), 1), self.particles - 1)

    def _prepare(self, factory: EngineFactory) -> Algorithm:
        if factory.problem.kind is not Kind.STATIC:
            return self._run
        pilot = pilot_tail(factory, self.particles)
        return subset_simulation(self.particles, even_levels(pilot, 1 - self._kill / self.particles), pilot)

    def _run(self, engine: Engine, observers: Observers) -> None:
        split_adaptively(engine, observers, self.particles, self._kill, plain=self.proposal is None)


def split_adaptively(engine: Engine, observers: Observers, count: int, kill: int, *, plain: bool) -> None:
    """One run, with N = `count` and k = `kill`. `plain` says that there is no proposal."""
    paths, eves, log_weight = _RecordHeights(engine, count), eve_indices(count), -math.log(count)
    log_second_moment = 0.0  # of the estimate over the probability, with a perfect guide
    while (level := paths.level(kill)) < math.inf:
        dying = paths.highest <= level
        killed, survivors = np.flatnonzero(dying), np.flatnonzero(~dying)
        ends = paths.ends(killed)
        observers.tail.add(ends.tally, log_weight + ends.log_ratio, eves[killed])
        if not len(survivors):
            return
        if log_weight < DEEPEST_LOG:
            observers.notes.append(_TOO_DEEP)
            return
        ancestors = survivors[engine.rng.integers(len(survivors), size=len(killed))]
        paths.branch(killed, ancestors, level)
        eves[killed] = eves[ancestors]
        log_weight += math.log1p(-len(killed) / count)
        log_second_moment += math.log1p(len(killed) / (count * len(survivors)))
        observers.probability.redrawn(len(killed))
        observers.stages.add(level, log_weight + math.log(count), eves)
    ends = paths.ends(np.arange(count))
    observers.finish(Population(ends, log_weight + ends.log_ratio, eves))
    observers.probability.least_variance = math.expm1(min(log_second_moment, 100.0)) * plain


class _RecordHeights:
    """All that is needed of each path: the states at which its guide was higher than ever before.

    A path has only a few slots for them. When they are full it pauses, and it goes on once the level has
    passed them all. So memory does not grow with the length of a path.
    """

    def __init__(self, engine: Engine, count: int) -> None:
        self._engine = engine
        self._width = 24 if engine.chunk >= 2**14 and count <= 10**6 else 4  # fewer where states are large
        self._slots = engine.advance(engine.start(count), high=-math.inf, records=self._width)
        self.highest, self._paused = np.full(count, -math.inf), np.zeros(count, bool)
        self._pauses = np.zeros(count, np.int64)  # since each path was branched
        self._update(np.arange(count))

    def level(self, rank: int) -> float:
        """The `rank`-th lowest of the paths' highest guides. Paths that it depends on are finished."""
        highest = self.highest
        while True:
            level = float(highest.min() if rank == 1 else np.partition(highest, rank - 1)[rank - 1])
            waiting = np.flatnonzero(self._paused & (highest <= level))
            if not len(waiting):
                return level
            self._pauses[waiting] += 1
            if self._pauses[waiting].max() * self._width > self._engine.max_steps:
                raise self._engine.too_long()
            self._advance(waiting, (waiting + 1) * self._width - 1, level)

    def branch(self, paths: np.ndarray, ancestors: np.ndarray, level: float) -> None:
        """Replace these paths by copies of the ancestors, up to their first state strictly over the level."""
        first = (self._guides()[ancestors] > level).argmax(axis=1)
        self.highest[paths], self._pauses[paths] = -math.inf, 0
        self._advance(paths, ancestors * self._width + first, level)

    def ends(self, paths: np.ndarray) -> Particles:
        """The last states of finished paths."""
        return self._slots.take(paths * self._width + np.isinf(self._guides()[paths]).argmax(axis=1))

    def _advance(self, paths: np.ndarray, slots: np.ndarray, level: float) -> None:
        records = self._engine.advance(self._slots, slots, high=level, records=self._width)
        self._slots.put((paths[:, None] * self._width + np.arange(self._width)).ravel(), records)
        self._update(paths)

    def _update(self, paths: np.ndarray) -> None:
        guides = self._guides()[paths]
        self.highest[paths] = np.maximum(self.highest[paths], guides.max(axis=1))
        self._paused[paths] = np.isfinite(guides[:, -1])

    def _guides(self) -> np.ndarray:
        return self._slots.guide.reshape(-1, self._width)
