"""The checkpoints of a quantile's search: a folder that holds one for each threshold."""

import math
import secrets
import warnings
from pathlib import Path
from typing import Any

from rarely.io.checkpoints import label
from rarely.io.checkpoints.checkpoint import runs_in
from rarely.io.checkpoints.identity import parts_of
from rarely.io.checkpoints.journal import unwritable
from rarely.io.checkpoints.lock import Lock
from rarely.io.checkpoints.strays import is_stray

_PREFIX = "threshold-"
_ROUNDING = 1e-9  # relative; another release or processor may work out a threshold this differently


def place_for(path: Any, number: int, sign: float, target: float) -> tuple[Path, float]:
    """The checkpoint for one step of the search, and the threshold, times `sign`, to study there.

    The first threshold is the user's, so the first checkpoint vouches for the event. Later ones follow from
    the runs, and move when a raised budget adds to those. The work at the old one is then put aside.
    """
    folder = _series(path) / f"{_PREFIX}{number}"
    name = "event.above" if sign > 0 else "event.below"
    stored = label.read(folder) if number else None
    if stored is None or (known := stored["parts"].get(name)) in (None, _digest(sign * target)):
        return folder, target
    lock = Lock(folder)
    try:
        pool = runs_in(folder / "runs-0.bin", None).get("pool") if (folder / "runs-0.bin").is_file() else None
    finally:
        lock.release()
    earlier = math.nan if pool is None else pool.target
    if math.isclose(earlier, target, rel_tol=_ROUNDING) and known == _digest(sign * earlier):
        return folder, earlier
    aside = folder.rename(folder.with_name(f"superseded-{secrets.token_hex(6)}"))
    warnings.warn(
        f"The search now goes to another threshold, so {folder} was moved to {aside}.", stacklevel=4
    )
    return folder, target


def _digest(threshold: float) -> str:
    return parts_of(threshold=threshold)["threshold"]


def _series(path: Any) -> Path:
    folder = label.folder_named(path)
    is_free = not folder.exists() or (folder.is_dir() and all(is_stray(one.name) for one in folder.iterdir()))
    if not is_free and not (folder / f"{_PREFIX}0").is_dir():
        raise ValueError(f"{folder} is not a checkpoint of this kind of study. {label.ADVICE}")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise unwritable(f"the checkpoint {folder}", error) from None
    return folder
