"""What the python and the vectorized backends share: NumPy's streams, and requests cut into parts."""

from dataclasses import replace
from typing import Any

import numba
import numpy as np

from rarely.backends.dynamics import Dynamics
from rarely.backends.protocol import FINISHED, DynamicBackend, Propagated, Propagation, joined
from rarely.backends.randomness import BlockStreams, Seeding
from rarely.errors import draw_error
from rarely.models.model import as_vector

_PART = 2**14  # particles at a time, to bound the memory of Python's lists


class InterpretedBackend(DynamicBackend):
    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.example = dynamics, dynamics.example
        self.functions = dynamics.functions()
        self.seeding = Seeding(self.functions)

    def start(self, count: int, key: np.ndarray) -> np.ndarray:
        start, vector = self.dynamics.problem.model.start, self.dynamics.vector

        def draw(streams: BlockStreams) -> np.ndarray:
            rng = streams.enter(0)
            drawn = (
                [start(rng) for _ in range(count)]
                if callable(start)
                else [self.example if vector is None else vector] * count
            )
            if vector is not None:
                return np.array([as_vector(state) for state in drawn], vector.dtype).reshape(
                    count, vector.size
                )
            return self._batch(drawn)

        try:
            return self.seeding.run(draw, key) if callable(start) else draw(BlockStreams(key, None))
        except Exception as error:
            raise draw_error("start", error) from error

    def propagate(self, request: Propagation, halt: np.ndarray, threads: int = 1) -> Propagated:
        answers: list[Propagated] = []
        stride, left = max(1, _PART // request.block), request.allowance
        for first in range(0, request.blocks, stride):
            answers.append(
                self.propagate_part(replace(request.part(first, first + stride), allowance=left), halt)
            )
            left -= answers[-1].calls
            if answers[-1].ending != FINISHED:
                break
        return joined(answers, request.records)

    def propagate_part(self, part: Propagation, halt: np.ndarray) -> Propagated:
        """Carry out one of `Propagation.part`, here or on a worker."""
        return self.seeding.run(lambda streams: self._propagate(part, halt, streams), part.key)

    def _changes_draws(self, part: Propagation) -> bool:
        """The changed draws come from compiled code, so with Numba switched off they keep their own law."""
        return part.measure.changes_draws and not numba.config.DISABLE_JIT

    def _batch(self, states: list[Any]) -> np.ndarray:
        raise NotImplementedError

    def _propagate(self, part: Propagation, halt: np.ndarray, streams: BlockStreams) -> Propagated:
        raise NotImplementedError
