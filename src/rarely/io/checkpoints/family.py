"""The checkpoint of a call that makes many studies: a seed, and an ordinary checkpoint for each study."""

import json
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rarely.io.atomic import write_atomically
from rarely.io.checkpoints import label
from rarely.io.checkpoints.folder import Lock, is_stray, unwritable

_NAME = "parameters.json"
_FORMAT, _VERSION = "rarely checkpoints by parameter", 1


@contextmanager
def opened_family(folder: Path, seed: int | None) -> Iterator[int]:
    """Locks the folder, and gives its seed. Each study in it refuses any event but its own."""
    _stored_seed(folder)  # before a lock is put into what may be another's folder
    try:
        lock = Lock(folder)
    except OSError as error:
        raise unwritable(f"the checkpoint {folder}", error) from None
    try:
        if (stored := _stored_seed(folder)) is None:
            stored = secrets.randbits(48) if seed is None else seed
            text = json.dumps({"format": _FORMAT, "version": _VERSION, "seed": stored}, indent=1)
            write_atomically(folder / _NAME, f"{text}\n".encode())
        if seed not in (None, stored):
            raise ValueError(
                f"the checkpoint {folder} was made with seed={stored}, and not seed={seed}. {label.ADVICE}"
            )
        yield stored
    finally:
        lock.release()


def _stored_seed(folder: Path) -> int | None:
    if not (path := folder / _NAME).is_file():
        others = (one.name for one in folder.iterdir()) if folder.is_dir() else ()
        if folder.is_file() or any(name != "lock" and not is_stray(name) for name in others):
            raise ValueError(f"{folder} is not a checkpoint of this kind of study. {label.ADVICE}")
        return None
    try:
        stored = json.loads(path.read_bytes())
        if (stored["format"], stored["version"]) != (_FORMAT, _VERSION):
            raise ValueError(f"its format is {stored['format']!r}, version {stored['version']!r}")
        if type(stored["seed"]) is not int or stored["seed"] < 0:
            raise ValueError("it has no seed")
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise label.damaged(path, f"{type(error).__name__}: {error}") from None
    return stored["seed"]
