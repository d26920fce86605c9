"""The state is all there is: the same state, time and draws give the same step, whatever came in between.

A few steps are recorded, and made again in another order and after the work. Only what they give is
compared, so a counter or a cache raises no alarm.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from rarely.audit import contents
from rarely.backends.effort import affordable
from rarely.backends.numpy.interpreted import InterpretedBackend
from rarely.backends.particles import GUIDE, Particles
from rarely.backends.randomness import own_seeding, private_generator, unrepeatable
from rarely.errors import ModelError
from rarely.flags import Doubt
from rarely.models import states
from rarely.smc.engine import Engine

_SECONDS = 0.002  # for the steps of one particle, and again for those of a batch
_BATCH, _MOST_STEPS = 16, 8
_WARM_START = 1e-6  # of a step's length: how much a solver's last answer may change its next


class _Step(NamedTuple):
    before: Particles
    seed: int
    after: np.ndarray


class Repetition:
    """Records steps of a model when it is made, and repeats them whenever it is asked."""

    def __init__(self, backend: InterpretedBackend) -> None:
        self._backend, self._steps = backend, list[_Step]()
        self.is_cheap = False
        self._first_snapshot = contents.snapshot(backend.functions)

    def at_the_start(self) -> Doubt | None:
        for name, function in self._backend.functions.items():
            if source := private_generator(function):
                return unrepeatable(name, source)
        starts = [_outcome(self._engine(0).start(1)) for _ in range(2 * callable(self._model.start))]
        if starts and not np.array_equal(starts[0], starts[1], equal_nan=True):
            return unrepeatable("start", None)
        self._record(self._engine(0).start(1), least=2)
        self.is_cheap = len(self._steps) > 2
        if self.is_cheap:
            self._record(self._engine(1).start(_BATCH), least=1)
        return self._repeated(reversed(self._steps)) or self._seeded_alike()

    def after_work(self, visits: list[Particles]) -> Doubt | None:
        """The work may have tripped a memory, and a deep state may use one that the start did not."""
        first = self._steps[:2]
        with suppress(ModelError):  # a state that the work only ended at
            deep = self._record(visits[0], least=1)
            return self._repeated(deep) or self._repeated(reversed(first))
        return None

    @property
    def _model(self) -> Any:
        return self._backend.dynamics.problem.model

    def _engine(self, seed: int) -> Engine:
        return Engine(self._backend.dynamics.problem, self._backend, np.random.SeedSequence(seed))

    def _moved(self, particles: Particles, seed: int) -> Particles:
        return self._engine(seed).advance(particles.forgotten(), steps=1)

    def _record(self, first: Particles, least: int) -> list[_Step]:
        particles, known = first, len(self._steps)
        for seed in affordable(range(known, known + _MOST_STEPS), _SECONDS, least):
            moved = self._moved(particles, seed)
            self._steps.append(_Step(particles, seed, _outcome(moved)))
            particles = moved if moved.undecided.any() else first
        return self._steps[known:]

    def _repeated(self, steps: Iterable[_Step]) -> Doubt | None:
        for step in affordable(steps, 3 * _SECONDS):
            again = _outcome(self._moved(step.before, step.seed))
            if np.array_equal(again, step.after, equal_nan=True):
                continue
            if not (memory := self._memory(step)):
                return unrepeatable("the model's step", None)
            if not _differ_slightly(step, again):
                return remembers("The model", memory)
        return None

    def _memory(self, step: _Step) -> list[str]:
        """What a step changes outside the state."""
        before = contents.snapshot(self._backend.functions)
        self._moved(step.before, step.seed + _MOST_STEPS**2)
        after = contents.snapshot(self._backend.functions)
        return contents.changes(before, after) or contents.changes(self._first_snapshot, after)

    def _seeded_alike(self) -> Doubt | None:
        """A step that seeds itself gives every particle the same draws."""
        if not (source := own_seeding(getattr(self._model, "step", None))):
            return None
        engine = self._engine(0)
        moved = states.coordinates(engine.advance(engine.start(_BATCH), steps=2).states)
        if not moved.size or (moved != moved[0]).any():
            return None
        return Doubt(
            "unrepeatable",
            f"step calls `{source}`, and all particles moved alike: a seed that is set in the step takes the "
            "randomness out of it. Draw from the rng argument, and give seed= to estimate.",
        )


def remembers(who: str, memory: list[str]) -> Doubt:
    named = ", ".join(f"`{path}`" for path in memory[:3])
    return Doubt(
        "hidden-state",
        f"{who} remembers something outside its state: it changes {named}, and the same state, time and "
        "draws gave two different answers. All particles share that memory, so this is the estimate for "
        "another model. Put all that the future depends on into the state, and draw only from rng.",
    )


def _outcome(particles: Particles) -> np.ndarray:
    return np.concatenate(
        [particles.table[: GUIDE + 1].ravel(), states.coordinates(particles.states).ravel()]
    )


def _differ_slightly(step: _Step, again: np.ndarray) -> bool:
    if not again.shape == step.after.shape == (before := _outcome(step.before)).shape:
        return False
    with np.errstate(invalid="ignore"):
        length = np.nan_to_num(np.abs(step.after - before), posinf=0.0)
        return bool(((again == step.after) | (np.abs(again - step.after) <= _WARM_START * length)).all())
