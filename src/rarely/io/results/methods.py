"""A method as JSON, and back, with no code in between.

Only the public classes that `schema` lists are ever built, and each checks its own settings.
A method that holds anything else, such as a user's function, comes back as a `RecordedMethod`.
"""

import json
from dataclasses import dataclass

import numpy as np

from rarely.io.layout import later_arguments, public
from rarely.io.results.schema import METHODS


@dataclass(frozen=True, repr=False)
class RecordedMethod:
    """Prints as the method did, but cannot be run: give `estimate` the original, with its functions."""

    text: str

    def __repr__(self) -> str:
        return self.text


def to_json(method: object) -> str:
    if method is None:
        return "null"
    try:
        return json.dumps({"text": repr(method), "settings": _encoded(method)})
    except TypeError:
        return json.dumps({"text": repr(method)})


def from_json(text: str) -> object:
    if (record := json.loads(text)) is None:
        return None
    try:
        return _decoded(record["settings"])
    except (KeyError, TypeError, ValueError):  # it held a function, or is of a version that we are not
        return RecordedMethod(record["text"])


def _allowed(name: str) -> type:
    if name not in METHODS:
        raise TypeError(f"{name} is not a part of a method")
    return public(name)


def _encoded(value: object) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, tuple):
        return [_encoded(part) for part in value]
    if type(value) is not _allowed(name := type(value).__name__):
        raise TypeError(f"{name} is not ours")
    given = {field: getattr(value, field) for field in METHODS[name]} | later_arguments(value, METHODS[name])
    return {"class": name, "fields": {field: _encoded(part) for field, part in given.items()}}


def _decoded(value: object) -> object:
    if isinstance(value, list):
        return tuple(_decoded(part) for part in value)
    if isinstance(value, dict):
        fields = {name: _decoded(part) for name, part in dict(value["fields"]).items()}
        return _allowed(value["class"])(**fields)
    return value
