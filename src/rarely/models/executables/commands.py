"""Running an executable, with no shell in between, and saying why one did not start."""

import codecs
import errno
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO

from rarely.models.executables.output import decoded

Command = tuple[str | Path, ...]

MOST_OUTPUT = 2**26  # bytes at the end of stdout, in which a text is looked for
_USUAL_OUTPUT = 2**16  # bytes that are read otherwise
_QUOTED = 2000  # characters of output in a message
_BUSY_TIMEOUT = 5.0  # seconds
_SHELLS = {"sh", "bash", "dash", "ksh", "zsh", "csh", "tcsh"}
_HEAD = 4096  # bytes of a script that are searched for faults
# An escape such as {{2}}, or a placeholder such as {2}, but not the shell's ${2}.
_BRACES = r"\{\{(?P<escaped>NAME)\}\}|(?<!\$)\{(?P<name>NAME)\}"


class CommandFailed(Exception):
    """Says what the executable did, in words that follow its name."""


def checked_folder(start: object) -> Path:
    if not isinstance(start, str | os.PathLike):
        raise TypeError(f"start must be the name of a folder, not {start!r}")
    if not (folder := Path(start).expanduser().absolute()).is_dir():
        raise ValueError(
            f"start must be a folder, but {folder} is {'a file' if folder.exists() else 'missing'}"
        )
    return folder


def checked_command(command: object, start: Path | None) -> Command:
    if not isinstance(command, list | tuple) or not command:
        raise TypeError(
            f'command must be a list such as ["./simulate", "--fast"], never a shell line, not {command!r}'
        )
    for word in command:
        if isinstance(word, bool) or not isinstance(word, str | os.PathLike | int | float):
            raise TypeError(f"each word of command must be a string, a path or a number, not {word!r}")
    words = [Path(word) if isinstance(word, os.PathLike) else str(word) for word in command]
    return (_located(os.fspath(words[0]), start), *words[1:])


def _located(name: str, start: Path | None) -> str | Path:
    """Steps run in other folders, so a relative name is settled now, unless it is among start's files."""
    if start is not None and not os.path.isabs(name) and shutil.which(start / name):
        return os.path.join(os.curdir, os.path.normpath(name))
    if found := shutil.which(name) or shutil.which(os.path.abspath(os.path.expanduser(name))):
        return Path(found).absolute() if os.path.dirname(name) or not shutil.which(name) else name
    raise ValueError(
        f"the first word of command must be an executable, but {name!r} {_unusable(name, start)}"
    )


def _unusable(name: str, start: Path | None) -> str:
    places: list[str | Path] = [
        *([start] if start else []),
        Path(),
        *([] if os.path.dirname(name) else os.get_exec_path()),
    ]
    for path in (Path(place, os.path.expanduser(name)) for place in places):
        if os.path.isfile(path):
            return (
                f"may not be executed: it has no execute permission. "
                f"Run `chmod +x {shlex.quote(str(path))}`, or put its interpreter first in the command"
            )
        if os.path.isdir(path):
            return "is a folder"
    return "was not found"


def _braces(names: Iterable[str]) -> re.Pattern[str]:
    """Around any word, or around one of these names, which may be any text."""
    others = (re.escape(name) for name in names if not name.isalnum())
    return re.compile(_BRACES.replace("NAME", "|".join([r"\w+", *others])))


def placeholders(command: Command, names: Iterable[str] = ()) -> set[str]:
    braces = _braces(names)
    matches = (match for word in command if isinstance(word, str) for match in braces.finditer(word))
    return {match["name"] for match in matches if match["name"]}


def filled(command: Command, values: Mapping[str, str], *, unescapes_all: bool = False) -> list[str]:
    """`{name}` becomes its value, and `{{name}}` becomes `{name}`. Other braces and paths stay."""

    def value(match: re.Match[str]) -> str:
        if name := match["escaped"]:
            return f"{{{name}}}" if unescapes_all or name in values or name.isdecimal() else match[0]
        return values.get(match["name"], match[0])

    braces = _braces(values)
    return [braces.sub(value, word) if isinstance(word, str) else str(word) for word in command]


def execute(words: list[str], folder: Path, timeout: float | None, *, whole: bool = False) -> tuple[str, str]:
    """The ends of its stdout and its stderr, or the `whole` stdout up to `MOST_OUTPUT`.

    Whatever cuts it short also ends all that it started.
    """
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        try:
            process = _launcher.start(words, folder, out, err)
        except OSError as error:
            raise CommandFailed(f"could not be started: {_why_not_started(words, folder, error)}") from error
        late = _wait(process, timeout)
        said = _tail(out, MOST_OUTPUT if whole else _USUAL_OUTPUT), _tail(err, _USUAL_OUTPUT)
    if late:
        raise CommandFailed(f"was ended after timeout={timeout:g} seconds.{quoted_output(*said)}")
    if process.returncode:
        raise CommandFailed(f"{ending(process.returncode)}.{quoted_output(*said)}")
    return said


def end_all_programs() -> None:
    """For a process that is about to end: those that its other threads wait for would outlive it."""
    _launcher.close()


def ending(code: int) -> str:
    if code < 0:
        return f"was killed by signal {-code} ({signal.strsignal(-code)})"
    return f"ended with exit code {code}"


def quoted_output(out: str, err: str) -> str:
    return (
        f" The end of its {'stderr' if err else 'stdout'}:\n{(err or out)[-_QUOTED:]}" if err or out else ""
    )


class _Launcher:
    """Starts the programs of this process, one at a time.

    Between fork and exec, a child holds every file that another thread is copying, and a file that is open
    for writing cannot be run ("Text file busy"). `Popen` returns after the exec, so whoever gets the lock
    knows that no earlier child holds the files that it has copied.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock, self._is_closed = threading.Lock(), False
        self._running: set[subprocess.Popen[bytes]] = set()

    def start(
        self, words: list[str], folder: Path, out: IO[bytes], err: IO[bytes]
    ) -> subprocess.Popen[bytes]:
        if os.name == "nt" and os.path.dirname(words[0]):  # Windows does not look for it from `cwd`
            words = [str(folder / words[0]), *words[1:]]
        deadline = time.monotonic() + _BUSY_TIMEOUT
        while True:
            try:
                with self._lock:
                    self._check_open()
                    process = subprocess.Popen(
                        words,
                        cwd=folder,
                        stdin=subprocess.DEVNULL,
                        stdout=out,
                        stderr=err,
                        start_new_session=True,
                    )
                    self._running.add(process)
                return process
            except OSError as error:  # other code in this process may fork too
                if error.errno != errno.ETXTBSY or time.monotonic() > deadline:
                    raise
            time.sleep(0.01)

    def forget(self, process: subprocess.Popen[bytes]) -> None:
        self._running.discard(process)
        self._check_open()

    def close(self) -> None:
        self._is_closed = True
        if self._lock.acquire(timeout=1):  # a start that is under way
            self._lock.release()
        for process in self._running.copy():
            _kill(process)

    def _check_open(self) -> None:
        if self._is_closed:
            raise SystemExit


_launcher = _Launcher()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_launcher.reset)


def _wait(process: subprocess.Popen[bytes], timeout: float | None) -> bool:
    """Whether the time ran out. `Popen.wait` would poll, which slows a quick program."""
    late = threading.Event()

    def end() -> None:
        late.set()
        _kill(process)

    timer = threading.Timer(min(timeout or 0, threading.TIMEOUT_MAX), end)
    try:
        if timeout is not None:
            timer.start()
        process.wait()
        return late.is_set()
    except BaseException:
        end()
        process.wait()
        raise
    finally:
        timer.cancel()
        _launcher.forget(process)


def _kill(process: subprocess.Popen[bytes]) -> None:
    """With all that it started: its process group, or on Windows its tree."""
    with suppress(OSError):  # it has ended by itself
        if hasattr(os, "killpg") and hasattr(signal, "SIGKILL"):
            os.killpg(process.pid, signal.SIGKILL)
        elif taskkill := shutil.which("taskkill"):
            subprocess.run([taskkill, "/F", "/T", "/PID", str(process.pid)], capture_output=True, check=False)
    with suppress(OSError):
        process.terminate()


def _tail(file: IO[bytes], size: int) -> str:
    file.seek(0)
    head = file.read(256)
    file.seek(max(0, file.seek(0, os.SEEK_END) - size) // 4 * 4)
    return decoded(file.read(), head)


def _why_not_started(words: list[str], folder: Path, error: OSError) -> str:
    """A sentence that follows "could not be started:". The system's own message often names another cause."""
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
