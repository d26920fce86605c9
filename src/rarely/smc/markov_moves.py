"""Markov chains that keep the law of the inputs, given that their score is over a level.

A move that is reversible for the law itself is proposed, and refused if the score falls to the level or
under it (Garnier 2013, versions 1 and 2). In normal space the move is z cos(a) + noise sin(a), which is
preconditioned Crank-Nicolson (Cotter, Roberts, Stuart and White 2013): it works in any dimension.
"""

import math

import numpy as np

from rarely import jit
from rarely.backends.static import Sampled
from rarely.models.inputs import NormalSpace
from rarely.smc.static_engine import StaticEngine

# Moves of each size in turn, for events that are narrow in some places and wide in others.
_SIZES = (1.0, 0.8, 1.2, 1.0, 0.5, 1.0, 1.6)
_GOOD_ACCEPTANCE = 0.5  # as Garnier (2013) advises; on a half-space, 0.35 costs a third more calls
_GOOD_FOR_METROPOLIS = 0.25  # where the density refuses a move, that costs no call


class Chains:
    """They all move together, so that the score is always called on a batch. The arrays change in place."""

    def __init__(self, engine: StaticEngine, states: np.ndarray, scores: np.ndarray, step: float) -> None:
        self.engine, self.states, self.scores, self.step = engine, states, scores, step
        self._space = engine.backend.space

    def move(self, levels: np.ndarray) -> float:
        """One move of each chain, over one level or a level each. Returns the share that was accepted."""
        step, space = self.step * _SIZES[self.engine.propagations % len(_SIZES)], self._space
        if not isinstance(space, Sampled):
            proposed = self._crank_nicolson(space, min(step, math.pi / 2))
            scores = self.engine.scores(proposed)
        elif space.has_kernel:
            proposed = space.moves(self.states, self.engine.key())
            scores = self.engine.scores(proposed)
        else:
            proposed, scores = self._metropolis(space, step)
        return _accept(self.states, self.scores, proposed, scores, levels) / len(scores)

    def walk(self, level: float | np.ndarray, moves: int, *, adapting: bool = False) -> None:
        """`adapting` tunes the step on the way, which only a pilot may do: it biases the chains a little."""
        levels, sampled = np.array(level, float, ndmin=1), isinstance(self._space, Sampled)
        aim, largest = (_GOOD_FOR_METROPOLIS, 1e100) if sampled else (_GOOD_ACCEPTANCE, math.pi / 2)
        for _ in range(moves):
            accepted = self.move(levels)
            if adapting:
                gain = min(1.0, 0.15 * math.sqrt(len(self.scores)))
                self.step = min(max(self.step * math.exp(gain * (accepted - aim)), 1e-12), largest)

    def sample(
        self, level: float, count: int, spacing: int, *, adapting: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """`count` states and their scores, `spacing` moves apart: the next of each chain in turn."""
        states, scores = np.empty((count, self.states.shape[1]), self.states.dtype), np.empty(count)
        for first in range(0, count, width := len(self.scores)):
            self.states, self.scores = self.states[: count - first], self.scores[: count - first]
            self.walk(level, spacing, adapting=adapting)
            states[first : first + width], scores[first : first + width] = self.states, self.scores
        return states, scores

    def _crank_nicolson(self, space: NormalSpace, angle: float) -> np.ndarray:
        """A small angle seldom changes a coarse input, so a share of those is drawn afresh instead."""
        proposed = self.engine.normals(len(self.states))
        redrawn = proposed[:, space.coarse] if len(space.coarse) else None
        _rotate(self.states.reshape(-1), proposed.reshape(-1), math.cos(angle), math.sin(angle))
        if redrawn is not None:
            chosen = self.engine.rng.random(redrawn.shape, np.float32) < angle / math.pi * 2
            proposed[:, space.coarse] = np.where(chosen, redrawn, self.states[:, space.coarse])
        return proposed

    def _metropolis(self, space: Sampled, step: float) -> tuple[np.ndarray, np.ndarray]:
        """The density decides first, so the score is spared a call, and never sees impossible inputs."""
        rng, count = self.engine.rng, len(self.states)
        jumps = self.engine.normals(count) * (step * space.spreads / math.sqrt(space.dimension))
        jumps *= rng.lognormal(0.0, 1.0, (count, 1))  # a heavy tail is crossed only by long jumps
        if self.states.dtype.kind == "i":
            jumps = np.floor(np.clip(jumps, -1e15, 1e15) + rng.random(jumps.shape)).astype(np.int64)
        proposed, scores = self.states + jumps, np.full(count, -math.inf)
        gains = space.log_densities(proposed) - space.own_log_densities(self.states)
        allowed = np.flatnonzero(gains > -rng.standard_exponential(count))
        scores[allowed] = self.engine.scores(proposed[allowed])
        self.engine.propagations += not len(allowed)
        return proposed, scores


@jit.cached
def _rotate(states: np.ndarray, noise: np.ndarray, cosine: float, sine: float) -> None:
    for i in range(len(noise)):
        noise[i] = cosine * states[i] + sine * noise[i]


@jit.cached
def _accept(
    states: np.ndarray, scores: np.ndarray, proposed: np.ndarray, offered: np.ndarray, levels: np.ndarray
) -> int:
    passed, count = np.empty(len(scores) + 1, np.int64), 0
    for i in range(len(scores)):  # no branch here, since the outcome cannot be predicted
        passed[count] = i
        count += offered[i] > levels[min(i, len(levels) - 1)]
    for i in passed[:count]:
        scores[i] = offered[i]
        for j in range(states.shape[1]):
            states[i, j] = proposed[i, j]
    return count
