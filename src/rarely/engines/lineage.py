"""The tree of all states on the ancestral lines of living particles.

Branches that no batch of particles refers to any more are pruned whenever the tree has doubled, so
memory follows the surviving lines (Jacob, Murray and Rubenthaler 2015).
"""

from weakref import WeakSet

import numpy as np

from rarely import jit
from rarely.engines.backend import Trail
from rarely.engines.particles import Particles

_ROOT = -1
_SMALLEST_PRUNED = 50_000


class Lineage:
    def __init__(self) -> None:
        self.holders: WeakSet[Particles] = WeakSet()
        self._steps: list[Particles] = []
        self._previous: list[np.ndarray] = []
        self._size = 0
        self._prune_at = 0

    def plant(self, particles: Particles) -> Particles:
        """Make these particles roots."""
        nodes = self._append(particles.take(np.arange(len(particles))), np.full(len(particles), _ROOT))
        return Particles(particles.states, particles.table, nodes + np.arange(len(particles)), self)

    def extend(self, origins: np.ndarray, trail: Trail, moved: Particles) -> Particles:
        """Add a leg that left from the nodes `origins`."""

        def node(links: np.ndarray) -> np.ndarray:
            return np.where(links < 0, origins[np.maximum(-1 - links, 0)], links + self._size)

        moved = Particles(moved.states, moved.table, node(trail.ends), self)
        self._append(trail.steps, node(trail.previous))
        if self._size > self._prune_at:
            self._prune()
        return moved

    def lines(self, ends: Particles) -> list[tuple[Particles, np.ndarray]]:
        """For each particle, the states from its root on, and their nodes."""
        self._prune()
        assert ends.nodes is not None
        lines = [_line(self._previous[0], node) for node in ends.nodes]
        return [(self._steps[0].take(line), line) for line in lines]

    def _append(self, steps: Particles, previous: np.ndarray) -> int:
        first = self._size
        self._steps.append(steps)
        self._previous.append(previous)
        self._size += len(steps)
        return first

    def _prune(self) -> None:
        holders = [nodes for holder in self.holders if (nodes := holder.nodes) is not None]
        previous = np.concatenate(self._previous)
        needed = np.zeros(self._size, bool)
        for nodes in holders:
            needed[nodes] = True
        _mark_ancestors(previous, needed)
        renumbered = np.append(np.cumsum(needed) - 1, _ROOT)
        for nodes in holders:
            nodes[:] = renumbered[nodes]
        steps = Particles.joined(self._steps).take(np.flatnonzero(needed))
        self._steps, self._previous, self._size = [steps], [renumbered[previous[needed]]], len(steps)
        # Large states and objects are pruned as soon as they double; numbers can wait.
        small = steps.states.dtype != object and steps.states[:1].nbytes <= 64
        self._prune_at = max(2 * self._size, _SMALLEST_PRUNED if small else 0)


@jit.cached
def _mark_ancestors(previous: np.ndarray, needed: np.ndarray) -> None:
    for node in range(len(previous) - 1, -1, -1):
        if needed[node] and previous[node] != _ROOT:
            needed[previous[node]] = True


@jit.cached
def _line(previous: np.ndarray, end: int) -> np.ndarray:
    nodes = [end]
    while previous[nodes[-1]] != _ROOT:
        nodes.append(previous[nodes[-1]])
    return np.array(nodes[::-1])
