"""Random streams for uncompiled models, and randomness that does not come from `rng`.

The global streams of `numpy.random` and `random` are seeded for each block and put back afterwards. A
generator kept in a state is seeded afresh in each clone. Any other source is reported.
"""

import copy
import dis
import random
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from rarely.backends.references import reachable, users_function
from rarely.flags import Doubt
from rarely.models.global_streams import GlobalStreams
from rarely.models.transition import State

_GENERATORS = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)
_SEEDERS = (np.random.seed, np.random.default_rng, np.random.RandomState, random.seed, random.Random)
_ODD = 0x9E3779B97F4A7C15F39CC0605CEDC835
_MASK = 2**128 - 1
_Answer = TypeVar("_Answer")


class BlockStreams:
    """One NumPy generator, moved to the stream of each block in turn; a new one would cost ten times more."""

    def __init__(self, key: np.ndarray, shared: GlobalStreams | None) -> None:
        self._key, self._shared = int(key[0]) << 64 | int(key[1]), shared
        self.bits = np.random.PCG64DXSM(0)
        self._state: Any = self.bits.state
        self.rng = np.random.Generator(self.bits)

    def enter(self, block: int) -> np.random.Generator:
        mixed = (self._key + block) * _ODD & _MASK
        mixed = (mixed ^ mixed >> 64) * _ODD & _MASK
        mixed = (mixed ^ mixed >> 64) * _ODD & _MASK
        self._state["state"] = {"state": mixed, "inc": self._key | 1}
        self.bits.state = self._state
        if self._shared is not None:
            self._shared.seed(mixed)
        return self.rng


class Seeding:
    """Runs work on block streams. Seeding the global ones is slow, so it waits until a model uses them."""

    def __init__(self, functions: dict[str, Any]) -> None:
        self.uses_global = self._plainly = any(global_source(function) for function in functions.values())

    def __getstate__(self) -> dict[str, bool]:
        """A worker finds out for itself: another thread may have moved the streams here."""
        return {"uses_global": self._plainly, "_plainly": self._plainly}

    def run(self, work: Callable[[BlockStreams], _Answer], key: np.ndarray) -> _Answer:
        if not self.uses_global:
            before = _global_position()
            answer = work(BlockStreams(key, None))
            if _global_position() == before:
                return answer
            self.uses_global = True
        with GlobalStreams() as shared:
            return work(BlockStreams(key, shared))


def _global_position() -> tuple[Any, ...]:
    state: Any = np.random.get_state(legacy=False)["state"]
    position = (state["pos"], state["key"][0]) if "key" in state else (repr(state),)
    # Dask itself draws from `random`. Taking that for the model would make a worker's threads take turns.
    beside_dask = "distributed" in sys.modules and threading.current_thread() is not threading.main_thread()
    return position, beside_dask or random.getstate()[1][::312]


def global_source(function: object) -> str | None:
    """The name by which a function reaches a global stream, if it plainly does."""
    for name, value in reachable(function):
        owner = getattr(value, "__self__", None)
        if value is random or value is np.random or isinstance(owner, _GENERATORS):
            return name
    return None


def private_generator(function: object) -> str | None:
    """The name of a generator of the user's own that a function reads."""
    return next((name for name, value in reachable(function) if isinstance(value, _GENERATORS)), None)


def own_seeding(step: object) -> str | None:
    """The name by which a step sets a seed, if it does so and never reads its rng argument."""
    if (function := users_function(step)) is None or function.__code__.co_argcount < 3:
        return None
    code = function.__code__
    rng = code.co_varnames[2]
    # From Python 3.13, one instruction may load two names.
    used = (one.argval if isinstance(one.argval, tuple) else (one.argval,) for one in dis.Bytecode(code))
    if any(rng in names for names in used):
        return None
    return next((name for name, value in reachable(step) if any(value is one for one in _SEEDERS)), None)


def clone(state: State, rng: np.random.Generator) -> Any:
    """A deep copy, in which every generator has a new stream."""
    memo: dict[int, Any] = {}
    copied = copy.deepcopy(state, memo)
    for part in memo.values():
        if isinstance(part, np.random.Generator | np.random.BitGenerator):
            bits: Any = getattr(part, "bit_generator", part)
            bits.state = type(bits)(rng.integers(2**63, size=2)).state
        elif isinstance(part, np.random.RandomState):
            part.seed(rng.integers(2**32, size=4))
        elif isinstance(part, random.Random):
            part.seed(int(rng.integers(2**63)))
    return copied


def unrepeatable(function: str, source: str | None) -> Doubt:
    named = f"the generator `{source}`" if source else "somewhere other than its rng argument"
    return Doubt(
        "unrepeatable",
        f"{function} takes randomness from {named}, so the seed does not repeat this result, and clones "
        "on different workers may be identical. Draw from the rng argument, or seed your generator from it.",
    )
