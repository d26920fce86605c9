"""A sample of the moves that particles made in a pilot run, from which guides are fitted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarely.backends.particles import Particles
from rarely.methods.learned_guide import inputs_of
from rarely.models import states
from rarely.problem import DynamicProblem
from rarely.smc.observers import Observer
from rarely.smc.population import Population, Selection

MOST_COORDINATES = 64  # a state with more numbers is known by its score alone
_LARGEST_WEIGHTS = 150
_SENTINEL = 1e20  # a guide this many times larger than is usual stands for "no value"


class Moves(NamedTuple):
    """One column a move. `before` and `after` have one row for each input of a `LearnedGuide`."""

    before: np.ndarray
    after: np.ndarray
    scores: np.ndarray  # after
    hit: np.ndarray
    failed: np.ndarray
    log_weights: np.ndarray
    counts: np.ndarray  # how many moves each stands for

    def take(self, columns: np.ndarray | slice) -> "Moves":
        return Moves(*(np.ascontiguousarray(part[..., columns]) for part in self))


class Recorder(Observer):
    """Observes the slices of a run, and keeps an even sample of about `room` moves in all.

    It also keeps the `jumps` largest rises of the score in each slice, which a sample would miss.
    """

    def __init__(self, problem: DynamicProblem, room: int, stride: int = 1, jumps: int = 0) -> None:
        self._problem, self._room, self._stride, self._seen = problem, room, max(stride, 1), 0
        self._slices: list[Moves] = []
        self._size, self._jumps = 0, jumps
        self._largest, self.start_variance = np.zeros(_LARGEST_WEIGHTS), 0.0
        # A user's guide is respected: only its scale is fitted.
        self._with_coordinates = problem.guide is None

    def resampled(self, selection: Selection, eves: np.ndarray) -> None:
        if (resampling_weights := selection.shares) is None:
            return
        if not self._seen:
            self.start_variance = float(np.var(resampling_weights / resampling_weights.mean()))
        elif len(resampling_weights) > _LARGEST_WEIGHTS:
            weights = np.append(self._largest, resampling_weights / resampling_weights.mean())
            self._largest = np.partition(weights, -_LARGEST_WEIGHTS)[-_LARGEST_WEIGHTS:]

    def moved(self, source: Particles, ancestors: np.ndarray, population: Population) -> None:
        propagated, log_weights = population.particles, population.log_weights
        first, self._seen = -self._seen % self._stride, self._seen + len(propagated)
        if not self._room:
            return
        chosen = np.arange(first, len(propagated), self._stride)
        counts = np.full(len(chosen), float(self._stride))
        if self._jumps and self._stride > 1 and len(propagated) > 4 * self._jumps:
            with np.errstate(invalid="ignore", over="ignore"):
                falls = source.score[ancestors] - propagated.score
            jumps = np.sort(np.argpartition(falls, self._jumps)[: self._jumps])
            chosen = np.append(np.setdiff1d(chosen, jumps, assume_unique=True), jumps)
            counts = np.append(counts[: len(chosen) - len(jumps)], np.ones(len(jumps)))
        before, after = source.take(ancestors[chosen]), propagated.take(chosen)
        reached = (
            after.score
            if self._problem.guide is None
            else np.where(after.undecided, after.guide, before.guide)
        )
        inputs = self._inputs(before.guide, before.states), self._inputs(reached, after.states)
        self._slices.append(Moves(*inputs, after.score, after.hit, after.failed, log_weights[chosen], counts))
        self._size += len(chosen)
        if self._size > 1.5 * self._room:
            self._slices = [
                moves.take(slice(number % 2, None, 2)) for number, moves in enumerate(self._slices)
            ]
            for moves in self._slices:
                moves.counts[:] *= 2
            self._size, self._stride = self._size // 2, 2 * self._stride

    def tail_index(self) -> float:
        """Hill's (1975) estimate, from the largest resampling weights. Over 1/2, they have no variance."""
        if not self._largest.all():
            return 0.0
        logs = np.sort(np.log(self._largest))
        # A few rare moves of one size are no heavy tail, and show as a flat top.
        return float(min(logs.mean() - logs[0], 1.4 * (logs[-30:].mean() - logs[-31])))

    def slices(self) -> list[Moves]:
        """With the same inputs in all, and finite."""
        filled = [moves for moves in self._slices if len(moves.hit)]
        if not filled:
            return []
        rows = {len(inputs) for moves in filled for inputs in moves[:2]}
        kept = rows.pop() if len(rows) == 1 else 1
        usual = abs(self._problem.target)
        clip = _sentinel_clipper(np.concatenate([part[0] for moves in filled for part in moves[:2]]), usual)
        clip_score = _sentinel_clipper(np.concatenate([moves.scores for moves in filled]), usual)

        def cleaned(inputs: np.ndarray) -> np.ndarray:
            if not inputs.shape[1]:
                return np.empty((kept, 0))
            return np.vstack([clip(inputs[0]), np.nan_to_num(inputs[1:kept], posinf=0.0, neginf=0.0)])

        return [
            moves._replace(
                before=cleaned(moves.before), after=cleaned(moves.after), scores=clip_score(moves.scores)
            )
            for moves in self._slices
        ]

    def _inputs(self, guides: np.ndarray, batch: np.ndarray) -> np.ndarray:
        if self._with_coordinates and len(batch):
            self._with_coordinates = states.coordinates(batch[:1]).shape[1] <= MOST_COORDINATES
        return inputs_of(guides, batch) if self._with_coordinates and len(batch) else guides[None]


def joined(slices: list[Moves]) -> Moves:
    return Moves(*(np.concatenate(parts, axis=-1) for parts in zip(*slices, strict=True)))


def informative(inputs: np.ndarray) -> list[int]:
    """The coordinates that vary, and do not just repeat the guide or each other."""
    sample = inputs[:, :: 1 + inputs.shape[1] // 5000]
    sample = sample - sample.mean(axis=1, keepdims=True)
    sample /= np.maximum(abs(sample).max(axis=1, keepdims=True), 5e-324)
    sample /= np.maximum(np.linalg.norm(sample, axis=1, keepdims=True), 1e-300)
    kept = [0]
    for row in range(1, len(inputs)):
        if np.ptp(inputs[row]) > 0 and sample[row].any() and abs(sample[kept] @ sample[row]).max() < 1 - 1e-9:
            kept.append(row)
    return kept[1:]


def _sentinel_clipper(values: np.ndarray, usual: float) -> Callable[[np.ndarray], np.ndarray]:
    """Brings sentinels such as -1e100 and infinities in to the range of the ordinary values."""
    sizes = abs(values[:: 1 + len(values) // 5000])
    least = np.quantile(sizes[sizes > 0], 0.01, method="lower") if sizes.any() else 0.0
    ordinary = values[abs(values) / _SENTINEL <= (usual or min(least, 1e60))]
    low, high = (ordinary.min(), ordinary.max()) if len(ordinary) else (0.0, 0.0)
    return lambda guides: np.clip(guides, low, high)
