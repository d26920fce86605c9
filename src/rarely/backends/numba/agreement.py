"""Compiled against plain: with the same arguments and draws, both forms of a function give the same numbers.

They may differ by rounding. Where a function magnifies that, as at a cancellation or at a step, the plain
one is called again with its arguments rounded at random, which shows how far rounding can move the answer
(stochastic arithmetic: Vignes 1993).
"""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rarely.backends.draws.replay import CannotReplay, ReplayGenerator
from rarely.backends.numba.functions import Miscompiled, Translation
from rarely.backends.references import reachable, users_function
from rarely.errors import brief, users_line
from rarely.models import states

_DOUBLE, _SINGLE = 1e-11, 1e-5  # relative errors that many operations in this precision can add up to
_IMMATERIAL = 1e-6  # of a number, and of how much it varies between states
_JITTER, _JITTERS = 0.02, 8  # the size of a random rounding, as a share of the first two; and how many
_MARGIN = 100.0  # times what those roundings changed


@dataclass
class Call:
    """One call of a function. Where the work itself might never make it, only its numbers are judged."""

    function: Translation
    arguments: tuple[Any, ...]
    rng: ReplayGenerator | None = None
    is_real: bool = True

    @cached_property
    def compiled(self) -> Any:
        return self.made_by(self.function.compiled, self.arguments)

    @cached_property
    def plain(self) -> Any:
        return self.made_by(self.function.plain, self.arguments)

    def made_by(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """What it returns, or the exception that it raises."""
        given = [one.copy() if isinstance(one, np.ndarray) else one for one in arguments]
        try:
            with np.errstate(all="ignore"):
                return copy.copy(function(*given, *([] if self.rng is None else [self.rng.rewound()])))
        except Exception as error:
            return error

    def refusal(self) -> Miscompiled:
        name, code = self.function.name, getattr(users_function(self.function.source), "__code__", None)
        place = "" if code is None else f" (line {code.co_firstlineno} of {code.co_filename})"
        state = f"for the state {brief(self.arguments[0])} " if self.arguments else ""
        return Miscompiled(
            f"compiled by Numba, {name}{place} is not the function that Python runs: {state}it "
            f"{_told(self.compiled)} where Python {_told(self.plain)}. Numba's whole numbers overflow at "
            "2**63, and it gets some Python wrong, such as keyword arguments to an inner function"
        )


def made_in_a_kernel(
    function: Translation, arguments: tuple[Any, ...], answer: object, rng: ReplayGenerator | None = None
) -> Call:
    """A kernel holds its own copy of each function, which has been optimised further."""
    return Call(replace(function, compiled=lambda *_: answer), arguments, rng, is_real=False)


def check_agreement(calls: Iterable[Call]) -> None:
    """Raises `Miscompiled` for the first of these calls in which the two forms differ."""
    answers: dict[tuple[str, int], list[np.ndarray]] = {}  # by function and length
    differing: dict[tuple[str, int], list[Call]] = {}  # only these are kept, since a generator is 20 kB
    with warnings.catch_warnings(action="ignore"):
        for call in calls:
            if isinstance(call.compiled, Exception) or isinstance(call.plain, Exception):
                if call.is_real and not _fail_alike(call):
                    raise call.refusal()
                continue
            compiled, plain = numbers_in(call.compiled), numbers_in(call.plain)
            if compiled.shape != plain.shape:
                raise call.refusal()
            key = call.function.name, len(plain)
            answers.setdefault(key, []).append(plain)
            if not np.array_equal(compiled, plain, equal_nan=True):
                differing.setdefault(key, []).append(call)
        for key, group in differing.items():
            _check_within_rounding(group, answers[key])


def numbers_in(value: object) -> np.ndarray:
    """All that a function returned, in a row."""
    if isinstance(value, tuple | list) and value:
        return np.concatenate([numbers_in(part) for part in value])
    if isinstance(value, int) and abs(value) > 2**1000:
        return np.array([math.inf if value > 0 else -math.inf])
    row = np.asarray(value).ravel()
    return row if row.dtype.kind == "c" else row.astype(float)


def _check_within_rounding(calls: Sequence[Call], all_answers: Sequence[np.ndarray]) -> None:
    sizes = np.nan_to_num(np.abs(all_answers), posinf=0.0)
    usual, spread = np.median(sizes, axis=0), np.ptp(sizes, axis=0)
    for call in calls:
        compiled, plain = numbers_in(call.compiled), numbers_in(call.plain)
        precision, size = _precision(call), np.nan_to_num(np.abs(plain), posinf=0.0)
        allowed = precision * (size + _JITTER * usual) + _IMMATERIAL * np.minimum(size, spread)
        gaps = _gaps(compiled, plain)
        if not call.is_real:
            gaps[~np.isfinite(gaps)] = 0.0
        if (gaps > allowed).any() and (gaps > allowed + _MARGIN * _rounding(call, plain, precision)).any():
            raise call.refusal()


def _gaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    same = (first == second) | (np.isnan(first) & np.isnan(second))
    return np.where(same, 0.0, np.nan_to_num(np.abs(first - second), nan=math.inf, posinf=math.inf))


def _rounding(call: Call, plain: np.ndarray, precision: float) -> np.ndarray:
    """How far each number moves when the arguments are rounded at random."""
    rng, changes = np.random.default_rng(0), np.zeros(len(plain))
    for _ in range(_JITTERS):
        answer = call.made_by(call.function.plain, _jittered(call.arguments, _JITTER * precision, rng))
        if not isinstance(answer, Exception) and (numbers := numbers_in(answer)).shape == plain.shape:
            changes = np.maximum(changes, _gaps(numbers, plain))
    return changes


def _jittered(value: Any, size: float, rng: np.random.Generator) -> Any:
    """Whole numbers are left alone: they may be labels or counts."""
    if isinstance(value, tuple):
        return states.retuple(value, [_jittered(part, size, rng) for part in value])
    array = np.asarray(value)
    if array.dtype.kind not in "fc":
        return value
    factors = 1 + size * rng.standard_normal(array.shape) * (array != np.round(array))
    jittered = (array * factors).astype(array.dtype)
    return jittered if isinstance(value, np.ndarray) else type(value)(jittered)


def _precision(call: Call) -> float:
    """NumPy keeps single precision where Numba goes on in double."""
    constants = (value for _, value in reachable(call.function.source))
    return _SINGLE if any(map(_is_single, (call.arguments, call.plain, *constants))) else _DOUBLE


def _is_single(value: object) -> bool:
    if isinstance(value, tuple | list | dict):
        return any(map(_is_single, value.values() if isinstance(value, dict) else value))
    kind = value.dtype.type if isinstance(value, np.ndarray | np.generic) else value
    return kind is np.float32 or kind is np.complex64


def _fail_alike(call: Call) -> bool:
    """Where Python raises, compiled code may go on with an infinity, or with a NaN that is caught later."""
    if isinstance(call.compiled, Exception):
        return isinstance(call.plain, Exception)
    if isinstance(call.plain, OverflowError | CannotReplay):
        return True
    is_arithmetic = isinstance(call.plain, ValueError | ZeroDivisionError)
    return is_arithmetic and not np.isfinite(numbers_in(call.compiled)).all()


def _told(answer: object) -> str:
    if isinstance(answer, Exception):
        return f"raises {type(answer).__name__} ({answer}{users_line(answer)})"
    return f"gives {brief(answer)}"
