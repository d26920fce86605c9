"""A checkpoint's folder as the file system has it: its lock, and which of the files in it are ours.

What file managers, editors and synchronisers leave there is neither read nor removed.
"""

import errno
import os
import re
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path

_LITTER = re.compile(
    r"\.DS_Store|\._.*|\.directory|\.nfs[0-9a-f]+|\.fuse_hidden[0-9a-f]+|\..*\.sw[a-p]|\.ipynb_checkpoints"
    r"|Thumbs\.db|ehthumbs\.db|desktop\.ini|Icon\r|__MACOSX|@eaDir|lost\+found|.*:Zone\.Identifier",
    re.IGNORECASE | re.DOTALL,
)
# Such as `study (1).json`, `runs-0 2.bin`, `study.json~` and `lock (conflicted copy)`.
_COPY = re.compile(
    r"(study|runs-\d+|lock|journal|folders|threshold-\d+)( .*|\.sync-conflict-.*|(\.json|\.bin)(~|\.bak))",
    re.DOTALL,
)
# A POSIX lock does not keep out its own process.
_held: set[str] = set()
_guard = threading.Lock()


class Lock:
    """One user of a folder at a time. The system lets go of the lock however its holder ends.

    It makes the folder, if there is none. The `filelock` package would take an flock, which forked workers
    inherit: an orphan would keep a study locked.
    """

    def __init__(self, folder: Path) -> None:
        take = _system_lock(folder)
        folder.mkdir(exist_ok=True)
        self._name = os.path.realpath(folder)
        with _guard:
            if self._name in _held:
                raise ValueError(f"the checkpoint {folder} is in use by another call in this process")
            self._file = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
            try:
                take(self._file)
            except OSError as error:
                if error.errno in (errno.EACCES, errno.EAGAIN):
                    os.close(self._file)
                    raise ValueError(
                        f"the checkpoint {folder} is in use by another process: wait for that, or end it"
                    ) from None
                notice = f"{folder} cannot be locked ({error.strerror}): see that no other process uses it."
                warnings.warn(notice, stacklevel=2)
            _held.add(self._name)

    def release(self) -> None:
        with _guard:
            os.close(self._file)
            _held.discard(self._name)


def _system_lock(folder: Path) -> Callable[[int], None]:
    """What locks an open file, or fails at once."""
    with suppress(ImportError):
        posix = import_module("fcntl")
        return lambda file: posix.lockf(file, posix.LOCK_EX | posix.LOCK_NB)
    with suppress(ImportError):
        windows = import_module("msvcrt")
        return lambda file: windows.locking(file, windows.LK_NBLCK, 1)
    raise ValueError(
        f"the checkpoint {folder} needs the file locks of POSIX or Windows, and this Python has neither "
        "fcntl nor msvcrt: leave out checkpoint="
    )


def is_litter(name: str) -> bool:
    """Is this the name of something that no program reads?"""
    return _LITTER.fullmatch(name) is not None


def is_stray(name: str) -> bool:
    """May a folder hold this, and still be taken for an empty one?"""
    return name.startswith(".") or is_litter(name) or _COPY.fullmatch(name) is not None


def numbered(folder: Path, pattern: str) -> dict[tuple[int, ...], Path]:
    """The files with just such a name as we give, by the numbers that stand for each # in it."""
    form = re.compile(re.escape(pattern).replace(r"\#", "(0|[1-9][0-9]*)"))
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    matches = ((form.fullmatch(path.name), path) for path in paths if path.is_file())
    return {tuple(map(int, match.groups())): path for match, path in matches if match}


def unwritable(what: Path | str, error: OSError) -> OSError:
    refusal = type(error)(f"cannot write {what}: {error.strerror or error}")
    refusal.errno = error.errno
    return refusal
