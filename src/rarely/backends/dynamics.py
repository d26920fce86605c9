"""What the engines must know of a model beyond its description: the sizes and kinds of its parts."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarely.backends.integer_starts import settled_start
from rarely.backends.randomness import GlobalStreams
from rarely.errors import ModelError, brief, draw_error, model_error
from rarely.models import states
from rarely.models.dynamic import Diffusion, Jump, Markov, as_vector, check_noise_shape
from rarely.models.lattice import Grid, as_meant, grid_of
from rarely.problem import DynamicProblem, Kind


@dataclass(frozen=True, eq=False)
class Dynamics:
    problem: DynamicProblem
    proposal: Any
    example: Any  # a start, as the user wrote it
    # A Diffusion or a Jump is held as a vector, whatever form its functions see.
    vector: np.ndarray | None = None
    moves: np.ndarray | None = None
    noise_shape: tuple[int, ...] = ()
    noise_varies_by_particle: bool = False  # does a vectorized noise function return a batch?
    grid: Grid | None = None
    notes: tuple[str, ...] = ()  # reasons to distrust the model

    @property
    def model(self) -> Any:
        return self.problem.model

    @property
    def bridged(self) -> bool:
        return isinstance(self.model, Diffusion) and self.problem.kind is Kind.HITTING

    def functions(self) -> dict[str, Any]:
        """The user's functions, by name."""
        named = {
            name: getattr(self.model, name, None) for name in ("start", "step", "drift", "noise", "rates")
        }
        named |= {name: getattr(self.problem, name, None) for name in ("score", "guide", "before")}
        if self.proposal is not None:
            named = {name: value for name, value in named.items() if name != "step"}
        return {
            name: value for name, value in (named | {"proposal": self.proposal}).items() if callable(value)
        }

    def takes_time(self, name: str) -> bool:
        return name in ("step", "guide", "drift", "noise") or (name == "proposal" and self.moves is None)

    def takes_rng(self, name: str) -> bool:
        return name in ("start", "step") or (name == "proposal" and self.vector is None)

    def shown(self, vector: Any) -> Any:
        """One vector as the user's functions get it."""
        if states.is_number(self.example):
            return vector[0]
        return states.retuple(self.example, vector) if isinstance(self.example, tuple) else np.array(vector)

    def shown_batch(self, vectors: np.ndarray) -> Any:
        if states.is_number(self.example) or isinstance(self.example, tuple):
            return self.shown(list(vectors.T.copy()))
        return vectors.copy()


def examine(problem: DynamicProblem, proposal: Any) -> Dynamics:
    model, example = problem.model, problem.model.start
    if callable(example):
        try:
            with GlobalStreams() as streams:
                streams.seed(0)
                example = example(np.random.default_rng(0))
        except Exception as error:
            raise draw_error("start", error) from error
        if problem.score is None:
            states.check_is_a_score(example)
    if isinstance(model, Jump):
        vector = as_vector(example)
        moves = model._table(vector.size)
        if np.result_type(vector, moves, np.int64).kind == "i":
            return Dynamics(problem, proposal, example, vector.astype(np.int64), moves.astype(np.int64))
        vector, moves = as_meant(vector), as_meant(moves)
        return Dynamics(problem, proposal, example, vector, moves, grid=grid_of(moves, vector))
    if isinstance(model, Markov) and not callable(model.start):
        example, notes = settled_start(model)
        return Dynamics(problem, proposal, example, notes=notes)
    if not isinstance(model, Diffusion):
        return Dynamics(problem, proposal, example)
    vector = as_vector(example).astype(float)
    shape, batched = _noise_shape(model, Dynamics(problem, proposal, example, vector), vector)
    try:
        check_noise_shape(shape, vector.size)
    except ValueError as error:
        raise ModelError(f"for the state {brief(example)} at time 0, {error}") from None
    return Dynamics(problem, proposal, example, vector, None, shape, batched)


def _noise_shape(model: Diffusion, dynamics: Dynamics, vector: np.ndarray) -> tuple[tuple[int, ...], bool]:
    if not callable(model.noise):
        return np.shape(model.noise), False
    try:
        if model.mode != "vectorized":
            return np.shape(model.noise(copy.copy(dynamics.shown(vector)), 0.0)), False
        count = 3 + (vector.size == 3)  # a batch that cannot be mistaken for a vector
        value = model.noise(dynamics.shown_batch(np.tile(vector, (count, 1))), np.zeros(count))
        if isinstance(value, tuple | list) and any(np.shape(part) == (count,) for part in value):
            return (len(value),), True
        shape = np.shape(value)
    except Exception as error:
        raise model_error("noise", error, dynamics.example, 0.0) from error
    return (shape[1:], True) if shape[:1] == (count,) else (shape, False)
