"""A folder from which a study resumes: its label, its finished runs, and the journal of work under way."""

import math
import os
import re
import secrets
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rarely.errors import warn_user
from rarely.events import Event, Passage, lower
from rarely.factory import PILOT, RUNS, EngineFactory
from rarely.io.atomic import check_writable, write_atomically
from rarely.io.checkpoints import identity, label, records, schema
from rarely.io.checkpoints.folder import Lock, is_stray, numbered, unwritable
from rarely.io.checkpoints.identity import digest, parts_of
from rarely.io.checkpoints.journal import FILES, Journal
from rarely.io.layout import check_fields
from rarely.io.results import methods
from rarely.methods.method import Method
from rarely.models.executables.folders import Workspace, remove
from rarely.models.jump import Jump
from rarely.models.lattice import rounds_in_sums
from rarely.problem import DynamicProblem
from rarely.results.pooling import Pool
from rarely.tuning.pilot import Pilot

_RUNS = "runs-#.bin"
_TEMPORARY = re.compile(r"\.(study\.json|runs-\d+\.bin)\.[0-9a-f]{8}\.tmp")
_STATE = re.compile(r"[0-9a-f]{16}")  # the name of a Program's folder
_OF_ANOTHER_STUDY = f"it is of another study than {label.NAME}"
_THRESHOLD = "threshold-"
_ROUNDING = 1e-9  # relative; another release or processor may work out a threshold this differently


@dataclass(frozen=True, eq=False)
class Tuning:
    """A pilot's choice, and what it cost."""

    method: Method
    pilot: Pilot  # as its trials left it
    calls: list[int]  # of each trial
    seconds: float
    abandoned: int  # the calls of earlier pilots and runs that were given up

    @cached_property
    def stored(self) -> dict[str, object]:
        text = methods.to_json(self.method)
        holds_a_function = not isinstance(methods.from_json(text), Method)
        return {
            "method": self.method if holds_a_function else text,
            "calls": self.calls,
            "pilot": schema.PILOT.stored(self.pilot),
            "seconds": self.seconds,
            "abandoned": self.abandoned,
        }


@dataclass
class SavedStudy:
    """What one file of runs holds."""

    tuning: Tuning | None = None  # None where the user gave the method
    pool: Pool | None = None
    batch_end: int = 0  # the number of runs once the batch under way has ended
    goal: tuple[float | None, ...] = ()  # the rtol, runs and max_calls for which that batch was sized


class Checkpoint:
    """An open, locked checkpoint of this event and method. With `has_folders`, its states are folders."""

    def __init__(
        self,
        folder: Path,
        event: Event,
        method: Method | None,
        seed: int | None,
        paths: int,
        has_folders: bool,
    ) -> None:
        self.folder, self._subject = folder, {"event": event, "method": method}
        self._began, self.earlier_seconds = time.perf_counter(), 0.0
        self._writing, self._closed = threading.Lock(), False
        self._named: dict[Path, set[str]] = {}  # the folders that each file of runs names
        label.read(folder)  # before a lock is put into what may be another's folder
        try:
            self._lock = Lock(folder)
        except OSError as error:
            raise unwritable(f"the checkpoint {folder}", error) from None
        with ExitStack() as undo:
            undo.callback(self._lock.release)
            self._open(event, method, seed, paths)
            (folder / "journal").mkdir(exist_ok=True)
            if has_folders:
                (folder / "folders").mkdir(exist_ok=True)
            self.workspace = Workspace(folder / "folders") if has_folders else None
            self.journal = Journal(folder / "journal", self.workspace)
            self._remove_leftovers()
            undo.pop_all()

    @property
    def seed(self) -> int:
        return self._label["seed"]

    @property
    def refusal(self) -> str | None:
        """Why the model must not be compiled, if a call has found out."""
        return self._label.get("refusal")

    def runs_file(self, attempt: int) -> Path:
        """That of the pilot's first choice, or of its second."""
        return self.folder / f"runs-{attempt}.bin"

    def load(self, attempt: int, factory: EngineFactory) -> SavedStudy | None:
        """The saved pilot is given this `factory`."""
        if not (path := self.runs_file(attempt)).is_file():
            return None
        stored = _contents(path, self.workspace)
        with _blaming(path):
            tuning = self._read_tuning(stored["tuning"], factory) if stored["tuning"] else None
        if "pool" not in stored:
            return SavedStudy(tuning)
        return SavedStudy(tuning, stored["pool"], stored["wave_end"], tuple(stored["goal"]))

    def save(self, attempt: int, study: SavedStudy) -> bool:
        """Returns False, and writes nothing, once the checkpoint is closed."""
        stored: dict[str, object] = {"tuning": {} if study.tuning is None else study.tuning.stored}
        if study.pool is not None:
            stored |= {"pool": study.pool, "wave_end": study.batch_end, "goal": study.goal}
        seconds = self.earlier_seconds + time.perf_counter() - self._began
        data, folders = records.encode(stored, seconds=seconds, study=self._study)
        with self._writing:
            if not self._closed:
                write_atomically(self.runs_file(attempt), data)
                self._named[self.runs_file(attempt)] = folders
            return not self._closed

    def damaged(self, attempt: int, cause: str = _OF_ANOTHER_STUDY) -> ValueError:
        return label.damaged(self.runs_file(attempt), cause)

    def bind_cycles(self, event: Passage, method: Method | None, rtol: float | None) -> None:
        """See that the saved runs are of this event, which `mean_time` derived from the user's for `rtol`.

        Another budget or another release gives other cycles, whose runs cannot be pooled with these.
        """
        design = {"before": event.before, "origin": event.origin, "method": method}
        derived, stored = identity.values_digest(**design, refusal=self.refusal), self._label.get("derived")
        if stored == derived:
            return
        if stored is None or stored not in identity.first_release_digests(**design):
            if self._named and self._label.get("rtol", rtol) != rtol:
                raise ValueError(
                    f"the checkpoint {self.folder} holds runs that do not fit this call: a mean time resumes "
                    "only with the rtol that it began with"
                )
            cause = (
                "This call measures a mean time by other cycles, as it may under another budget or release"
            )
            self._supersede(stored, cause)
            self.journal.forget(RUNS)
            self.journal.forget(PILOT)
        self._label |= {"derived": derived, "rtol": rtol}
        label.write(self.folder, self._label)
        for path in numbered(self._superseded(derived), _RUNS).values():  # of an earlier call like this one
            self._named[path.replace(self.folder / path.name)] = set()

    def discard_compiled_work(self, refusal: str) -> None:
        """The compiled model was not the user's. The `refusal` is stored, for all later calls."""
        self._supersede("compiled", "The compiled model was not the one that was written")
        self.journal.forget()
        self._label.pop("derived", None)
        self._label["refusal"] = refusal
        label.write(self.folder, self._label)

    def close(self) -> None:
        try:
            with self._writing:
                self._closed = True
            self.journal.close()
            self._remove_leftovers()
            self._forget_what_changed()
        finally:
            self._lock.release()

    @property
    def _study(self) -> str:
        """What ties a file of runs to its label."""
        return digest(self._label.get("study"), self.seed)

    def _open(self, event: Event, method: Method | None, seed: int | None, paths: int) -> None:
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
                raise label.damaged(path, _OF_ANOTHER_STUDY)
            self._named[path] = set(header["folders"])
            self.earlier_seconds = max(self.earlier_seconds, header["seconds"])
        if stored is not None and "identity" not in stored and _sums_fractions(event):
            self._supersede("fractions", "The release that began this study misjudged sums of fractions")
        if self._label != stored:
            label.write(self.folder, self._label)

    def _read_tuning(self, stored: dict[str, Any], factory: EngineFactory) -> Tuning:
        check_fields(stored, schema.TUNING, optional=schema.TUNING_EXTRAS)
        method = (
            methods.from_json(stored["method"]) if isinstance(stored["method"], str) else stored["method"]
        )
        if not isinstance(method, Method):
            raise ValueError(f"its method {method!r} cannot be rebuilt")
        pilot = Pilot(factory, **schema.PILOT.read(stored["pilot"]))
        seconds = stored.get("seconds", self.earlier_seconds)
        return Tuning(method, pilot, stored["calls"], seconds, stored.get("abandoned", 0))

    def _supersede(self, name: str | None, cause: str) -> None:
        """Move the saved runs out of use."""
        if self._named:
            (place := self._superseded(name)).mkdir(exist_ok=True)
            for path in reversed(self._named):
                path.replace(place / path.name)
            self._named.clear()
            warnings.warn(f"{cause}. The saved runs are not used, and were moved to {place}.", stacklevel=2)

    def _superseded(self, name: str | None) -> Path:
        return self.folder / f"superseded-{digest(name)[:12]}"

    def _remove_leftovers(self) -> None:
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


def threshold_folder(root: Path, number: int, sign: float, target: float) -> tuple[Path, float]:
    """The checkpoint for one step of a quantile's search, and the threshold, times `sign`, to study there.

    The first threshold is the user's, so the first checkpoint identifies the event. Later ones follow from
    the runs, and move when a raised budget adds to those. The work at the old one is then put aside.
    """
    is_free = not root.exists() or (root.is_dir() and all(is_stray(one.name) for one in root.iterdir()))
    if not is_free and not (root / f"{_THRESHOLD}0").is_dir():
        raise ValueError(f"{root} is not a checkpoint of this kind of study. {label.ADVICE}")
    try:
        root.mkdir(exist_ok=True)
    except OSError as error:
        raise unwritable(f"the checkpoint {root}", error) from None

    def digest_of(target: float) -> str:
        return parts_of(threshold=sign * target)["threshold"]

    folder, name = root / f"{_THRESHOLD}{number}", "event.above" if sign > 0 else "event.below"
    stored = label.read(folder) if number else None
    if stored is None or (known := stored["parts"].get(name)) in (None, digest_of(target)):
        return folder, target
    lock, runs = Lock(folder), folder / "runs-0.bin"
    try:
        pool = _contents(runs, None).get("pool") if runs.is_file() else None
    finally:
        lock.release()
    earlier = math.nan if pool is None else pool.target
    if math.isclose(earlier, target, rel_tol=_ROUNDING) and known == digest_of(earlier):
        return folder, earlier
    aside = folder.rename(root / f"superseded-{secrets.token_hex(6)}")
    warn_user(f"The search now goes to another threshold, so {folder} was moved to {aside}.", UserWarning)
    return folder, target


def _sums_fractions(event: Event) -> bool:
    """In the first release, 0.7 + 0.1 did not reach 0.8 in a `Jump` of tenths."""
    model = problem.model if isinstance(problem := lower(event), DynamicProblem) else None
    return isinstance(model, Jump) and rounds_in_sums(np.asarray(model.moves))


def _contents(path: Path, workspace: Workspace | None) -> dict[str, Any]:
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
