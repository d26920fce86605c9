"""The generator of compiled models as a Python object, so that plain and compiled code can share draws."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numba
import numpy as np
from numba.extending import NativeValue, unbox

from rarely.backends.draws import generator, slots
from rarely.backends.draws.generator import RngType, rng_type, take_log_ratio
from rarely.backends.draws.lanes import WORD
from rarely.backends.draws.stream import BUFFER_WORDS, EXPONENTIAL, KINDS, NORMAL, UNIFORM
from rarely.backends.intrinsics import pointer
from rarely.backends.measure import UNCHANGED, ChangeOfMeasure

_ALIGNMENT = 64  # bytes
_SAMPLER = """
def sample(rng, log_ratios, {columns}):
    i = 0
    drawn = np.full(len(log_ratios), {draw})  # of the method's own type
    take_log_ratio(rng)
    for i in range(len(log_ratios)):
        drawn[i] = {draw}
        log_ratios[i] = take_log_ratio(rng)
    return drawn
"""
_STEERED_SAMPLER = """
def sample(rng, plan, laws, notes, log_ratios, width, {columns}):
    i = 0
    drawn = np.full(len(laws) * width, {draw})
    for row in range(len(laws)):
        push_slots(rng, pointer(plan), pointer(laws[row]), pointer(notes[row]), 1)
        for i in range(row * width, (row + 1) * width):
            drawn[i] = {draw}
        log_ratios[row] = weigh_slots(rng, pointer(plan), pointer(notes[row]), False)
    return drawn
"""
# The methods that need no compiling: the kind of each, and what it makes of such a number.
_FROM_ONE_KIND: dict[str, tuple[int, Callable[..., Any]]] = {
    "random": (UNIFORM, lambda u: u),
    "uniform": (UNIFORM, lambda u, low, high: low + (high - low) * u),
    "standard_exponential": (EXPONENTIAL, lambda e: e),
    "exponential": (EXPONENTIAL, lambda e, scale: scale * e),
    "standard_normal": (NORMAL, lambda z: z),
    "normal": (NORMAL, lambda z, loc, scale: loc + scale * z),
}
_FAR_OUT = ChangeOfMeasure(temperature=9.0, tails=0.5)


class CannotReplay(Exception):
    """The plain function called a method of `rng` in a way that only its compiled twin can."""


class Stream:
    """Compiled functions take it as their `rng`, and plain ones get the same numbers from its methods."""

    _numba_type_ = rng_type

    def __init__(self, measure: ChangeOfMeasure = UNCHANGED) -> None:
        words = np.zeros(generator.MEMORY_WORDS + generator.CURSOR_WORDS + _ALIGNMENT // 8, np.uint64)
        self._words = words[-words.ctypes.data % _ALIGNMENT // 8 :]
        self.address: int = self._words.ctypes.data
        self._floats, self._cursors = (
            self._words.view(float),
            self._words[generator.MEMORY_WORDS :].view(np.int64),
        )
        self._buffers = self._floats[generator.BUFFERS : generator.KEY0].reshape(len(KINDS), -1)
        self._sums = self._floats[generator.SUMS : generator.PUSHED].reshape(len(KINDS), -1)
        self._floats[generator.MEASURE :][: len(measure)] = measure
        self._words[[generator.REFILL, generator.CHANGED]] = generator.refill_address(), measure.changes_draws

    def seed(self, key0: int, key1: int, block: int) -> None:
        self._words[generator.KEY0 : generator.STARTED + 1] = key0, key1, block, 0
        self._cursors[: len(KINDS)], self._sums[:, -1], self._floats[generator.SPENT] = BUFFER_WORDS, 0.0, 0.0

    def take_log_ratio(self) -> float:
        drawn = float(self._sums[KINDS, self._cursors[: len(KINDS)]].sum())
        spent, self._floats[generator.SPENT] = float(self._floats[generator.SPENT]), -drawn
        return spent + drawn

    def sample(
        self, name: str, parameters: Sequence[Any], shape: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """An array from the method of this name, and the log ratio of each element."""
        log_ratios = np.empty(shape)
        return self._sampled(_SAMPLER, name, (log_ratios.ravel(),), parameters, shape), log_ratios

    def sample_steered(
        self, name: str, parameters: Sequence[Any], shape: tuple[int, ...], tables: tuple[np.ndarray, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same with a row, and one log ratio, a particle. `tables` are the plan, laws and notes."""
        if name in _FROM_ONE_KIND:
            (kind, transform), drawn = _FROM_ONE_KIND[name], np.empty(shape)
            log_ratios = slots.fill_slots(self._words, kind, *tables, drawn.reshape(shape[0], -1))
            return transform(drawn, *parameters), log_ratios
        log_ratios = np.empty(shape[0])
        first = *tables, log_ratios, math.prod(shape[1:])
        return self._sampled(_STEERED_SAMPLER, name, first, parameters, shape), log_ratios

    def push_slots(self, plan: np.ndarray, law: np.ndarray, notes: np.ndarray) -> None:
        slots.push_slots_in(self._words, plan, law, notes)

    def weigh_slots(self, plan: np.ndarray, notes: np.ndarray) -> float:
        return slots.weigh_slots_in(self._words, plan, notes)

    def _sampled(
        self,
        source: str,
        name: str,
        first: tuple[Any, ...],
        parameters: Sequence[Any],
        shape: tuple[int, ...],
    ) -> np.ndarray:
        columns = [np.array(np.broadcast_to(parameter, shape)).ravel() for parameter in parameters]
        try:
            return _compiled_sampler(source, name, len(columns))(self, *first, *columns).reshape(shape)
        except numba.core.errors.NumbaError as error:
            raise CannotReplay(name) from error

    # The usual draws are read from the buffers here, since any other method has to be compiled first.
    def random(self, size: Any = None) -> Any:
        return self._draws(UNIFORM, size)

    def standard_normal(self, size: Any = None) -> Any:
        return self._draws(NORMAL, size)

    def standard_exponential(self, size: Any = None) -> Any:
        return self._draws(EXPONENTIAL, size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return self._scaled(UNIFORM, low, np.subtract(high, low), size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._scaled(NORMAL, loc, scale, size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return self._scaled(EXPONENTIAL, 0.0, scale, size)

    def shuffle(self, x: Any) -> None:
        order = self.permutation(len(x))
        x[:] = x[order] if isinstance(x, np.ndarray) else [x[i] for i in order]

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or not hasattr(np.random.Generator, name):
            raise AttributeError(name)
        return partial(self._compiled_draw, name)

    def _compiled_draw(self, name: str, *arguments: Any, **options: Any) -> Any:
        values = [np.array(one) if isinstance(one, list) else one for one in (*arguments, *options.values())]
        try:
            return _compiled_method(name, len(arguments), tuple(options))(self, *values)
        except numba.core.errors.NumbaError as error:
            raise CannotReplay(name) from error

    def _scaled(self, kind: int, shift: Any, scale: Any, size: Any) -> Any:
        if not np.all(np.greater_equal(scale, 0)):
            raise ValueError("rng needs a scale or a range that is not negative")
        size = np.broadcast(shift, scale).shape or None if size is None else size
        if size is None:
            return float(shift) + float(scale) * self._draws(kind, None)
        return np.asarray(shift, float) + np.asarray(scale, float) * self._draws(kind, size)

    def _draws(self, kind: int, size: Any) -> Any:
        if size is None and (cursor := self._cursors.item(kind)) < BUFFER_WORDS:
            self._cursors[kind] = cursor + 1
            return self._buffers.item(kind, cursor)
        drawn = np.empty(() if size is None else size)
        left = drawn.reshape(-1)
        while len(left):
            if self._cursors[kind] == BUFFER_WORDS:
                self._refill(kind)
            part = self._buffers[kind, self._cursors[kind] :][: len(left)]
            left[: len(part)], left = part, left[len(part) :]
            self._cursors[kind] += len(part)
        return float(drawn) if size is None else drawn

    def _refill(self, kind: int) -> None:
        generator.refill_array(self._words, self._words[generator.BUFFERS + kind * BUFFER_WORDS :], kind)
        self._cursors[kind] = 0


class ReplayGenerator(Stream):
    """With `in_tails`, its draws lie far out, where a step's rare branches are."""

    def __init__(self, seed: int, in_tails: bool = False) -> None:
        super().__init__(_FAR_OUT if in_tails else UNCHANGED)
        self.seed(seed, 0, 0)
        for kind in KINDS:
            self._refill(kind)
        self._beginning = self._words.copy()

    @classmethod
    def of_a_kernel(cls, key: np.ndarray) -> "ReplayGenerator":
        """With the draws that the first particle of a request with this key gets."""
        replay = cls(0)
        replay.seed(key[0], key[1], 0)
        replay._beginning = replay._words.copy()
        return replay

    def rewound(self) -> "ReplayGenerator":
        """Itself, about to give its first draws again."""
        self._words[:] = self._beginning
        return self


@cache
def _compiled_method(name: str, positional: int, keywords: tuple[str, ...]) -> Any:
    """Numba passes keywords only where a call spells them out."""
    names = [f"argument{place}" for place in range(positional)]
    passed = ", ".join([*names, *(f"{keyword}={keyword}" for keyword in keywords)])
    source = f"lambda rng, {', '.join([*names, *keywords])}: rng.{name}({passed})"
    return numba.njit(no_cfunc_wrapper=True)(eval(source, {"__name__": __name__}))


@cache
def _compiled_sampler(source: str, name: str, parameters: int) -> Any:
    columns = [f"column{place}" for place in range(parameters)]
    draw = f"rng.{name}({', '.join(f'{column}[i]' for column in columns)})"
    namespace: dict[str, Any] = {"__name__": __name__, "np": np, "take_log_ratio": take_log_ratio}
    namespace |= {"pointer": pointer, "push_slots": slots.push_slots, "weigh_slots": slots.weigh_slots}
    exec(source.format(columns=", ".join(columns), draw=draw), namespace)
    return numba.njit(no_cfunc_wrapper=True)(namespace["sample"])


@unbox(RngType)
def _unbox(kind: RngType, replay: Any, boxing: Any) -> NativeValue:
    builder, api = boxing.builder, boxing.pyapi
    address = api.object_getattr_string(replay, "address")
    memory = builder.bitcast(api.long_as_voidptr(address), WORD.as_pointer())
    api.decref(address)
    return NativeValue(generator.over_memory(builder, memory))
