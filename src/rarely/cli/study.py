"""Running a study file as Python would run a script, but under another name than `__main__`."""

import codecs
import linecache
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle

from rarely.events import Event

_NAME = "__study__"


class Study(NamedTuple):
    """What the file defines under these names. `estimate` checks them."""

    event: Any
    method: Any


@contextmanager
def opened_study(name: str) -> Iterator[Study]:
    path, source = Path(name).resolve(), _source(name)
    # Tracebacks and Numba's messages quote lines from here, whatever the file's encoding.
    linecache.cache[str(path)] = len(source), None, source.splitlines(keepends=True), str(path)
    module = sys.modules[_NAME] = ModuleType(_NAME)
    module.__file__ = str(path)
    cloudpickle.register_pickle_by_value(module)  # no worker could import it
    before = sys.argv, sys.path[:]
    sys.argv, sys.path[:0] = [name], [str(path.parent)]
    try:
        try:
            exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
        except SystemExit as stop:
            raise ValueError(
                f"{name} ended itself with exit({stop.code!r}) while it was being read"
            ) from None
        yield Study(_event(module, name), getattr(module, "method", None))
    finally:
        sys.argv, sys.path[:] = before


def _source(name: str) -> str:
    try:
        data = Path(name).read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {name}: {error.strerror}") from None
    try:
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # as PowerShell writes
            source = data.decode("utf-16").replace("\r\n", "\n")
        else:
            source = decode_source(data)
    except (SyntaxError, UnicodeError) as error:
        if b"\0" not in data:
            raise ValueError(
                f"cannot read {name} ({error}): save it as UTF-8, or declare its encoding in its first "
                "line, as in  # coding: cp1252"
            ) from None
        source = "\0"
    if "\0" in source:
        raise ValueError(f"{name} is not Python source in UTF-8; for a saved result, use rarely show")
    return source


def _event(module: ModuleType, name: str) -> Any:
    if not hasattr(module, "event"):
        others = [key for key, value in vars(module).items() if isinstance(value, Event)]
        example = others[0] if others else "rarely.Hitting(...)"
        raise ValueError(f"{name} does not define `event`: add  event = {example}  at its top level")
    return module.event
