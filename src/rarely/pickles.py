"""Lets `pickle.load` open the results and estimates that the first release pickled.

A pickle names each class by its module, and holds its attributes by name. Where such a module is gone,
`Finder` makes one that gives out today's classes, or stand-ins that turn into them as they are read.
The package imports this module at once, so all else is imported only when such a pickle is met.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_METHODS = (
    *("adaptive_splitting", "fixed_effort", "fixed_splitting", "genealogical", "guided_splitting"),
    *("learned_guide", "monte_carlo", "restart", "static", "static.mixture"),
)
_RESULTS = ("combination", "estimate", "pool", "result", "spread", "storage", "storage.methods")
_MODULES = {
    *(f"rarely.methods.{name}" for name in _METHODS),
    *(f"rarely.results.{name}" for name in _RESULTS),
    *("rarely.running", "rarely.running.step_bias"),
}


class Finder:
    """It comes last in `sys.meta_path`, so it is asked only for modules that do not exist."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """None asks for a plain module."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _successor
        if module.__name__ in ("rarely.results.result", "rarely.results.estimate"):
            for name in _METHODS:  # its method may have left a module that is still there
                vars(import_module(f"rarely.methods.{name}")).setdefault("__getattr__", _successor)


def install() -> None:
    sys.meta_path.append(Finder())


def _successor(name: str) -> object:
    """What stands for the first release's class or function of this name."""
    if name.startswith("__"):  # the import system asks, perhaps in the middle of the imports below
        raise AttributeError(name)
    from rarely.answers import Combination
    from rarely.estimators.step_bias import StepBias
    from rarely.io.layout import public
    from rarely.io.results.methods import RecordedMethod
    from rarely.io.results.schema import METHODS
    from rarely.results.pooling import mean_law

    successors = {
        "Result": _Result,
        "Estimate": _Estimate,
        "Precision": _Precision,
        "Combination": Combination,
        "StepBias": StepBias,
        "RecordedMethod": RecordedMethod,
        "_mean_law": mean_law,
        "_Packed": _Derived,
    }
    if name not in METHODS and name not in successors:
        raise AttributeError(name)
    return successors.get(name) or public(name)


class _Derived:
    """Stands for what a method worked out from its settings, and will work out again."""

    def __new__(cls, *parts: object) -> "_Derived":
        return super().__new__(cls)


class _Precision:
    def __setstate__(self, state: dict[str, Any]) -> None:
        from rarely.io.results.schema import PRECISION

        _become(self, PRECISION.built(state))


class _Result:
    def __setstate__(self, state: dict[str, Any]) -> None:
        from rarely.answers import Result
        from rarely.problem import Kind
        from rarely.results.records import ResultRecord

        fields, private = _split(state)
        private.pop("law", None)  # it is made again
        record = ResultRecord(kind=Kind(private.pop("kind")), **private)
        _become(self, Result(**fields, _record=record))


class _Estimate:
    def __setstate__(self, state: dict[str, Any]) -> None:
        from rarely.answers import Estimate
        from rarely.results.records import EstimateRecord

        fields, private = _split(state)
        record = EstimateRecord(degrees_of_freedom=private.pop("freedom"), **private)
        _become(self, Estimate(**fields, _record=record))


def _split(state: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The public attributes, brought up to date; and the private ones, without their underscores."""
    from rarely.flags import recognised

    fields = {name: value for name, value in state.items() if name[0] != "_"}
    fields |= {"method": _rebuilt(state["method"]), "warnings": tuple(map(recognised, state["warnings"]))}
    return fields, {name[1:]: value for name, value in state.items() if name[0] == "_"}


def _rebuilt(value: object) -> object:
    """A method, made anew from the arguments that it had."""
    from rarely.io.layout import public
    from rarely.io.results.schema import METHODS

    if type(value) is tuple:
        return tuple(map(_rebuilt, value))
    if (name := type(value).__name__) in METHODS and type(value) is public(name):
        return type(value)(**{argument: _rebuilt(vars(value)[argument]) for argument in METHODS[name]})
    return value


def _become(stand_in: object, real: object) -> None:
    """In place, for the rest of the pickle already refers to the stand-in."""
    vars(stand_in).update(vars(real))
    stand_in.__class__ = type(real)
