"""How an object's attributes are named in a file. The names in files never change; attributes may."""

import dataclasses
from collections.abc import Collection, Mapping
from importlib import import_module
from types import UnionType
from typing import Any, Generic, TypeVar, get_args, get_origin

_Kind = TypeVar("_Kind")


class Layout(Generic[_Kind]):
    """Each keyword is an attribute. Its value is the name under which that is stored, and its stored type.

    A file may lack the `optional` names, whose attributes then keep their defaults.
    """

    def __init__(
        self, kind: type[_Kind], optional: Collection[str] = (), /, **fields: tuple[str, object]
    ) -> None:
        self.kind = kind
        self.attributes = {name: attribute for attribute, (name, _) in fields.items()}
        self._types = dict(fields.values())
        self._required = {name: kind for name, kind in self._types.items() if name not in optional}

    def stored(self, value: _Kind) -> dict[str, Any]:
        return {name: getattr(value, attribute) for name, attribute in self.attributes.items()}

    def read(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """The values by attribute, once they are known to be all there and of the right types."""
        check_fields(stored, self._required, optional=self._types)
        return {attribute: stored[name] for name, attribute in self.attributes.items() if name in stored}

    def built(self, stored: Mapping[str, Any]) -> _Kind:
        return self.kind(**self.read(stored))


def check_fields(
    stored: Mapping[str, object], types: Mapping[str, object], optional: Mapping[str, object] | None = None
) -> None:
    present = {name: kind for name, kind in (optional or {}).items() if name in stored}
    for name, kind in {**types, **present}.items():
        if name not in stored:
            raise ValueError(f"it has no {name}")
        if not _is_of(stored[name], kind):
            raise ValueError(f"its {name} is {stored[name]!r:.60}")


def _is_of(value: object, kind: Any) -> bool:
    origin, parts = get_origin(kind), get_args(kind)
    if origin is UnionType:
        return any(_is_of(value, part) for part in parts)
    if origin is list:
        return isinstance(value, list) and all(_is_of(member, parts[0]) for member in value)
    if origin is tuple:  # JSON gives a list
        return isinstance(value, list) and len(value) == len(parts) and all(map(_is_of, value, parts))
    if origin is dict:
        return isinstance(value, dict) and all(_is_of(member, parts[1]) for member in value.values())
    return isinstance(value, int | float if kind is float else kind)


def public(name: str) -> Any:
    """What users know by this name, wherever it lives; None if there is no such thing."""
    package = import_module("rarely")
    return getattr(package, name) if name in package.__all__ else None


def later_arguments(value: Any, first: tuple[str, ...]) -> dict[str, Any]:
    """Those that a public class has gained since it had the `first`, where they were given."""
    fields = (field for field in dataclasses.fields(value) if field.init and field.name not in first)
    pairs = ((field, getattr(value, field.name)) for field in fields if not field.name.startswith("_"))
    return {
        field.name: given
        for field, given in pairs
        if type(given) is not type(field.default) or given != field.default
    }
