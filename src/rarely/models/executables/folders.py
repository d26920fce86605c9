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

Stamp = tuple[int, int]  # when a file was last written, in nanoseconds, and its size

_TICK = 2 * 10**9  # nanoseconds; the coarsest clock that a file system has


class Folder(_LocalPath):
    """Never written to once its step has ended, so clones share it."""

    _remover: weakref.finalize | None = None
    _unwritten: Sequence[str] = ()  # the files that its step did not write

    def __deepcopy__(self, memo: object) -> "Folder":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Path, (str(self),)

    def __repr__(self) -> str:
        return repr(Path(str(self)))

    def _owned(self, release: Callable[[str], None]) -> "Folder":
        self._remover = weakref.finalize(self, _in_process, os.getpid(), release, str(self))
        return self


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


def disown(folder: Folder) -> None:
    """Another process has taken the folder over, so this handle no longer removes it."""
    if folder._remover is not None:
        folder._remover.detach()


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


def stamps(folder: Path) -> dict[str, Stamp]:
    """A file's stamp changes when it is written."""
    return {path: (known.st_mtime_ns, known.st_size) for path, known in files_in(folder)}


def track_reads(folder: Folder, before: dict[str, Stamp], after: dict[str, Stamp]) -> None:
    """Prepare for `check_fresh`, given the stamps before and after a step."""
    follows = os.utime not in os.supports_follow_symlinks  # Windows cannot set the times of a link
    for path, (written, _) in after.items():
        os.utime(path, ns=(written - _TICK, written), follow_symlinks=follows)
    folder._unwritten = [path for path, stamp in after.items() if before.get(path) == stamp]


def check_fresh(folder: Folder) -> None:
    """Refuse a score that read only files which the step did not write. Later readers are not checked."""
    old, folder._unwritten = [path for path in folder._unwritten if _was_read(path)], ()
    if old and len(old) == sum(_was_read(path) for path, _ in files_in(folder)):
        raise ValueError(
            f"it read only {os.path.relpath(old[0], folder)}, which the last step did not write, though it "
            "ended with exit code 0. A program must write its output at every step."
        )


def _was_read(path: str) -> bool:
    """Since `track_reads`. Never true on a file system that records no reads."""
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
