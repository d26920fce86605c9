"""Problems from the literature, with their answers: examples to copy, and a check on every method.

The command `rarely demo` lists them. Each is a function in one of this package's modules, written with the
public interface alone; its arguments are the problem's parameters.
"""

import dataclasses
import difflib
import importlib
import inspect
from collections.abc import Callable, Iterator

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
    """List the problems of the gallery.

    Returns
    -------
    list of str
        The names that `get` takes.

    Examples
    --------
    >>> "gaussian-walk" in rarely.gallery.names()
    True
    """
    return [name for name, _ in _builders()]


def get(name: str, /, **parameters: float | str) -> Problem:
    """Build a problem of the gallery.

    Parameters
    ----------
    name : str
        One of `names()`.
    **parameters
        Any of the problem's parameters, such as its threshold. A wrong name raises an error that lists them.

    Returns
    -------
    Problem
        Its event and its answer.

    Examples
    --------
    >>> problem = rarely.gallery.get("fair-walk", k=9)
    >>> problem.summary
    'A fair walk from 0 reaches 9 before -1'
    >>> problem.exact
    0.1
    """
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
