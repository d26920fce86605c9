"""Telling an installed library from a user's own code, by where installers really put things."""

import csv
import site
import sys
import sysconfig
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType


def is_library(module: ModuleType | None) -> bool:
    """Is this module a part of Python, or of an installed package?

    A script, a notebook, a module made at run time and an editable install are the user's own, whatever they
    or their folders are called.
    """
    name = getattr(module, "__name__", "__main__")
    if module is None or name == "__main__":
        return False
    known = getattr(module, "__dict__", {})  # a lazy module would import something to answer getattr
    if isinstance(file := known.get("__file__"), str):
        return _is_installed(file, name.partition(".")[0])
    if getattr(known.get("__spec__"), "origin", None) in ("built-in", "frozen"):
        return True
    if folders := list(known.get("__path__") or ()):  # a namespace package
        return all(_is_installed(folder, name.partition(".")[0]) for folder in folders)
    # An extension may make submodules that have no file.
    parent = sys.modules.get(name.rpartition(".")[0])
    return parent is not module and is_library(parent)


@cache
def _is_installed(file: str, package: str) -> bool:
    path = Path(file).absolute()
    for place in (path, path.resolve()):  # some installers fill their folders with links
        if not _install_folders().isdisjoint(place.parents):
            return True
    # A cluster's environment modules and `pip install --target` put packages anywhere, but leave a record.
    tops = (top for top in (path, *path.parents) if top.name.partition(".")[0] == package)
    return any(top.name in _recorded_in(top.parent) for top in tops)


@cache
def _install_folders() -> frozenset[Path]:
    names = [sysconfig.get_path(kind) for kind in ("stdlib", "platstdlib", "purelib", "platlib")]
    names += [*site.getsitepackages(), site.getusersitepackages(), str(Path(sys.base_exec_prefix, "DLLs"))]
    # On Windows, `site` also lists the prefix itself, where a project may well lie.
    folders = {Path(name) for name in names if name} - {Path(sys.prefix), Path(sys.base_prefix)}
    return frozenset(folders | {folder.resolve() for folder in folders})


@cache
def _recorded_in(folder: Path) -> frozenset[str]:
    """The files and folders that an installer says it has put directly into this one."""
    names: set[str] = set()
    with suppress(OSError, csv.Error):
        for record in folder.glob("*.dist-info/RECORD"):
            rows = csv.reader(record.read_text(encoding="utf-8", errors="replace").splitlines())
            names.update(row[0].partition("/")[0] for row in rows if row)
    return frozenset(names)
