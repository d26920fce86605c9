"""Folders as states. A `Folder` is a path that removes what it names when nothing refers to it any more."""

import _thread
import os
import secrets
import shutil
import signal
import stat
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    _LocalPath = Path
else:
    _LocalPath = type(Path())  # before Python 3.12, Path itself cannot be subclassed

_TICK = 2 * 10**9  # nanoseconds; the coarsest clock that a file system has


class Folder(_LocalPath):
    """Never written to once its step has ended, so clones share it."""

    _remover: weakref.finalize | None = None
    _left_alone: Sequence[str] = ()  # the files that its step did not write

    def __deepcopy__(self, memo: Any) -> "Folder":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Path, (str(self),)

    def __repr__(self) -> str:
        return repr(Path(str(self)))

    def _owned(self, release: Callable[[str], None]) -> "Folder":
        self._remover = weakref.finalize(self, _in_process, os.getpid(), release, str(self))
        return self

    def _disown(self) -> None:
        if self._remover is not None:
            self._remover.detach()


class Workspace:
    """The folder that holds the states of one study. It goes when the last of them does."""

    def __init__(self, root: Path | None = None) -> None:
        """A `root` that is given is a checkpoint's, and stays."""
        self.root = root or Path(tempfile.mkdtemp(prefix="rarely-"))
        self.recorded: set[str] = set()  # named in a checkpoint: once let go, they wait for `empty_trash`
        self._trash: list[str] = []
        self._held: weakref.WeakValueDictionary[str, Folder] = weakref.WeakValueDictionary()
        self._lock = threading.Lock()
        if root is None:
            weakref.finalize(self, _in_process, os.getpid(), remove, str(self.root))

    def hold(self, name: str) -> Folder:
        """The one handle on a folder, however often and from wherever it arrives."""
        with self._lock:
            if (folder := self._held.get(name)) is None:
                self._held[name] = folder = Folder(self.root, name)._owned(self._release)
            return folder

    def empty_trash(self) -> None:
        with self._lock:
            while self._trash:
                if (name := self._trash.pop()) not in self._held:
                    self.recorded.discard(name)
                    remove(self.root / name)

    def _release(self, path: str) -> None:
        if (name := os.path.basename(path)) in self.recorded:
            self._trash.append(name)
        else:
            remove(path)


def new_folder(root: Path, workspace: Workspace | None) -> Folder:
    """A worker has no `workspace`: it owns the folder until it hands it over."""
    name = secrets.token_hex(8)
    os.mkdir(root / name)
    return Folder(root, name)._owned(remove) if workspace is None else workspace.hold(name)


def copy_files(source: str | Path, target: str | Path) -> None:
    """Links are followed, so that clones share nothing. Copies are backdated, so that a write shows."""
    with os.scandir(source) as entries:
        for entry in entries:
            copy = os.path.join(target, entry.name)
            if entry.is_dir():
                os.mkdir(copy)
                copy_files(entry.path, copy)
            else:
                shutil.copyfile(entry.path, copy)
                known = entry.stat()
                os.chmod(copy, stat.S_IMODE(known.st_mode) | stat.S_IWUSR)
                os.utime(copy, ns=(known.st_mtime_ns - _TICK,) * 2)


def files_in(folder: str | Path, links: bool = False) -> Iterator[tuple[str, os.stat_result]]:
    for parent, _, names in os.walk(folder, followlinks=links):
        for name in names:
            yield (path := os.path.join(parent, name)), os.lstat(path)


def mark_unread(path: str, known: os.stat_result) -> None:
    follows = os.utime not in os.supports_follow_symlinks  # Windows cannot set the times of a link
    os.utime(path, ns=(known.st_mtime_ns - _TICK, known.st_mtime_ns), follow_symlinks=follows)


def was_read(path: str) -> bool:
    """Since `mark_unread`. Never true on a file system that records no reads."""
    try:
        known = os.lstat(path)
    except FileNotFoundError:
        return True
    return known.st_atime_ns != known.st_mtime_ns - _TICK


def kept(folder: Path) -> Path:
    """A copy that nothing removes, for whoever must find out what went wrong."""
    evidence = Path(tempfile.mkdtemp(prefix="rarely-failed-", dir=folder.parent.parent))
    shutil.copytree(folder, evidence, symlinks=True, dirs_exist_ok=True)
    return evidence


def remove(path: str | Path) -> None:
    shutil.rmtree(path, ignore_errors=True)


def _in_process(owner: int, release: Callable[[str], None], path: str) -> None:
    if os.getpid() != owner:  # a forked child has copies of all handles
        return
    try:
        release(path)
    except (KeyboardInterrupt, SystemExit) as stop:
        # Python drops what a finalizer raises, so the signal is sent again once this one has returned.
        release(path)
        number = signal.SIGINT if isinstance(stop, KeyboardInterrupt) else signal.SIGTERM
        threading.Timer(0.01, _thread.interrupt_main, (number,)).start()
