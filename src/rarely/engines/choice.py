"""Choosing the backend that a model's `mode` asks for."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from rarely.engines.backend import DynamicBackend
from rarely.engines.compiled.backend import CompiledBackend
from rarely.engines.compiled.functions import NotCompilable
from rarely.engines.dynamics import examine
from rarely.engines.engine import Engine
from rarely.engines.interpreted import InterpretedBackend
from rarely.engines.program import ProgramBackend
from rarely.engines.python import PythonBackend
from rarely.engines.randomness import own_seeding, private_generator, unrepeatable
from rarely.engines.vectorized import VectorizedBackend
from rarely.errors import ModelError, SlowModeNotice, warn_user
from rarely.events import DynamicEvent
from rarely.models import states
from rarely.models.folders import Workspace
from rarely.models.program import Program

_Backend = TypeVar("_Backend")
_CHEAP = 0.002  # seconds; a step this quick is tried for repeatability many times over


def compiled_or(mode: str, compile_it: Callable[[], _Backend]) -> _Backend | None:
    """The compiled backend, or None where the model is to run uncompiled."""
    if mode not in ("auto", "compiled"):
        return None
    try:
        return compile_it()
    except NotCompilable as refusal:
        if mode == "compiled":
            raise ModelError(f'{refusal}. Change that, or use mode="python".') from refusal.__cause__
        notice = f'Running as plain Python, which is slower: {refusal}. mode="python" silences this.'
        warn_user(notice, SlowModeNotice)
        return None


def dynamic_backend(
    event: DynamicEvent, proposal: Any = None, workspace: Workspace | None = None
) -> DynamicBackend:
    dynamics, mode = examine(event, proposal), event.model.mode
    if compiled := compiled_or(mode, lambda: CompiledBackend(dynamics)):
        compiled.notes = dynamics.notes
        return compiled
    backend: InterpretedBackend
    if isinstance(event.model, Program):
        backend = ProgramBackend(dynamics, workspace)
    else:
        backend = VectorizedBackend(dynamics) if mode == "vectorized" else PythonBackend(dynamics)
    backend.notes = backend.notes or dynamics.notes + _foreign_randomness(event, backend)
    return backend


def _foreign_randomness(event: DynamicEvent, backend: InterpretedBackend) -> tuple[str, ...]:
    """Look for a generator that we cannot seed: by name, then by making the same step twice."""
    for name, function in backend.functions.items():
        if source := private_generator(function):
            return (unrepeatable(name, source),)

    def steps(count: int, length: int) -> tuple[bytes, bytes]:
        engine = Engine(event, backend, np.random.SeedSequence(0))
        moved = engine.advance(engine.start(count), steps=length)
        return moved.table.tobytes(), states.coordinates(moved.states).tobytes()

    began = time.perf_counter()
    repeats = steps(1, 1) == steps(1, 1)
    if repeats and time.perf_counter() - began < 2 * _CHEAP + 0.002:
        repeats = steps(16, 2) == steps(16, 2)
    return _fixed_seed(event, backend) if repeats else (unrepeatable("the model's step", None),)


def _fixed_seed(event: DynamicEvent, backend: InterpretedBackend) -> tuple[str, ...]:
    """Look for a step that seeds itself, and so gives every particle the same draws."""
    if not (source := own_seeding(getattr(event.model, "step", None))):
        return ()
    engine = Engine(event, backend, np.random.SeedSequence(0))
    moved = states.coordinates(engine.advance(engine.start(16), steps=2).states)
    if not moved.size or (moved != moved[0]).any():
        return ()
    return (
        f"step calls `{source}`, and all particles moved alike: a seed that is set in the step takes the "
        "randomness out of it. Draw from the rng argument, and give seed= to estimate.",
    )
