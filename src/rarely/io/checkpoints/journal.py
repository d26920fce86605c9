"""The answers of a costly backend, kept until the run or the pilot that asked for them is saved.

A method is a deterministic function of its seed and of these answers. So a run resumes by starting
again and being told the same things, and no method needs code to save its own variables.
"""

import math
import os
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rarely.io.checkpoints import records, schema
from rarely.io.checkpoints.strays import numbered
from rarely.io.results.layout import check_fields
from rarely.models.executables.folders import Workspace
from rarely.parallel.executors import Done

PAGES = "#-#.bin"
COSTLY = 1e-3  # seconds a call, from which every answer is written
SHARE = 0.015  # of a cheaper model's time, that writing may take
_FULL_PAGE = 2**28  # bytes, after which a cheaper model's answers are not written

Scope = tuple[int, int]  # the phase and the number of an engine


class StaleJournal(Exception):
    """A replay took another course, and needs folders that were removed."""


@dataclass
class Page:
    """One engine's file."""

    path: Path
    size: int = 0
    places: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))  # of earlier answers
    folders: set[str] = field(default_factory=set)


class Journal:
    def __init__(self, folder: Path, workspace: Workspace | None) -> None:
        self._folder, self.workspace, self._lock = folder, workspace, threading.Lock()
        self._credit, self._sync_at, self._closed = 0.0, 0.0, False
        self.pages: dict[Scope, Page] = {}
        for (phase, number), path in numbered(folder, PAGES).items():
            self.pages[phase, number] = _scanned(path)
        self.is_resumed = bool(self.pages)

    def recall(self, scope: Scope, request: str) -> list[Done]:
        """The pieces of an answer that an earlier call got, in order."""
        if scope not in self.pages or request not in (page := self.pages[scope]).places:
            return []
        pieces = []
        for place in page.places[request]:
            # What this release or this script cannot read is worked out again.
            with suppress(Exception), open(page.path, "rb") as file:
                file.seek(place)
                record = next(records.records_in(file))
                span, seconds = range(*record.header["span"]), record.header["seconds"]
                if 0 <= span.start <= span.stop and 0 <= seconds < math.inf:
                    pieces.append(Done(span, record.value(self.workspace), seconds))
        return sorted(pieces, key=lambda piece: piece.span.start)

    def wants(self, scope: Scope, seconds: float, calls: int) -> bool:
        """Folders are removed as they die, so a `Program` cannot replay with gaps. Other models can."""
        self._credit += SHARE * seconds
        if self.workspace is not None or (seconds >= COSTLY * calls and seconds >= 5 * COSTLY):
            return True
        return self._credit > 0 and (scope not in self.pages or self.pages[scope].size < _FULL_PAGE)

    def write(self, scope: Scope, request: Callable[[], str], piece: Done) -> None:
        """Working out the digest of the `request` is part of the cost."""
        began = time.perf_counter()
        span = piece.span.start, piece.span.stop
        data, folders = records.encode(piece.answer, request=request(), span=span, seconds=piece.seconds)
        with self._lock:
            if self._closed:
                return
            if scope not in self.pages:
                self.pages[scope] = Page(self._folder / f"{scope[0]}-{scope[1]}.bin")
            if self.workspace is not None:
                self.workspace.recorded |= folders
            self.pages[scope].folders |= folders
            self._append(self.pages[scope], data)
        self._credit -= time.perf_counter() - began

    def forget(self, phase: int | None = None, under: float = float("inf")) -> None:
        """The pages of one phase, or of all."""
        with self._lock:
            for scope in [scope for scope in self.pages if phase in (None, scope[0]) and scope[1] < under]:
                self.pages.pop(scope).path.unlink(missing_ok=True)

    def close(self) -> None:
        with self._lock:
            self._closed = True

    def _append(self, page: Page, data: bytes) -> None:
        """A killed process loses nothing that it wrote. Only a machine that fails needs the slow sync."""
        try:
            with open(page.path, "ab") as file:
                if file.tell() != page.size:
                    file.truncate(page.size)
                file.write(data)
                file.flush()
                if (now := time.perf_counter()) > self._sync_at:
                    os.fsync(file.fileno())
                    self._sync_at = now + max(1.0, (time.perf_counter() - now) / SHARE)
        except OSError as error:
            raise unwritable(page.path, error) from None
        page.size += len(data)


def unwritable(path: Any, error: OSError) -> OSError:
    refusal = type(error)(f"cannot write {path}: {error.strerror or error}")
    refusal.errno = error.errno
    return refusal


def _scanned(path: Path) -> Page:
    page = Page(path)
    with suppress(ValueError), open(path, "rb") as file:
        for record in records.records_in(file):
            check_fields(record.header, schema.JOURNAL_HEADER)
            page.places[record.header["request"]].append(page.size)
            page.folders.update(record.header["folders"])
            page.size = file.tell()
    return page
