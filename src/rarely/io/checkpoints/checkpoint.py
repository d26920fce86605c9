"""A folder from which a study resumes: its label, its pooled runs, and the journal of work under way."""

import math
import os
import re
import secrets
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from rarely.estimators.stopping import DEFAULT_RTOL, Goal
from rarely.factory import PILOT, RUNS
from rarely.io.atomic import check_writable, write_atomically
from rarely.io.checkpoints import identity, label, records, schema
from rarely.io.checkpoints.identity import digest, parts_of
from rarely.io.checkpoints.journal import FILES, SHARE, Journal, unwritable
from rarely.io.checkpoints.lock import Lock
from rarely.io.checkpoints.memory import Memory, Tally
from rarely.io.checkpoints.starvation import should_tune_again
from rarely.io.checkpoints.strays import numbered
from rarely.io.layout import check_fields
from rarely.io.results import methods
from rarely.methods.method import Method
from rarely.models.executables.folders import Workspace, remove
from rarely.models.executables.program import Program
from rarely.results.pooling import Pool
from rarely.results.run import Run
from rarely.tuning.pilot import Pilot

_RUNS = "runs-#.bin"
_TEMPORARY = re.compile(r"\.(study\.json|runs-\d+\.bin)\.[0-9a-f]{8}\.tmp")
_STATE = re.compile(r"[0-9a-f]{16}")  # the name of a Program's folder


class Checkpoint(Memory):
    def __init__(self, path: Any, event: Any, method: Method | None, seed: int | None, paths: int) -> None:
        self.folder, self._subject = label.folder_named(path), {"event": event, "method": method}
        self._began, self.earlier_seconds = time.perf_counter(), 0.0
        self._writing, self._closed = threading.Lock(), False
        self._attempt, self._tuning = 0, dict[str, Any]()
        self._named: dict[Path, set[str]] = {}  # the folders that each file of runs names
        label.read(self.folder)  # before a lock is put into what may be another's folder
        try:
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

    @property
    def _study(self) -> str:
        """What ties a file of runs to its label."""
        return digest(self._label.get("study"), self.seed)

    def _open(self, event: Any, method: Method | None, seed: int | None, paths: int) -> None:
        self._parts = parts_of(**self._subject)
        given: dict[str, Any] = {"event": str(event), "method": method and repr(method), "seed": seed}
        given |= {"paths": paths, "python": label.PYTHON, "identity": identity.VERSION, "parts": self._parts}
        stored, saved = label.read(self.folder), numbered(self.folder, _RUNS).values()
        if stored is not None and (saved or numbered(self.folder / "journal", FILES)):
            self._label = label.checked(self.folder, stored, given, self._subject)
            check_writable(self.folder / label.NAME)
        else:
            self._label = given | {"seed": secrets.randbits(48) if seed is None else seed}
            self._label["study"] = digest(self._parts)
        for path in saved:
            header = _record(path).header
            if header.get("study", self._study) != self._study:
                raise label.damaged(path, f"it is of another study than {label.NAME}")
            self._named[path] = set(header["folders"])
            self.earlier_seconds = max(self.earlier_seconds, header["seconds"])
        if stored is not None and "identity" not in stored and getattr(event, "_slack", 0.0) > 0:
            self._shelve(
                self._shelf("fractions"), "The release that began this study misjudged sums of fractions"
            )
        self.refusal = self._label.get("refusal")
        if self._label != stored:
            label.write(self.folder, self._label)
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
        design = {"before": event.before, "origin": event.origin, "method": method}
        derived, stored = identity.values_digest(**design, refusal=self.refusal), self._label.get("derived")
        if stored == derived:
            return
        if stored is None or stored not in identity.first_designs(**design):
            self._change_design(stored)
        self._label |= {"derived": derived, "rtol": self.rtol}
        label.write(self.folder, self._label)
        for path in numbered(self._shelf(derived), _RUNS).values():
            self._named[path.replace(self.folder / path.name)] = set()

    def _change_design(self, stored: str | None) -> None:
        """Another budget or another release gives other cycles, whose runs cannot be pooled with these."""
        if self._named and self._label.get("rtol", self.rtol) != self.rtol:
            raise ValueError(
                f"the checkpoint {self.folder} holds runs that do not fit this call: a mean time resumes "
                "only with the rtol that it began with"
            )
        cause = "This call measures a mean time by other cycles, as it may under another budget or release"
        self._shelve(self._shelf(stored), cause)
        self.journal.forget(RUNS)
        self.journal.forget(PILOT)

    def discard_compiled_work(self, refusal: str) -> None:
        """The refusal is stored, so that no later call adds compiled runs to those that follow."""
        super().discard_compiled_work(refusal)
        self._shelve(self._shelf("compiled"), "The compiled model was not the one that was written")
        self.journal.forget()
        self._label.pop("derived", None)
        self._label["refusal"] = refusal
        label.write(self.folder, self._label)

    def _shelve(self, shelf: Path, cause: str) -> None:
        if self._named:
            shelf.mkdir(exist_ok=True)
            for path in reversed(self._named):
                path.replace(shelf / path.name)
            self._named.clear()
            warnings.warn(f"{cause}. The saved runs are not used, and were moved to {shelf}.", stacklevel=2)

    def _shelf(self, design: str | None) -> Path:
        return self.folder / f"superseded-{digest(design)[:12]}"

    def tuned(self, pilot: Pilot, choose: Callable[[Pilot], Method]) -> Method:
        """A pilot's choice is kept when the goal changes, unless a budget starved it."""
        self._attempt = pilot.attempt
        if (saved := self._load()) is None:
            method = self._tune(pilot, choose, abandoned=0)
            self._begin_runs()
        else:
            self._tuning = tuning = saved["tuning"]
            with _blaming(self._file(self._attempt)):
                then, method = _read_tuning(tuning, pilot)
            cost = sum(tuning["calls"]), tuning.get("seconds", self.earlier_seconds)
            if not self.is_given_up and should_tune_again(then, pilot, *cost, saved.get("pool")):
                method = self._tune_again(pilot, choose, method, saved)
            else:
                _recall(pilot, then, tuning)
        self.journal.forget(PILOT, under=len(self._tuning["calls"]))
        return method

    def _tune(self, pilot: Pilot, choose: Callable[[Pilot], Method], abandoned: int) -> Method:
        _charge(pilot, abandoned)
        began = time.perf_counter()
        text = methods.to_json(method := choose(pilot))
        self._tuning = {
            "method": text if isinstance(methods.from_json(text), Method) else method,  # it holds a function
            "calls": pilot.factory.pilot_calls,
            "pilot": schema.PILOT.stored(replace(pilot, notes=list(pilot.notes))),
            "seconds": time.perf_counter() - began,
            "abandoned": abandoned,
        }
        return method

    def _tune_again(
        self, pilot: Pilot, choose: Callable[[Pilot], Method], earlier: Method, saved: dict[str, Any]
    ) -> Method:
        """The saved runs stay until there is another method, and for good if it is the same one."""
        tuning = saved["tuning"]
        spent = sum(tuning["calls"]) - sum(pilot.factory.pilot_calls)
        spent += saved["pool"].calls if "pool" in saved else 0
        method = self._tune(pilot, choose, tuning.get("abandoned", 0) + spent)
        if method == earlier:
            _charge(pilot, -spent)
            self._tuning["abandoned"] -= spent
            self._save({name: saved[name] for name in schema.RUNS if name in saved})
        else:
            self._begin_runs()
        return method

    def _begin_runs(self) -> None:
        self.journal.forget(RUNS)
        self._save({})

    @contextmanager
    def tally(self, pool: Pool, goal: Goal) -> Iterator[Tally]:
        """Fills the pool with the saved runs, and saves it again as it grows and at the end."""
        saved, aim = self._load() or {}, [goal.rtol, goal.runs, goal.max_calls]
        tally = _SavedTally(pool, partial(self._save_runs, aim), eager=self.workspace is not None)
        if "pool" in saved:
            if (saved["pool"].target, saved["pool"].wanted_paths) != (pool.target, pool.wanted_paths):
                raise label.damaged(self._file(self._attempt), f"it is of another study than {label.NAME}")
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
        return self._file(self._attempt + 1).is_file()

    def _file(self, attempt: int) -> Path:
        return self.folder / f"runs-{attempt}.bin"

    def _load(self) -> dict[str, Any] | None:
        return runs_in(path, self.workspace) if (path := self._file(self._attempt)).is_file() else None

    def _save_runs(self, aim: list[Any], tally: Tally) -> None:
        if self._save({"pool": tally.pool, "wave_end": tally.wave_end, "goal": aim}):
            self.journal.forget(RUNS, under=len(tally.pool))

    def _save(self, runs: dict[str, Any]) -> bool:
        seconds = self.earlier_seconds + time.perf_counter() - self._began
        data, folders = records.encode({"tuning": self._tuning} | runs, seconds=seconds, study=self._study)
        with self._writing:
            if not self._closed:
                write_atomically(self._file(self._attempt), data)
                self._named[self._file(self._attempt)] = folders
            return not self._closed

    def _sweep(self) -> None:
        """Remove what a killed call left half made, and the folders that nothing names."""
        for name in filter(_TEMPORARY.fullmatch, os.listdir(self.folder)):
            (self.folder / name).unlink(missing_ok=True)
        if self.workspace is not None:
            named = set().union(
                *self._named.values(), *(file.folders for file in self.journal.files.values())
            )
            self.workspace.recorded |= named
            for name in set(filter(_STATE.fullmatch, os.listdir(self.workspace.root))) - named:
                remove(self.workspace.root / name)

    def _forget_what_changed(self) -> None:
        """What a model changes as it runs, such as a counter or a cache, is not one of its constants."""
        now = parts_of(**self._subject)
        changed = {name for name, part in self._parts.items() if now.get(name) != part}
        changed -= {"event", "method"}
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


def runs_in(path: Path, workspace: Workspace | None) -> dict[str, Any]:
    """What a file of runs holds."""
    record = _record(path)
    with _blaming(path):
        saved = record.value(workspace)
        check_fields(saved, {"tuning": dict} | (schema.RUNS if saved.keys() - {"tuning"} else {}))
        if "pool" in saved and not saved["pool"].first:
            raise ValueError("its pool has no first run")
    return saved


def _record(path: Path) -> records.Record:
    with open(path, "rb") as file:
        if (record := next(records.records_in(file), None)) is None:
            raise label.damaged(path, "its length, its checksum or its header is wrong")
    return record


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a pickle may raise anything
        raise label.damaged(path, f"{type(error).__name__}: {error}") from error


def _read_tuning(tuning: dict[str, Any], pilot: Pilot) -> tuple[Pilot, Method]:
    """The pilot as its trials left it, and their method."""
    check_fields(tuning, schema.TUNING, optional=schema.TUNING_EXTRAS)
    method = methods.from_json(tuning["method"]) if isinstance(tuning["method"], str) else tuning["method"]
    if not isinstance(method, Method):
        raise ValueError(f"its method {method!r} cannot be rebuilt")
    return replace(pilot, **schema.PILOT.read(tuning["pilot"])), method


def _recall(pilot: Pilot, then: Pilot, tuning: dict[str, Any]) -> None:
    _charge(pilot, tuning.get("abandoned", 0))
    pilot.factory.recall_pilot(tuning["calls"])
    pilot.notes[:], pilot.log_least = then.notes, then.log_least
    pilot.patience = then.patience * max((then.rtol or DEFAULT_RTOL) / (pilot.rtol or DEFAULT_RTOL), 1.0) ** 2


def _charge(pilot: Pilot, calls: int) -> None:
    """Work that was given up still counts among the study's calls."""
    pilot.factory.earlier_calls += calls
    pilot.factory.monitor.calls += calls
