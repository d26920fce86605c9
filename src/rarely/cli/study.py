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
    """What the file defines. The estimators check it."""

    name: str
    module: ModuleType

    @property
    def method(self) -> Any:
        return getattr(self.module, "method", None)

    @property
    def event(self) -> Any:
        others = [key for key, value in vars(self.module).items() if isinstance(value, Event)]
        example = (
            others[0] if others else "make(...)" if hasattr(self.module, "make") else "rarely.Hitting(...)"
        )
        return self.defined("event", f"add  event = {example}  at its top level")

    @property
    def make(self) -> Any:
        return self.defined("make", "add a function  make(...)  of the parameters, which returns the event")

    def defined(self, key: str, advice: str) -> Any:
        if not hasattr(self.module, key):
            raise ValueError(f"{self.name} does not define `{key}`: {advice}")
        return getattr(self.module, key)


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
        yield Study(name, module)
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
