"""One user of a checkpoint at a time. The system lets go of the lock however its holder ends."""

import errno
import os
import threading
import warnings
from pathlib import Path

# A POSIX lock does not keep out its own process. Unlike flock, it is not inherited by a fork.
_held: set[str] = set()
_guard = threading.Lock()


class Lock:
    def __init__(self, folder: Path) -> None:
        import fcntl  # only POSIX has it, and only a checkpoint needs it

        self._name = os.path.realpath(folder)
        with _guard:
            if self._name in _held:
                raise ValueError(f"the checkpoint {folder} is in use by another call in this process")
            self._file = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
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
