"""A folder from which a study resumes: its label, its pooled runs, and the journal of work under way."""

import copy
import math
import os
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from rarely.engines.supply import PILOT, RUNS
from rarely.methods.method import Method
from rarely.models.folders import Workspace, remove
from rarely.models.program import Program
from rarely.results.ledger import Run
from rarely.results.pool import Pool
from rarely.results.storage import methods
from rarely.results.storage.atomic import check_writable, write_atomically
from rarely.running.checkpoints import label, records
from rarely.running.checkpoints.identity import CODE, digest, parts_of
from rarely.running.checkpoints.journal import SHARE, Journal, unwritable
from rarely.running.checkpoints.lock import Lock
from rarely.running.goal import DEFAULT_RTOL, Goal
from rarely.running.tally import Memory, Tally
from rarely.tuning.pilot import Pilot


class Checkpoint(Memory):
    def __init__(self, path: Any, event: Any, method: Method | None, seed: int | None, paths: int) -> None:
        self.folder, self._subject = label.folder_named(path), {"event": event, "method": method}
        self._began, self.earlier_seconds = time.perf_counter(), 0.0
        self._writing, self._closed = threading.Lock(), False
        self._attempt, self._tuning = 0, dict[str, Any]()
        self._named: dict[Path, set[str]] = {}  # the folders that each file of runs names
        label.read(self.folder)  # before a lock is put into what may be another's folder
        try:
            self.folder.mkdir(exist_ok=True)
            self._lock = Lock(self.folder)
        except OSError as error:
            raise unwritable(f"the checkpoint {self.folder}", error) from None
        with ExitStack() as undo:
            undo.callback(self._lock.release)
            self._open(event, method, seed, paths)
            undo.pop_all()

    @property
    def seed(self) -> int:
        return self._label["seed"]

    def _open(self, event: Any, method: Method | None, seed: int | None, paths: int) -> None:
        self._parts = parts_of(**self._subject)
        given: dict[str, Any] = {"event": str(event), "method": method and repr(method), "seed": seed}
        given |= {"paths": paths, "python": label.PYTHON, "parts": self._parts}
        stored, saved = label.read(self.folder), sorted(self.folder.glob("runs-*.bin"))
        if stored is not None and (saved or any(self.folder.glob("journal/*.bin"))):
            label.check_same(self.folder, stored, given)
            check_writable(self.folder / label.NAME)
            self._label = stored
        else:
            self._label = given | {"seed": secrets.randbits(48) if seed is None else seed}
            label.write(self.folder, self._label)
        for path in saved:
            header = _record(path).header
            self._named[path] = set(header["folders"])
            self.earlier_seconds = max(self.earlier_seconds, header["seconds"])
        (self.folder / "journal").mkdir(exist_ok=True)
        self.workspace = None
        if isinstance(getattr(event, "model", None), Program):
            (self.folder / "folders").mkdir(exist_ok=True)
            self.workspace = Workspace(self.folder / "folders")
        self.journal = Journal(self.folder / "journal", self.workspace)
        self._sweep()

    def close(self) -> None:
        try:
            with self._writing:
                self._closed = True
            self.journal.close()
            self._sweep()
            self._forget_what_changed()
        finally:
            self._lock.release()

    def vouch_for(self, event: Any, method: Method | None) -> None:
        """`mean_time` studies an event of its own making, which depends on its goal."""
        if event is self._subject["event"] and method is self._subject["method"]:
            return
        parts = parts_of(before=event.before, origin=event.origin, method=method)
        derived = digest(*(part for part in parts.values() if not part.startswith(CODE)))
        if self._label.get("derived") != derived:
            if self._named:
                raise ValueError(
                    f"the checkpoint {self.folder} holds runs that do not fit this call: a mean time resumes "
                    "only with the rtol and max_calls that it began with"
                )
            self.journal.forget(RUNS)
            self.journal.forget(PILOT)
            self._label["derived"] = derived
            label.write(self.folder, self._label)

    def tuned(self, pilot: Pilot, choose: Callable[[Pilot], Method]) -> Method:
        """A pilot's choice depends on the goal, and is kept when that changes."""
        self._attempt = pilot.attempt
        if (saved := self._load()) is None:
            method = choose(pilot)
            self._tuning = _findings(pilot, method)
            self.journal.forget(RUNS)
            self._save({})
        else:
            self._tuning = saved["tuning"]
            if not isinstance(method := _recalled(pilot, self._tuning), Method):
                raise label.damaged(self._file(self._attempt), f"its method {method!r} cannot be rebuilt")
        self.journal.forget(PILOT, under=len(self._tuning["calls"]))
        return method

    @contextmanager
    def tally(self, pool: Pool, goal: Goal) -> Iterator[Tally]:
        """Fills the pool with the saved runs, and saves it again as it grows and at the end."""
        saved, aim = self._load() or {}, [goal.rtol, goal.runs, goal.max_calls]
        tally = _SavedTally(pool, partial(self._save_runs, aim), eager=self.workspace is not None)
        if "pool" in saved:
            if len(saved["pool"]) > (goal.runs or math.inf) and not self.is_given_up:
                raise ValueError(
                    f"the checkpoint {self.folder} already holds {len(saved['pool']):,} runs, "
                    f"which is more than runs={goal.runs:,}"
                )
            vars(pool).update(vars(saved["pool"]))
            tally.wave_end = saved["wave_end"] if saved["goal"] == aim else 0
        del saved
        try:
            yield tally
        finally:
            tally.flush()

    @property
    def is_given_up(self) -> bool:
        return self._file(self._attempt + 1).exists()

    def _file(self, attempt: int) -> Path:
        return self.folder / f"runs-{attempt}.bin"

    def _load(self) -> dict[str, Any] | None:
        if not (path := self._file(self._attempt)).exists():
            return None
        record = _record(path)
        try:
            return record.value(self.workspace)
        except Exception as error:
            raise label.damaged(path, f"{type(error).__name__}: {error}") from error

    def _save_runs(self, aim: list[Any], tally: Tally) -> None:
        if self._save({"pool": tally.pool, "wave_end": tally.wave_end, "goal": aim}):
            self.journal.forget(RUNS, under=len(tally.pool))

    def _save(self, runs: dict[str, Any]) -> bool:
        seconds = self.earlier_seconds + time.perf_counter() - self._began
        data, folders = records.encode({"tuning": self._tuning} | runs, seconds=seconds)
        with self._writing:
            if not self._closed:
                write_atomically(self._file(self._attempt), data)
                self._named[self._file(self._attempt)] = folders
            return not self._closed

    def _sweep(self) -> None:
        """Remove what a killed call left half made, and the folders that nothing names."""
        for temporary in self.folder.glob(".*.tmp"):
            temporary.unlink(missing_ok=True)
        if self.workspace is not None:
            named = set().union(
                *self._named.values(), *(page.folders for page in self.journal.pages.values())
            )
            self.workspace.recorded |= named
            for name in set(os.listdir(self.workspace.root)) - named:
                remove(self.workspace.root / name)

    def _forget_what_changed(self) -> None:
        """What a model changes as it runs, such as a counter or a cache, is not one of its constants."""
        now = parts_of(**self._subject)
        changed = {name for name, part in self._parts.items() if now.get(name) != part}
        if changed & self._label["parts"].keys():
            kept = {name: part for name, part in self._label["parts"].items() if name not in changed}
            with suppress(OSError):
                label.write(self.folder, self._label | {"parts": kept})


class _SavedTally(Tally):
    def __init__(self, pool: Pool, save: Callable[[Tally], None], eager: bool) -> None:
        super().__init__(pool)
        self._save, self._eager, self._unsaved, self._due = save, eager, False, 0.0

    def add(self, run: Run) -> None:
        self._unsaved = False  # a pool that Ctrl-C left half changed is never saved
        super().add(run)
        self._unsaved = True
        if self._eager or time.perf_counter() > self._due:
            self.flush()

    def flush(self) -> None:
        if self._unsaved:
            self._unsaved, began = False, time.perf_counter()
            self._save(self)
            self._due = began + (time.perf_counter() - began) / SHARE


def _record(path: Path) -> records.Record:
    with open(path, "rb") as file:
        if (record := next(records.records_in(file), None)) is None:
            raise label.damaged(path, "its length or its checksum is wrong")
    return record


def _findings(pilot: Pilot, method: Method) -> dict[str, Any]:
    """The method is JSON, unless it holds a function."""
    text = methods.to_json(method)
    return {
        "method": text if isinstance(methods.from_json(text), Method) else method,
        "calls": pilot.supply.pilot_calls,
        "pilot": {name: copy.copy(value) for name, value in vars(pilot).items() if name != "supply"},
    }


def _recalled(pilot: Pilot, findings: dict[str, Any]) -> Any:
    """Leave the pilot as its trials left it, and return their method."""
    pilot.supply.recall_pilot(findings["calls"])
    then = findings["pilot"]
    pilot.notes[:] = then["notes"]
    vars(pilot).update({name: then[name] for name in then.keys() - {"notes", *Goal.__annotations__}})
    pilot.patience *= max((then["rtol"] or DEFAULT_RTOL) / (pilot.rtol or DEFAULT_RTOL), 1.0) ** 2
    method = findings["method"]
    return methods.from_json(method) if isinstance(method, str) else method
