"""Every public name has a docstring with its parameters, what it returns and an example that runs."""

import dataclasses
import doctest
import inspect
import re
import warnings
from functools import cached_property

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import rarely

SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)


def public_names():
    """Each public object, by the shortest name that reaches it."""
    found = {name: getattr(rarely, name) for name in rarely.__all__}
    for name, module in list(found.items()):
        if inspect.ismodule(module):
            found |= {f"{name}.{one}": getattr(module, one) for one in module.__all__ if one not in found}
    return found


def members(kind):
    """The public methods and properties of a class, without those that it has from Python's own classes."""
    ours = [base for base in reversed(kind.__mro__) if base.__module__.startswith("rarely.")]
    found = {name: value for base in ours for name, value in vars(base).items() if name[0] != "_"}
    return {
        name: getattr(kind, name)
        for name, value in found.items()
        if name not in fields(kind)
        and (inspect.isfunction(value) or isinstance(value, property | cached_property | classmethod))
    }


def fields(kind):
    return [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []


def sections(value):
    """The text of each NumPy-style section of a docstring, by its title."""
    _, *parts = SECTION.split(inspect.cleandoc(value.__doc__ or ""))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described(section):
    """The names in a section's entries, such as `above, below : float`, that have a description."""
    entries = re.findall(r"^(\S[^:\n]*)(?::.*)?\n +\S", section, re.MULTILINE)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


def parameters(value):
    return {name for name in inspect.signature(value).parameters if name != "self" and name[0] != "_"}


NAMES = public_names()
CLASSES = {name: value for name, value in NAMES.items() if inspect.isclass(value)}
MEMBERS = {f"{name}.{one}": value for name, kind in CLASSES.items() for one, value in members(kind).items()}
EVERYTHING = NAMES | MEMBERS
FUNCTIONS = {
    name: value for name, value in EVERYTHING.items() if inspect.isfunction(value) or inspect.ismethod(value)
}


def test_everything_public_has_a_docstring():
    assert [name for name, value in EVERYTHING.items() if not value.__doc__] == []


def test_functions_describe_exactly_their_parameters():
    differences = {
        name: parameters(function) ^ described(sections(function).get("Parameters", ""))
        for name, function in FUNCTIONS.items()
    }
    assert {name: wrong for name, wrong in differences.items() if wrong} == {}


def test_functions_say_what_they_return():
    giving = [
        name
        for name, one in FUNCTIONS.items()
        if inspect.signature(one).return_annotation not in (None, "None")
    ]
    assert [name for name in giving if "Returns" not in sections(FUNCTIONS[name])] == []


@pytest.mark.parametrize("name", [name for name, kind in CLASSES.items() if not issubclass(kind, Exception)])
def test_a_class_describes_its_parameters(name):
    """One that users only get back, such as `Result`, describes its attributes instead."""
    kind, parts = CLASSES[name], sections(CLASSES[name])
    if "Parameters" in parts:
        assert described(parts["Parameters"]) == parameters(kind)
    else:
        assert described(parts.get("Attributes", "")) >= {one for one in fields(kind) if one[0] != "_"}
        assert "Attributes" in parts


def test_every_function_and_class_has_an_example():
    wanted = {name: value for name, value in NAMES.items() if not inspect.ismodule(value)}
    assert [name for name, value in wanted.items() if ">>>" not in sections(value).get("Examples", "")] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, one in EVERYTHING.items() if ">>>" in (one.__doc__ or "")])
def test_the_example_runs(name, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    given = {"rarely": rarely, "np": np, "__name__": "__main__"}
    example = doctest.DocTestParser().get_doctest(EVERYTHING[name].__doc__, given, name, None, 0)
    report = []
    with warnings.catch_warnings():
        outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    pyplot.close("all")
    assert outcome.attempted and not outcome.failed, "".join(report)
