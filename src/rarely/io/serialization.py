"""Users' models and states as bytes, for workers and for checkpoints."""

import io
import pickle
import secrets
import sys
import threading
from collections.abc import Iterable, Sequence
from dataclasses import is_dataclass
from importlib import import_module
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from rarely.backends.references import reachable
from rarely.io.layout import public
from rarely.libraries import is_library
from rarely.models.executables.folders import Folder, Workspace

_REGISTRY = threading.Lock()  # cloudpickle keeps one list of modules for the whole process


class Parcel:
    """What a worker gets once. Later messages name its classes and functions by their place in `known`."""

    def __init__(self, contents: Any, roots: Iterable[Any]) -> None:
        """The modules of `roots` travel whole if they can: a worker may lack them, or hold other values."""
        self.token, self.sent = secrets.token_hex(16), 0
        try:
            self._fill(contents, _own_modules(roots))
        except Exception:
            try:
                self._fill(contents, set())
            except Exception as error:
                raise TypeError(
                    f"the model cannot be sent to workers: {error}. Open such things inside its functions, "
                    "or keep them in a module that the workers can import."
                ) from error

    def _fill(self, contents: Any, modules: set[ModuleType]) -> None:
        known: dict[int, Any] = {}

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, value: Any) -> Any:
                if isinstance(value, type | FunctionType):
                    known[id(value)] = value
                return super().reducer_override(value)

        with _REGISTRY, io.BytesIO() as file:
            registered = cloudpickle.list_registry_pickle_by_value()
            added = [module for module in modules if module.__name__ not in registered]
            try:
                for module in added:
                    cloudpickle.register_pickle_by_value(module)
                (pickler := Pickler(file)).dump(contents)
                self.known = list(known.values())
                pickler.dump(self.known)
            finally:
                for module in added:
                    cloudpickle.unregister_pickle_by_value(module)
            self.data = file.getvalue()


def opened(data: bytes) -> tuple[Any, list[Any]]:
    """The contents of a parcel, and what it has made known."""
    unpickler = pickle.Unpickler(io.BytesIO(data))
    return unpickler.load(), unpickler.load()


def pack(value: Any, known: Sequence[Any] = (), by_name: bool = False) -> tuple[bytes, list[Folder]]:
    """The bytes, and the folders that they name. `by_name` refuses a class that cannot be imported."""
    pickler = (_ByName if by_name else _ByValue)(file := io.BytesIO(), protocol=5)
    pickler.places, pickler.folders = {id(one): place for place, one in enumerate(known)}, []
    pickler.dump(value)
    return file.getvalue(), pickler.folders


def unpack(data: bytes, known: Sequence[Any] = (), workspace: Workspace | None = None) -> Any:
    """Folders become the `workspace`'s. Without one, they are only borrowed."""
    unpickler = _Unpickler(io.BytesIO(data))
    unpickler.known, unpickler.workspace = known, workspace
    return unpickler.load()


class _Naming:
    places: dict[int, int]
    folders: list[Folder]

    def persistent_id(self, part: Any) -> Any:
        if type(part) is Folder:
            self.folders.append(part)
            return str(part)
        return self.places.get(id(part))


class _ByName(_Naming, pickle.Pickler):
    pass


class _ByValue(_Naming, cloudpickle.Pickler):
    pass


class _Unpickler(pickle.Unpickler):
    known: Sequence[Any]
    workspace: Workspace | None

    def find_class(self, module: str, name: str) -> Any:
        """A checkpoint may have been written before what it names of ours was moved."""
        if module.startswith("rarely."):
            if (found := public(name)) is not None:
                return found
            if module.startswith(("rarely.gallery.", "rarely.theory.")):
                package = import_module(".".join(module.split(".")[:2]))
                module = package.__name__ if name in package.__all__ else module
        return super().find_class(module, name)

    def persistent_load(self, name: Any) -> Any:
        if isinstance(name, int):
            return self.known[name]
        return Folder(name) if self.workspace is None else self.workspace.hold(Path(name).name)


def users_values(description: Any) -> list[Any]:
    """The fields of an event or a method, and those of the model or the sampler in it."""
    fields = list(vars(description).values())
    inner = (field for field in fields if is_dataclass(field) and _home(field).startswith("rarely."))
    return [*fields, *(value for part in inner for value in vars(part).values())]


def _own_modules(roots: Iterable[Any]) -> set[ModuleType]:
    values = [value for root in roots for value in (root, *(found for _, found in reachable(root)))]
    values += [getattr(value, "func", None) for value in values if type(value).__name__ == "partial"]
    names = {value.__name__ if isinstance(value, ModuleType) else _home(value) for value in values}
    modules = (sys.modules.get(name) for name in names if name.partition(".")[0] != "rarely")
    return {module for module in modules if module is not None and not is_library(module)}


def _home(value: Any) -> str:
    return str(getattr(value, "__module__", None) or type(value).__module__)
