"""Problems from the literature, with their answers: examples to copy, and a check on every method.

    problem = rarely.gallery.get("ou-exit", b=3)
    print(problem.solve(rtol=0.02), problem.exact)

Each is a function in one of this package's modules, written with the public interface alone.
"""

import dataclasses
import difflib
import importlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

from rarely.gallery.problem import Problem

__all__ = ["Problem", "get", "names"]

# Each module lists its functions in PROBLEMS, and is imported only when the search reaches it.
_MODULES = [
    "hitting",
    "endpoint",
    "fibre",
    "static",
    "long_run",
]


def names() -> list[str]:
    """The name of every problem."""
    return [name for name, _ in _builders()]


def get(name: str, /, **parameters: Any) -> Problem:
    """The problem of this name, with any of its parameters changed."""
    build = next((build for known, build in _builders() if known == name), None)
    if build is None:
        similar = difflib.get_close_matches(str(name), names(), n=1)
        hint = f"did you mean {similar[0]!r}?" if similar else f"there are {', '.join(names())}"
        raise ValueError(f"the gallery has no problem {name!r}; {hint}")
    accepted = inspect.signature(build).parameters
    if unknown := [parameter for parameter in parameters if parameter not in accepted]:
        raise TypeError(f"{name} has no parameter {unknown[0]!r}; it takes {', '.join(accepted) or 'none'}")
    return dataclasses.replace(build(**parameters), name=name)


def _builders() -> Iterator[tuple[str, Callable[..., Problem]]]:
    for module in _MODULES:
        for build in importlib.import_module(f"{__name__}.{module}").PROBLEMS:
            yield build.__name__.replace("_", "-"), build
