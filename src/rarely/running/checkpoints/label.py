"""A checkpoint's `study.json`, which says what study it holds, and refuses any other."""

import json
import os
import platform
import warnings
from pathlib import Path
from typing import Any

from rarely.results.storage.atomic import write_atomically
from rarely.running.checkpoints.identity import CODE
from rarely.running.checkpoints.journal import unwritable

NAME = "study.json"
FORMAT, VERSION = "rarely checkpoint", 1
PYTHON = f"{platform.python_implementation()} {platform.python_version()}"
_ADVICE = "It is left as it was: give another checkpoint=, or remove this one to start afresh."

Label = dict[str, Any]


def folder_named(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f"checkpoint must be the name of a folder, not {path!r}")
    return Path(path).expanduser().absolute()


def nested(path: Any, prefix: str, number: int) -> Path:
    """A place for one of a series of checkpoints, in a folder that holds nothing else."""
    if (folder := folder_named(path)).exists() and (
        not folder.is_dir() or any(not entry.name.startswith(prefix) for entry in folder.iterdir())
    ):
        raise ValueError(f"{folder} is not a checkpoint of this kind of study. {_ADVICE}")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise unwritable(f"the checkpoint {folder}", error) from None
    return folder / f"{prefix}{number}"


def read(folder: Path) -> Label | None:
    """None for a place where a checkpoint can be begun."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, and not a checkpoint, which is a folder. {_ADVICE}")
    if not (folder / NAME).exists():
        others = (path.name for path in folder.iterdir()) if folder.exists() else ()
        if any(name != "lock" and not name.startswith(f".{NAME}.") for name in others):
            raise ValueError(f"{folder} is not a checkpoint: it holds other files, and no {NAME}. {_ADVICE}")
        return None
    try:
        label = json.loads((folder / NAME).read_bytes())
        if label["format"] != FORMAT:
            raise ValueError(f"its format is {label['format']!r}")
        if label["version"] <= VERSION:
            kinds = {
                "event": str,
                "parts": dict,
                "python": str,
                "seed": int,
                "paths": int,
                "method": str | None,
            }
            if wrong := [key for key, kind in kinds.items() if not isinstance(label[key], kind)]:  # type: ignore[arg-type]
                raise ValueError(f"its {wrong[0]} is {label[wrong[0]]!r}")
            return label
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(folder / NAME, f"{type(error).__name__}: {error}") from None
    raise ValueError(
        f"the checkpoint {folder} has format version {label['version']}, and this release reads up to "
        f"{VERSION}: upgrade rarely to resume it"
    )


def write(folder: Path, label: Label) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION} | label, indent=1)
    write_atomically(folder / NAME, f"{text}\n".encode())


def check_same(folder: Path, stored: Label, given: Label) -> None:
    def refusal(difference: str) -> ValueError:
        return ValueError(f"the checkpoint {folder} {difference}. {_ADVICE}")

    for option in ("seed", "paths"):
        if given[option] not in (None, stored[option]):
            raise refusal(f"was made with {option}={stored[option]}, and not {option}={given[option]}")
    changed = {name: part for name, part in given["parts"].items() if stored["parts"].get(name, part) != part}
    for name, part in changed.items():
        if part.startswith(CODE) and stored["python"] != given["python"]:
            continue
        if name.startswith("method"):
            was, now = (label["method"] or "the one that a pilot chooses" for label in (stored, given))
            raise refusal(f"is of another method, {was}, and not {now}: `{name}` differs")
        raise refusal(f"is of another event, {stored['event']}: `{name}` differs")
    if changed:
        warnings.warn(
            f"The checkpoint {folder} was made by {stored['python']}, so the values that the model reads "
            "could be compared, but not its code.",
            stacklevel=2,
        )


def damaged(path: Path, cause: str) -> ValueError:
    return ValueError(f"{path} is cut short, damaged or not of a checkpoint ({cause}). {_ADVICE}")
