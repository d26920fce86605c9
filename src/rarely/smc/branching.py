"""The branching loop: trees of paths that split as they rise through levels, and are thinned as they fall.

A path's depth is the number of levels that it has been split at. The trees are walked depth first, a chunk
of paths at a time, so memory does not depend on their size.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rarely.backends.particles import Particles
from rarely.smc.engine import Engine

MOST_PATHS = 10**9  # at one level, where that is also over MOST_PATHS_A_ROOT
MOST_PATHS_A_ROOT = 10**3


class Segments(NamedTuple):
    """Paths that have each moved on within one depth."""

    source: Particles
    ancestors: np.ndarray  # where each began, as an index into `source`
    particles: Particles  # where each stopped
    depths: np.ndarray
    labels: np.ndarray


class _Waiting(NamedTuple):
    particles: Particles
    depths: np.ndarray
    labels: np.ndarray
    copies: np.ndarray  # still to be made of each


class Trees:
    """A path of depth d moves until its guide is under `lows[d]` or over `highs[d]`, or it is decided.

    A method pushes the roots, and then, for each batch of `segments`, the paths that go on from it.
    """

    def __init__(self, engine: Engine, lows: np.ndarray, highs: np.ndarray) -> None:
        self._engine, self._lows, self._highs = engine, lows, highs
        self._stack: list[_Waiting] = []

    def push(self, particles: Particles, depths: np.ndarray, labels: np.ndarray, copies: np.ndarray) -> None:
        """Follow this many copies of each particle. They inherit its label, which is a number or a row."""
        if copies.any():
            self._stack.append(_Waiting(particles, depths, labels, copies))

    def segments(
        self, until: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None
    ) -> Iterator[Segments]:
        """Until no path waits. `until(clocks, depths, labels)` gives each a clock at which it stops too."""
        while self._stack:
            source, ancestors, depths, labels = self._pop()
            latest = math.inf if until is None else until(source.clock[ancestors], depths, labels)
            particles = self._engine.advance(
                source, ancestors, low=self._lows[depths], high=self._highs[depths], until=latest
            )
            yield Segments(source, ancestors, particles, depths, labels)

    def _pop(self) -> tuple[Particles, np.ndarray, np.ndarray, np.ndarray]:
        """Up to a chunk of the latest copies: their source, and the ancestor, depth and label of each."""
        chunk, taken = self._engine.chunk, [self._stack.pop()]
        while self._stack and sum(part.copies.sum() for part in taken) < chunk // 2:
            taken.append(self._stack.pop())
        source = Particles.joined([part.particles for part in taken])
        depths, labels, copies = (np.concatenate([part[column] for part in taken]) for column in (1, 2, 3))
        now = np.diff(np.minimum(np.cumsum(copies), chunk), prepend=0)
        if len(later := np.flatnonzero(copies > now)):
            self.push(source.take(later), depths[later], labels[later], (copies - now)[later])
        ancestors = np.repeat(np.arange(len(now)), now)
        return source, ancestors, depths[ancestors], labels.take(ancestors, 0)


class GrowthLimit:
    """Foresees the size of the trees from the share of paths that has passed each level so far."""

    def __init__(self, roots: int, factors: np.ndarray) -> None:
        self._roots, self._factors = roots, factors
        self._started, self._passed = np.zeros((2, len(factors) + 1))

    def check(self, started: np.ndarray, passed: np.ndarray) -> None:
        """Given the depths of more paths that set out for their next level, and of those that reached it."""
        self._started += np.bincount(started, minlength=len(self._started))
        self._passed += np.bincount(passed, minlength=len(self._passed))
        # A cautious share, so that a few lucky paths raise no alarm.
        shares = np.maximum(self._passed - 3 * np.sqrt(self._passed), 1e-300) / np.maximum(self._started, 1)
        log_growth = np.cumsum(np.log(shares[:-1] * self._factors)).max(initial=0.0)
        if log_growth > math.log(max(MOST_PATHS_A_ROOT, MOST_PATHS / self._roots)):
            raise ValueError(
                f"the population is exploding: the factors would make over {MOST_PATHS:,} paths at "
                f"one level and {MOST_PATHS_A_ROOT:,} a root, the limit. A factor should be about 1 over the "
                f"chance of reaching its level, and those are near {np.round(shares[:4], 3).tolist()}."
            )
