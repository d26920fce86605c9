"""The moves that one run of the pilot made, each of one particle over one slice."""

from typing import NamedTuple

import numpy as np

from rarely.backends.particles import Particles
from rarely.backends.steering import DrawSummary
from rarely.errors import PathTooLong
from rarely.methods.cells import Tree, inputs_of
from rarely.methods.slices import Slicing
from rarely.problem import DynamicProblem
from rarely.smc.observers import Observer
from rarely.smc.population import Population, Selection

_MOST_MOVES = 120_000  # of a run: a fit takes a time in proportion, and gains little from more
_MOST_BYTES = 2**26  # in these moves, for large states


class Sample(NamedTuple):
    """One row a move."""

    before: np.ndarray  # the inputs of the cells
    after: np.ndarray
    log_weights: np.ndarray  # before the move, and allowing for the moves that were left out
    log_ratios: np.ndarray  # of its draws
    rewards: np.ndarray
    ended: np.ndarray
    places: np.ndarray  # among all the moves of the run, in order
    draws: DrawSummary

    def take(self, rows: np.ndarray) -> "Sample":
        return Sample._make([*(part.take(rows, 0) for part in self[:-1]), self.draws.take(rows)])


class Starts(NamedTuple):
    """One row a particle. The weights stand for one start, or for the cycles of a unit of time."""

    inputs: np.ndarray
    weights: np.ndarray
    hit: np.ndarray
    undecided: np.ndarray
    draws: DrawSummary | None


class Reactive(NamedTuple):
    """States of the paths that went on to the event, weighted by the part of the estimate that each gave."""

    inputs: np.ndarray
    after: np.ndarray  # the inputs one slice later
    weights: np.ndarray
    draws: DrawSummary | None = None  # of that slice


def joined(samples: list[Sample]) -> Sample:
    *tables, draws = zip(*samples, strict=True)
    return Sample._make([*map(np.concatenate, tables), DrawSummary.joined(draws)])


class Sampler(Observer):
    """Keeps the starts of a run, and a sample of its moves in which no cell crowds out the others."""

    def __init__(
        self, problem: DynamicProblem, slicing: Slicing, width: int, tree: Tree, most_slices: float
    ) -> None:
        self._problem, self._slicing, self._width, self._most_slices = problem, slicing, width, most_slices
        self._tree, self._rng = tree, np.random.default_rng(0)
        self._kept = np.ones(tree.size)  # the share of each cell's moves
        self._parts: list[Sample] = []
        self._size, self._log_weights = 0, np.empty(0)
        self.starts: Starts | None = None
        self._lineage: list[
            tuple[np.ndarray, np.ndarray]
        ] = []  # of each slice: the ancestors, and what they added
        self._made, self._most, self._is_thinned = 0, 0, False
        self._latest: Particles | None = None  # the particles that last moved, and their inputs
        self._inputs = np.empty((0, width))

    def started(self, population: Population) -> None:
        particles, weights = population.particles, np.exp(population.log_weights)
        inputs = inputs_of(particles, self._width)
        self.starts = Starts(inputs, weights, particles.hit, particles.undecided, particles.draws)

    def resampled(self, selection: Selection, eves: np.ndarray) -> None:
        self._log_weights = selection.log_weights.copy()

    def moved(self, source: Particles, ancestors: np.ndarray, population: Population) -> None:
        if len(self._lineage) > self._most_slices:
            raise PathTooLong("the paths of a trial do not end")
        rewards, ended = self._slicing.outcome(self._problem, population.particles)
        self._lineage.append((ancestors.astype(np.int32), np.exp(population.log_weights) * rewards))
        first, self._made = self._made, self._made + len(ancestors)
        before = self._inputs if source is self._latest else inputs_of(source, self._width)
        self._latest, self._inputs = population.particles, inputs_of(population.particles, self._width)
        draws = population.particles.draws
        assert draws is not None
        part = Sample(
            before.take(ancestors, 0),
            self._inputs,
            self._log_weights,
            population.log_weights - self._log_weights,
            rewards,
            ended,
            np.arange(first, self._made),
            DrawSummary(*(one.astype(np.float32) for one in draws)),
        )
        if self._is_thinned:
            kept = self._kept[self._tree.cells(before)[ancestors]]
            part.log_weights[:] -= np.log(kept)
            part = part.take(np.flatnonzero(self._rng.random(len(kept)) < kept))
        if not self._most:
            self._most = min(
                _MOST_MOVES,
                _MOST_BYTES * len(ancestors) // sum(one.nbytes for one in (*part[:-1], *part.draws)),
            )
        self._parts.append(part)
        self._size += len(part.ended)
        if self._size > self._most:
            self._thin()

    def _thin(self) -> None:
        """Halve the cells that have the most moves, as many as hold half of them all."""
        sample = joined(self._parts)
        cells = self._tree.cells(sample.before)
        counts = np.bincount(cells, minlength=len(self._kept))
        shares = np.where(counts >= np.median(counts[cells]), 0.5, 1.0)
        sample.log_weights[:] -= np.log(shares[cells])
        self._parts = [sample.take(np.flatnonzero(self._rng.random(len(cells)) < shares[cells]))]
        self._size, self._kept = len(self._parts[0].ended), self._kept * shares
        self._is_thinned = True

    def reactive(self) -> Reactive | None:
        """For a run in which no particle joins later."""
        if (sample := self.sample()) is None:
            return None
        for (_, carried), (ancestors, later) in zip(self._lineage[-2::-1], self._lineage[:0:-1], strict=True):
            carried += np.bincount(ancestors, later, len(carried))
        weights = np.concatenate([carried for _, carried in self._lineage])[sample.places]
        if self._is_thinned:
            weights /= self._kept[self._tree.cells(sample.before)]
        rows = np.flatnonzero(weights)
        if not len(rows):
            return None
        return Reactive(sample.before[rows], sample.after[rows], weights[rows], sample.draws.take(rows))

    def sample(self) -> Sample | None:
        if len(self._parts) > 1:
            self._parts = [joined(self._parts)]
        return self._parts[0] if self._size else None


class PathSampler(Sampler):
    """Also follows the likelihood ratio of each whole path, for a run in which no particle joins later."""

    def started(self, population: Population) -> None:
        super().started(population)
        self._path_ratios = population.log_weights + np.log(len(population.eves))
        self._hits = [np.empty((2, 0))]  # their log weights, and the logs of their ratios

    def moved(self, source: Particles, ancestors: np.ndarray, population: Population) -> None:
        self._path_ratios = self._path_ratios[ancestors] + population.log_weights - self._log_weights
        hits = np.flatnonzero(self._slicing.outcome(self._problem, population.particles)[0])
        self._hits.append(np.array([population.log_weights[hits], self._path_ratios[hits]]))
        super().moved(source, ancestors, population)

    def rarest_path(self, share: float) -> float:
        """The ratio over the probability, for the top `share` of that: how seldom such paths come unaided."""
        log_weights, ratios = np.hstack(self._hits)
        log_probability, order = np.logaddexp.reduce(log_weights), np.argsort(-ratios)
        place = np.searchsorted(np.exp(log_weights[order] - log_probability).cumsum(), share)
        return float(np.exp(min(ratios[order[place]] - log_probability, 100.0)))
