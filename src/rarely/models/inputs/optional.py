"""Knowing an object of OpenTURNS without importing that package, and what to say where it is missing."""

from typing import Any

_INSTALL = 'pip install "rarely[openturns]"'


def is_openturns(value: object) -> bool:
    return any(str(kind.__module__).partition(".")[0] == "openturns" for kind in type(value).__mro__)


def is_distribution(value: object) -> bool:
    """Is it one of OpenTURNS'?"""
    return is_openturns(value) and hasattr(type(value), "computeCDF")


def advice_on(error: BaseException) -> str:
    """The end of a message, if this error comes from the want of OpenTURNS."""
    is_missing = isinstance(error, ImportError) and str(error.name).partition(".")[0] == "openturns"
    return f" (OpenTURNS is optional, and comes with: {_INSTALL})" * is_missing


def implementation(name: str, distribution: Any) -> Any:
    """A copy that has the methods of its own family, and that later edits do not reach."""
    try:
        import openturns
    except ImportError as error:
        raise ImportError(f"{name} needs OpenTURNS, which comes with: {_INSTALL}") from error
    if not is_distribution(distribution):
        raise TypeError(f"{name} must be a distribution, not an OpenTURNS {type(distribution).__name__}")
    found = (copy := openturns.Distribution(distribution)).getImplementation()
    return found if is_distribution(found) else copy  # one that is written in Python has no family
