"""One user of a checkpoint at a time. The system lets go of the lock however its holder ends.

The `filelock` package takes an flock, which forked workers inherit: an orphan would keep a study locked.
"""

import errno
import os
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path

# A POSIX lock does not keep out its own process.
_held: set[str] = set()
_guard = threading.Lock()


class Lock:
    """It makes the folder, if there is none."""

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
