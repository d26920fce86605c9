"""Inputs by name, and the two ways in which a score takes them: an argument each, or all in one."""

import inspect
from collections import namedtuple
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, NoReturn

import numpy as np

from rarely import checks
from rarely.models.inputs.optional import is_openturns

Names = tuple[str, ...]
_Parameter = inspect.Parameter
_MOST_LISTED = 12


class NamedInputs(tuple[Any, ...]):
    """What a score with one argument gets: `x.load`, `x["load"]` and `x[0]` are the same."""

    __slots__ = ()
    _places: ClassVar[dict[str, int]]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self._places:
                raise KeyError(f"no input is called {key!r}: they are {listed(self._places)}")
            key = self._places[key]
        elif isinstance(key, tuple):
            self._refuse()
        return tuple.__getitem__(self, key)

    def keys(self) -> Names:
        return tuple(self._places)

    def values(self) -> tuple[Any, ...]:
        return tuple(self)

    def items(self) -> Iterator[tuple[str, Any]]:
        return zip(self._places, self, strict=True)

    def _refuse(self, *_: object) -> NoReturn:
        """A tuple would repeat itself for `2 * x`."""
        raise TypeError(
            f"the score's one argument holds the inputs {listed(self._places)} by name, and is no array: "
            f"write x[{next(iter(self._places))!r}], or give the score an argument for each input"
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __pow__ = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return named_inputs, (tuple(self._places), tuple(self))


@cache
def class_of(names: Names) -> Any:
    """A named tuple, which Numba can take. A name that Python could not write has no attribute."""
    fields = namedtuple("Inputs", names, rename=True)  # type: ignore[misc]
    places = {name: place for place, name in enumerate(names)}
    return type("Inputs", (fields, NamedInputs), {"__slots__": (), "_places": places})


def named_inputs(names: Names, values: Iterable[Any]) -> NamedInputs:
    return tuple.__new__(class_of(names), values)


def place_of(kind: Any, name: str) -> int | None:
    """Where a class of `class_of` holds this input."""
    return kind._places.get(name)


@dataclass(frozen=True)
class Binding:
    """How a function is given a row of inputs, or the columns of a batch. With no `names`, as they are."""

    names: Names | None = None
    whole: bool = True  # are they all in one argument?
    order: tuple[int, ...] | None = None  # the input for each leading argument, where those take them all

    def bound(self, function: Callable[..., Any]) -> Callable[[np.ndarray], Any]:
        """As a function of one row, or of a batch."""
        if (names := self.names) is None:
            return function
        if self.whole or self.order is not None:
            return lambda x: function(*self.arguments(x))
        return lambda x: function(**dict(zip(names, np.ascontiguousarray(x.T), strict=True)))

    def arguments(self, x: np.ndarray) -> tuple[Any, ...]:
        if self.names is None:
            return (x,)
        if self.whole:
            return (named_inputs(self.names, np.ascontiguousarray(x.T)),)
        return tuple(x.T.take(self.order, 0))  # type: ignore[arg-type]

    def shown(self, row: np.ndarray) -> object:
        """For a message."""
        return row if self.names is None else _Row(zip(self.names, row.tolist(), strict=True))


UNNAMED = Binding()


class _Row(dict[str, float]):
    def __repr__(self) -> str:
        return f"({', '.join(f'{name}={value!r}' for name, value in self.items())})"


def checked_names(name: str, given: Iterable[object]) -> Names:
    names = tuple(given)
    for one in names:
        if not isinstance(one, str):
            raise TypeError(f"each name in {name} must be a string, not {one!r}")
        if not one.strip() or "\0" in one:
            raise ValueError(f"each name in {name} must be some text, not {one!r}")
    return tuple(map(str, names))


def binding_of(score: Callable[..., Any], names: Names | None) -> Binding:
    """Read from the score's signature. One that fits the names in neither way is refused."""
    if is_openturns(score):
        raise TypeError("score must return a number: give an OpenTURNS function as lambda x: model(x)[0]")
    if names is None:
        _check_takes_a_vector(score)
        return UNNAMED
    if not callable(score):
        raise TypeError(f"score must be a function of the inputs {listed(names)}, not {score!r}")
    try:
        signature = inspect.signature(score)
    except (TypeError, ValueError):  # some built-ins do not tell
        return Binding(names)
    every, known = list(signature.parameters.values()), set(names)
    single = [one for one in every if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    required = [one.name for one in single if one.default is one.empty]
    taken = [one.name for one in single if one.name in known]
    # By custom x is the whole vector, even where one of several inputs is called so too.
    takes_none = not taken or (taken == ["x"] and len(names) > 1)
    if takes_none and len(required) == 1 and every[0].kind <= _Parameter.POSITIONAL_OR_KEYWORD:
        return Binding(names)
    takes_the_rest = any(one.kind is one.VAR_KEYWORD for one in every)
    missing = [name for name in required if name not in known]
    unused = [] if takes_the_rest else sorted(known - set(taken), key=names.index)
    if missing or unused:
        faults = [f"no input is called {listed(missing)}"] * bool(missing)
        faults += [f"it has no argument for {listed(unused)}"] * bool(unused)
        raise TypeError(
            f"score must take the inputs {listed(names)} by name, or all in one argument, but it takes "
            f"{signature}: {', and '.join(faults)}"
        )
    leading = [one.name for one in every[: len(names)] if one.kind <= _Parameter.POSITIONAL_OR_KEYWORD]
    return Binding(names, False, tuple(map(names.index, leading)) if set(leading) == known else None)


def _check_takes_a_vector(score: Callable[..., Any]) -> None:
    try:
        checks.function("score", score, "x")
    except TypeError as error:
        advice = ". For an argument an input, give the inputs names, in a dict" * callable(score)
        raise TypeError(f"{error}{advice}") from None


def listed(names: Iterable[object]) -> str:
    """For a message."""
    names = list(names)
    rest = f" and {len(names) - _MOST_LISTED:,} more" * (len(names) > _MOST_LISTED)
    return ", ".join(map(repr, names[:_MOST_LISTED])) + rest


def label_of(name: str, names: Names | None, place: int) -> str:
    """How a user would write one of the inputs."""
    return f"{name}[{place if names is None else repr(names[place])}]"
