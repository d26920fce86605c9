"""The machine code of one model and event: compiled once a process, and never kept on disk.

Numba's disk cache does not notice an edit in another file, so it could give an old model's answer.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np
from numba import types

from rarely.backends.assembly import assemble
from rarely.backends.dynamics import Dynamics
from rarely.backends.kit import Kit
from rarely.backends.numba.eligibility import rations_for
from rarely.backends.numba.functions import NotCompilable, Translation, explain, return_type, translate
from rarely.backends.numba.layout import Layout, compiled_kit
from rarely.backends.numba.lockstep import build_lockstep
from rarely.backends.numba.random import rng_type
from rarely.backends.numba.random.arguments import REAL
from rarely.backends.numba.random.noise_buffer import Rations
from rarely.backends.references import fingerprint
from rarely.problem import Kind

_BYTES, _FLOATS, _INTEGERS, _KEY = (
    kind[::1] for kind in (types.uint8, types.float64, types.int64, types.uint64)
)
_TABLE = types.float64[:, ::1]
_LOOP = (
    types.Tuple(
        [types.UniTuple(types.int64, 5), types.UniTuple(types.int64, 5), types.UniTuple(types.float64, 11)]
    ),
    types.Tuple([_BYTES, _TABLE, _INTEGERS, _TABLE, _KEY, _BYTES, _TABLE]),
    types.Tuple([_BYTES, _TABLE, _INTEGERS, _INTEGERS]),
    _INTEGERS,
    _INTEGERS,
    _BYTES,
    _FLOATS,
)
_REMEMBERED = 256
_LARGEST_SCRATCH = 2**16  # floats of drift, noise or rates, which live on a thread's stack
_made: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.RLock()
_Made = TypeVar("_Made")


class Kernels(NamedTuple):
    layout: Layout
    kit: Kit
    seen_as: Any
    functions: dict[str, Translation]
    loop: Any
    start: Any
    rations: Callable[[], Rations | None]  # None for a model that does not suit lanes
    lockstep: Callable[[], Any]  # compiles on first use; None likewise


def remembered(key: Hashable, make: Callable[[], _Made]) -> _Made:
    """Compile nothing twice; a refusal is remembered too."""
    with _lock:
        if key not in _made:
            try:
                _made[key] = make()
            except NotCompilable as refusal:
                _made[key] = refusal
            if len(_made) > _REMEMBERED:
                _made.popitem(last=False)
        _made.move_to_end(key)
        if isinstance(_made[key], NotCompilable):
            raise _made[key]
        return _made[key]


def entry_point(name: str, function: Any, signature: tuple[Any, ...]) -> Any:
    try:
        return numba.njit(signature, nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    except Exception as error:
        raise NotCompilable(explain(name, error, function)) from error


def kernels_for(dynamics: Dynamics) -> Kernels:
    problem, model, functions = dynamics.problem, dynamics.model, dynamics.functions()
    layout = Layout.of(dynamics.example if dynamics.vector is None else dynamics.vector)
    layout = replace(layout, is_vector=dynamics.vector is not None)
    fixed_noise = None if "noise" in functions else np.asarray(getattr(model, "noise", 0.0), float)
    constants = (
        float(model.dt),
        problem.sign,
        dynamics.moves,
        dynamics.grid and tuple(dynamics.grid),
        fixed_noise,
        dynamics.noise_shape,
        dynamics.bridged,
    )
    key: Any = (
        (type(model), problem.kind is Kind.STEADY_STATE, type(dynamics.example), layout),
        fingerprint(constants),
        tuple((name, fingerprint(function)) for name, function in functions.items()),
    )
    return remembered(key, lambda: _compile(dynamics, layout))


def _compile(dynamics: Dynamics, layout: Layout) -> Kernels:
    translations = {name: translate(name, function) for name, function in dynamics.functions().items()}
    functions = {name: translation.compiled for name, translation in translations.items()}
    if dynamics.vector is None:
        layout = _settled(layout, functions)
    elif (
        max(math.prod(dynamics.noise_shape), len(getattr(dynamics.model, "moves", ())), dynamics.vector.size)
        > _LARGEST_SCRATCH
    ):
        raise NotCompilable(f"its noise or moves hold more than {_LARGEST_SCRATCH:,} numbers")
    seen_as = layout.kind if dynamics.vector is None else layout.seen_as(dynamics.example)
    for name, function in functions.items():
        if dynamics.takes_rng(name):
            continue
        returned = return_type(name, function, seen_as, *[types.float64] * dynamics.takes_time(name))
        if name in ("score", "guide", "before") and not isinstance(returned, REAL):
            raise NotCompilable(f"{name} returns {returned} and not one real number")
    if "score" not in functions and not isinstance(seen_as, REAL):
        raise NotCompilable(f"there is no score, and the state becomes {seen_as}")
    kit = compiled_kit(layout, seen_as)
    loop = entry_point("the model", assemble(kit, dynamics, functions), _LOOP)
    start = _start_kernel(kit, dynamics, functions["start"]) if "start" in functions else None

    rationing = cache(partial(rations_for, dynamics, layout, functions))

    def in_lanes() -> Any:
        if (rations := rationing()) is None:
            return None
        build = partial(build_lockstep, layout=layout, rations=rations)
        lenient = compiled_kit(layout, seen_as, strict=False)
        return entry_point("the model", assemble(lenient, dynamics, functions, build), _LOOP)

    return Kernels(
        layout, kit, seen_as, translations, loop, start, rationing, partial(remembered, in_lanes, in_lanes)
    )


def _settled(layout: Layout, functions: dict[str, Any]) -> Layout:
    """Widen the state until it holds all that the start and the step return."""
    if "start" in functions:
        layout = layout.widened("start", return_type("start", functions["start"], rng_type))
    name = "proposal" if "proposal" in functions else "step"
    while True:
        returned = return_type(name, functions[name], layout.kind, types.float64, rng_type)
        if name == "proposal":
            if not (
                isinstance(returned, types.BaseTuple) and len(returned) == 2 and isinstance(returned[1], REAL)
            ):
                raise NotCompilable("proposal must return the next state and a log-likelihood ratio")
            returned = returned[0]
        narrower, layout = layout, layout.widened(name, returned)
        if layout == narrower:
            return layout


def _start_kernel(kit: Kit, dynamics: Dynamics, start: Any) -> Any:
    pointer, make_room, load, store, adopt = kit.pointer, kit.room, kit.load, kit.store, kit.adopt
    assign, new_rng, seed = kit.assign, kit.new_rng, kit.seed
    size = 0 if dynamics.vector is None else dynamics.vector.size
    scratch = kit.scratch(size)
    return_type("start", start, rng_type)

    def draw(batch: Any, count: int, key: Any, work: Any) -> None:
        room, floats, rng = make_room(pointer(work)), scratch(), new_rng()
        seed(rng, pointer(key), 0)
        x = load(pointer(work), 0, room)
        for i in range(count):
            if size:
                assign(floats, 0, size, start(rng))
                for row in range(size):
                    x[row] = floats[row]
            else:
                x = adopt(x, start(rng), room)
            store(pointer(batch), i, x)

    return entry_point("start", draw, (_BYTES, types.int64, _KEY, _BYTES))


def potential_kernel(kernels: Kernels, potential: Any) -> Any:
    """(states, times, answers, work, place): the second row of `answers` comes in as the memory."""
    kit = kernels.kit
    pointer, make_room, load, lend = kit.pointer, kit.room, kit.load, kit.lend

    def make() -> Any:
        compiled = translate("potential", potential).compiled
        return_type("potential", compiled, kernels.seen_as, types.float64, types.float64)

        def weigh(batch: Any, times: Any, answers: Any, work: Any, place: Any) -> None:
            room = make_room(pointer(work))
            for i in range(len(times)):
                place[0] = i
                x = lend(load(pointer(batch), i, room), room)
                answers[0, i], answers[1, i] = compiled(x, times[i], answers[1, i])

        return entry_point("potential", weigh, (_BYTES, _FLOATS, _TABLE, _BYTES, _INTEGERS))

    return remembered((kernels.layout, kernels.seen_as, fingerprint(potential)), make)
