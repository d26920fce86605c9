"""Writing a file so that, whatever happens, it is either whole or as it was before."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

FilePath = str | os.PathLike[str]


def write_atomically(path: FilePath, data: bytes | memoryview) -> None:
    """Write a temporary file beside `path`, force it to the disk, and then give it that name."""
    with _temporary(path) as (temporary, target):
        with open(temporary, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    with suppress(OSError):  # not every system can sync a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def check_writable(path: FilePath) -> None:
    """Raise now what `write_atomically` would raise later, as far as that can be known."""
    with _temporary(path) as (temporary, _), open(temporary, "xb") as file:
        file.write(b"\0")


@contextmanager
def _temporary(path: FilePath) -> Iterator[tuple[Path, Path]]:
    """A free name in the target's folder, and the target. Errors name the file that the user named."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    temporary = target.parent / f".{target.name[:40]}.{secrets.token_hex(4)}.tmp"
    try:
        _check_target(target)
        yield temporary, target
    except OSError as error:
        refusal = type(error)(f"cannot write {os.fspath(path)}: {error.strerror or error}")
        refusal.errno = error.errno
        raise refusal from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _check_target(target: Path) -> None:
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, f"there is no folder {target.parent}")
    if target.is_dir():
        raise OSError(errno.EISDIR, "it is a folder")
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "it is not an ordinary file")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, "it is read-only")
