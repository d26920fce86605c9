"""The part of each path that adaptive splitting needs: its successive new highs of the guide.

Only a few rungs are held at a time. A path whose ladder is full pauses at its top, and goes on once the
level has passed all its rungs. So memory does not grow with the length of a path.
"""

import math

import numpy as np

from rarely.backends.particles import Particles
from rarely.smc.engine import Engine


class Ladders:
    def __init__(self, engine: Engine, count: int) -> None:
        self.engine = engine
        roomy = engine.chunk >= 2**14 and count <= 10**6
        self.records = 24 if roomy else 4
        self.slots = engine.advance(engine.start(count), high=-math.inf, records=self.records)
        self.tops, self.paused = np.full(count, -math.inf), np.zeros(count, bool)
        self._pauses = np.zeros(count, np.int64)  # since each path was branched
        self._survey(np.arange(count))

    def level(self, rank: int) -> float:
        """The `rank`-th lowest of the paths' highest guides. Paths that it depends on are finished."""
        while True:
            level = float(self.tops.min() if rank == 1 else np.partition(self.tops, rank - 1)[rank - 1])
            waiting = np.flatnonzero(self.paused & (self.tops <= level))
            if not len(waiting):
                return level
            self._pauses[waiting] += 1
            if self._pauses[waiting].max() * self.records > self.engine.max_steps:
                raise self.engine.too_long()
            self._climb(waiting, (waiting + 1) * self.records - 1, level)

    def branch(self, paths: np.ndarray, parents: np.ndarray, level: float) -> None:
        """Replace these paths by copies of the parents, up to their first state strictly over the level."""
        first = (self._guides()[parents] > level).argmax(axis=1)
        self.tops[paths], self._pauses[paths] = -math.inf, 0
        self._climb(paths, parents * self.records + first, level)

    def ends(self, paths: np.ndarray) -> Particles:
        """The last states of finished paths."""
        return self.slots.take(paths * self.records + np.isinf(self._guides()[paths]).argmax(axis=1))

    def _climb(self, paths: np.ndarray, slots: np.ndarray, level: float) -> None:
        climbed = self.engine.advance(self.slots, slots, high=level, records=self.records)
        self.slots.put((paths[:, None] * self.records + np.arange(self.records)).ravel(), climbed)
        self._survey(paths)

    def _survey(self, paths: np.ndarray) -> None:
        guides = self._guides()[paths]
        self.tops[paths] = np.maximum(self.tops[paths], guides.max(axis=1))
        self.paused[paths] = np.isfinite(guides[:, -1])

    def _guides(self) -> np.ndarray:
        return self.slots.guide.reshape(-1, self.records)
