"""Which models and legs go in lockstep. It follows from them alone, so every machine gives the same bits."""

import copy
import math
import re
import warnings
from typing import Any

import numpy as np

from rarely.backends.dynamics import Dynamics
from rarely.backends.numba.layout import Layout
from rarely.backends.numba.random.noise_buffer import MOST_RATIONS, Counter, Rations, rations_of
from rarely.backends.particles import SCORE
from rarely.backends.protocol import Propagation
from rarely.models.dynamic import Diffusion, Jump

_WORTH_COMPILING = 4096  # particles
_LARGEST_STATE = 64  # bytes
_MOST_MOVES = 8
_TRIES = 8
_CROOKED = re.compile(r"picklebuf|call [^@%\n]*@(?!llvm\.|NRT_(inc|dec)ref)|@llvm\.(exp|log|pow|sin|cos|tan)")


def suits_lockstep(request: Propagation) -> bool:
    count, columns = request.shape
    alike = request.records == 1 and columns == 1
    wanted = count >= _WORTH_COMPILING or request.tempering.temperature > 1
    return alike and wanted and not math.isnan(request.source.table[SCORE, 0])


def rations_for(dynamics: Dynamics, layout: Layout, compiled: dict[str, Any]) -> Rations | None:
    """What one step draws, or None if the model would gain nothing from lanes."""
    model = dynamics.model
    if dynamics.proposal is not None or layout.stride > _LARGEST_STATE:
        return None
    if not all(_is_straight(function) for name, function in compiled.items() if name != "start"):
        return None
    if isinstance(model, Jump):
        return rations_of(uniform=1, exponential=1) if len(model.moves) <= _MOST_MOVES else None
    if isinstance(model, Diffusion):
        shape = dynamics.noise_shape
        sources = shape[1] if len(shape) == 2 else layout.shape[0]
        rations = rations_of(normal=sources, exponential=2 * dynamics.bridged)
    elif layout.shape or (rations := _counted(dynamics)) is None:  # type: ignore[assignment]
        return None
    return rations if sum(rations) <= MOST_RATIONS else None


def _is_straight(compiled: Any) -> bool:
    """Does it neither raise nor call a library? Else no vector is made, and lanes are a fifth slower."""
    for version in compiled.overloads.values():
        if _CROOKED.search(str(version.library.get_function(version.fndesc.llvm_func_name))):
            return False
    return True


def _counted(dynamics: Dynamics) -> Rations | None:
    rng, counts = np.random.default_rng(0), []
    try:
        with warnings.catch_warnings(action="ignore"):
            for _ in range(_TRIES):
                dynamics.model.step(copy.copy(dynamics.example), 0.0, counter := Counter(rng))
                counts.append(counter.counts)
    except Exception:  # another kind of draw, or a step that runs only when compiled
        return None
    return tuple(map(max, zip(*counts, strict=True)))
