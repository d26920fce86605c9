"""Why a script did not start. The system's own message often names another cause."""

import codecs
import errno
import os
import shutil
from pathlib import Path

_SHELLS = {"sh", "bash", "dash", "ksh", "zsh", "csh", "tcsh"}
_HEAD = 4096  # bytes


def why_not_started(words: list[str], folder: Path, error: OSError) -> str:
    """A sentence that follows "could not be started:"."""
    if fault := fault_in_script(words, folder):
        return fault
    head = _head(_executable(words[0], folder))
    if error.errno == errno.ENOENT and head.startswith(b"#!"):
        interpreter = os.fsdecode((head[2:].split() or [b""])[0])
        return f"its first line names the interpreter {interpreter!r}, which was not found."
    if error.errno == errno.ENOENT and head:
        return "it exists, but its loader does not. Build it for this system."
    if error.errno == errno.ENOEXEC:
        return "it was built for another system, or is a script with no first line such as #!/bin/sh."
    if error.errno == errno.EACCES and not os.path.isabs(words[0]):
        return f"{error.strerror}. If {folder.parent} is mounted noexec, set TMPDIR to another place."
    return f"{error.strerror}."


def fault_in_script(words: list[str], folder: Path) -> str:
    """What an editor did to the script that the command runs, itself or through a shell; or nothing."""
    if os.name == "nt":
        return ""
    # The file that is run directly, then those that a shell is given, by name or in its -c line.
    scripts = [(words[0], _head(_executable(words[0], folder)).partition(b"\n")[0])]
    if os.path.basename(words[0]) in _SHELLS:
        names = [word for word in words[1:] if not word.startswith("-")][:1]
        names += [first for name in names for first in name.split()[:1]]
        scripts += [(name, _head(folder / name)) for name in names]
    for name, head in scripts:
        if head.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return f"{name} begins with a byte-order mark (BOM). Save it as UTF-8 without one."
        if b"\0" not in head and (b"\r\n" in head or head.endswith(b"\r")):
            return f"{name} has Windows line endings (CRLF). Save it with LF, as dos2unix does."
    return ""


def _executable(name: str, folder: Path) -> Path:
    return folder / name if os.path.dirname(name) else Path(shutil.which(name) or name)


def _head(path: Path) -> bytes:
    if not os.path.isfile(path):
        return b""
    try:
        with open(path, "rb") as file:
            return file.read(_HEAD)
    except OSError:
        return b""
