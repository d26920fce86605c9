"""The answers of a costly backend, kept until the run or the pilot that asked for them is saved.

A method is a deterministic function of its seed and of these answers. So a run resumes by starting
again and reading the same answers (record and replay), and no method needs code to save its own variables.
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
from typing import Any, NamedTuple

from rarely.io.checkpoints import records, schema
from rarely.io.checkpoints.folder import numbered, unwritable
from rarely.io.layout import check_fields
from rarely.models.executables.folders import Workspace

FILES = "#-#.bin"
COSTLY = 1e-3  # seconds a call, from which every answer is written
SHARE = 0.015  # of a cheaper model's time, that writing may take
_FULL_FILE = 2**28  # bytes, after which a cheaper model's answers are not written

EngineId = tuple[int, int]  # the phase and the number of an engine


class Piece(NamedTuple):
    """A part of the answer to a request."""

    span: range  # which of the blocks, rows or runs it is for
    answer: Any
    seconds: float  # that it took to compute


class StaleJournal(Exception):
    """A replay diverged from the journal, and needs folders that were removed."""


@dataclass
class _File:
    """One engine's file."""

    path: Path
    size: int = 0
    places: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))  # of earlier answers
    folders: set[str] = field(default_factory=set)


class Journal:
    def __init__(self, folder: Path, workspace: Workspace | None) -> None:
        self._folder, self.workspace, self._lock = folder, workspace, threading.Lock()
        self._credit, self._sync_at, self._closed = 0.0, 0.0, False
        self.files: dict[EngineId, _File] = {}
        for (phase, number), path in numbered(folder, FILES).items():
            self.files[phase, number] = _scanned(path)
        self.is_resumed = bool(self.files)

    def read(self, engine: EngineId, key: str) -> list[Piece]:
        """The pieces of an answer that an earlier call got, in order."""
        if engine not in self.files or key not in (log := self.files[engine]).places:
            return []
        pieces = []
        for place in log.places[key]:
            # What this release or this script cannot read is worked out again.
            with suppress(Exception), open(log.path, "rb") as file:
                file.seek(place)
                record = next(records.records_in(file))
                span, seconds = range(*record.header["span"]), record.header["seconds"]
                if 0 <= span.start <= span.stop and 0 <= seconds < math.inf:
                    pieces.append(Piece(span, record.value(self.workspace), seconds))
        return sorted(pieces, key=lambda piece: piece.span.start)

    def wants(self, engine: EngineId, seconds: float, calls: int) -> bool:
        """Folders are removed as they die, so a `Program` cannot replay with gaps. Other models can."""
        self._credit += SHARE * seconds
        if self.workspace is not None or (seconds >= COSTLY * calls and seconds >= 5 * COSTLY):
            return True
        return self._credit > 0 and (engine not in self.files or self.files[engine].size < _FULL_FILE)

    def write(self, engine: EngineId, key: Callable[[], str], piece: Piece) -> None:
        """Working out the digest of the `key` is part of the cost."""
        began = time.perf_counter()
        span = piece.span.start, piece.span.stop
        data, folders = records.encode(piece.answer, request=key(), span=span, seconds=piece.seconds)
        with self._lock:
            if self._closed:
                return
            if engine not in self.files:
                self.files[engine] = _File(self._folder / f"{engine[0]}-{engine[1]}.bin")
            if self.workspace is not None:
                self.workspace.recorded |= folders
            self.files[engine].folders |= folders
            self._append(self.files[engine], data)
        self._credit -= time.perf_counter() - began

    def forget(self, phase: int | None = None, under: float = float("inf")) -> None:
        """The files of one phase, or of all."""
        with self._lock:
            for engine in [
                engine for engine in self.files if phase in (None, engine[0]) and engine[1] < under
            ]:
                self.files.pop(engine).path.unlink(missing_ok=True)

    def close(self) -> None:
        with self._lock:
            self._closed = True

    def _append(self, log: _File, data: bytes) -> None:
        """A killed process loses nothing that it wrote. Only a machine that fails needs the slow sync."""
        try:
            with open(log.path, "ab") as file:
                if file.tell() != log.size:
                    file.truncate(log.size)
                file.write(data)
                file.flush()
                if (now := time.perf_counter()) > self._sync_at:
                    os.fsync(file.fileno())
                    self._sync_at = now + max(1.0, (time.perf_counter() - now) / SHARE)
        except OSError as error:
            raise unwritable(log.path, error) from None
        log.size += len(data)


def _scanned(path: Path) -> _File:
    log = _File(path)
    with suppress(ValueError), open(path, "rb") as file:
        for record in records.records_in(file):
            check_fields(record.header, schema.JOURNAL_HEADER)
            log.places[record.header["request"]].append(log.size)
            log.folders.update(record.header["folders"])
            log.size = file.tell()
    return log
