"""Running an executable, with no shell in between."""

import os
import re
import shutil
import signal
import subprocess
import tempfile
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

Command = tuple[str | Path, ...]

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_TAIL = 2000  # bytes of output that are looked at


class CommandFailed(Exception):
    """Says what the executable did, in words that follow its name."""


def checked_folder(start: Any) -> Path:
    if not isinstance(start, str | os.PathLike):
        raise TypeError(f"start must be the name of a folder, not {start!r}")
    if not (folder := Path(start).expanduser().absolute()).is_dir():
        raise ValueError(
            f"start must be a folder, but {folder} is {'a file' if folder.exists() else 'missing'}"
        )
    return folder


def checked_command(command: Any, start: Path | None) -> Command:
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
    cause = "may not be executed" if os.path.exists(name) else "was not found"
    raise ValueError(f"the first word of command must be an executable, but {name!r} {cause}")


def placeholders(command: Command) -> set[str]:
    return {name for word in command if isinstance(word, str) for name in _PLACEHOLDER.findall(word)}


def filled(command: Command, values: Mapping[str, str]) -> list[str]:
    """Other braces, and words given as paths, stay as they are."""

    def value(match: re.Match[str]) -> str:
        return values.get(match[1], match[0])

    return [_PLACEHOLDER.sub(value, word) if isinstance(word, str) else str(word) for word in command]


def execute(words: list[str], folder: Path, timeout: float | None) -> tuple[str, str]:
    """The ends of its stdout and its stderr. Whatever cuts it short also ends all that it started."""
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        try:
            process = subprocess.Popen(
                words, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err, start_new_session=True
            )
        except OSError as error:
            raise CommandFailed(f"could not be started: {error.strerror}.") from error
        late = _wait(process, timeout)
        said = _tail(out), _tail(err)
    if late:
        raise CommandFailed(f"was ended after timeout={timeout:g} seconds.{last_words(*said)}")
    if process.returncode:
        raise CommandFailed(f"{ending(process.returncode)}.{last_words(*said)}")
    return said


def ending(code: int) -> str:
    if code < 0:
        return f"was killed by signal {-code} ({signal.strsignal(-code)})"
    return f"ended with exit code {code}"


def last_words(out: str, err: str) -> str:
    return f" The end of its {'stderr' if err else 'stdout'}:\n{err or out}" if err or out else ""


def _wait(process: subprocess.Popen[bytes], timeout: float | None) -> bool:
    """Whether the time ran out. `Popen.wait` would poll, which slows a quick program."""
    late = threading.Event()

    def end() -> None:
        late.set()
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    timer = threading.Timer(timeout or 0, end)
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


def _tail(file: IO[bytes]) -> str:
    file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL))
    return file.read().decode(errors="replace").strip()
