"""What to say of an error: one line, under the frames of the user's own code if it came from there."""

import sys
import sysconfig
import traceback
from pathlib import Path
from typing import Any

import rarely
from rarely.errors import ModelError

_FORESEEN = (ValueError, TypeError, OSError, ModelError, MemoryError)
_PACKAGE = Path(rarely.__file__).parent
_LIBRARIES = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]


def explained(error: Exception) -> str:
    frames = _users_frames(error)
    if isinstance(error, SyntaxError):
        lines = [*traceback.format_list(frames), *traceback.format_exception_only(error)]
        return "".join(lines[:-1]) + f"rarely: error: {lines[-1].strip()}"
    if not frames and not isinstance(error, _FORESEEN):  # our own fault: a report of it needs every frame
        return "".join(traceback.format_exception(error)).rstrip()
    named = (frames and not isinstance(error, ModelError)) or not str(error)
    message = f"rarely: error: {type(error).__name__ + ': ' if named else ''}{error}"
    if not frames:
        return message
    return "".join(
        ["Traceback (your code, most recent call last):\n", *traceback.format_list(frames), message]
    )


def show_warning(message: Any, category: Any, filename: str, lineno: int, *_: Any, **__: Any) -> None:
    place = f"{filename}:{lineno}: " if _is_users(filename) else ""
    print(f"rarely: warning: {place}{message}", file=sys.stderr)


def _users_frames(error: BaseException) -> list[traceback.FrameSummary]:
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if _is_users(frame.filename)]
    # A model's error is raised by the engine, from the user's own.
    return (
        frames + _users_frames(error.__cause__)
        if isinstance(error, ModelError) and error.__cause__
        else frames
    )


def _is_users(filename: str) -> bool:
    return not filename.startswith("<") and not any(
        map(Path(filename).is_relative_to, [_PACKAGE, *_LIBRARIES])
    )
