"""Where a study keeps its tuned method and its runs, and which of those a later call resumes from."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from rarely.estimators.stopping import DEFAULT_RTOL, Goal
from rarely.factory import PILOT, RUNS, EngineFactory
from rarely.io.checkpoints.checkpoint import Checkpoint, SavedStudy, Tuning
from rarely.io.checkpoints.journal import SHARE
from rarely.methods.method import Method
from rarely.methods.surrogate_sampling import SurrogateSampling
from rarely.results.pooling import Batch, Pool
from rarely.results.run import Run
from rarely.tuning.pilot import Pilot

Tuner = Callable[[Pilot], Method]

_BINDING_SHARE = 0.005  # a pilot that took less of a budget was not held back by it
_RAISED = 2.0  # under this factor on a budget, a second pilot would be held back as much as the first
_NEARLY_DONE = 2.0  # times the calls so far; with no more to go, starting again cannot gain much
_LEAST_EFFECTIVE_SIZE = 20.0  # from which the calls to go can be told


class Store:
    """That of a study with no checkpoint, which begins from nothing and saves nothing."""

    @property
    def is_superseded(self) -> bool:
        """Did an earlier call go on from the present method to another?"""
        return False

    def tuned(self, pilot: Pilot, choose: Tuner) -> Method:
        return choose(pilot)

    def resume(self, empty: Pool, goal: Goal, factory: EngineFactory) -> tuple[Pool, int]:
        """The pool to go on with, and its number of runs once the batch under way has ended."""
        return empty, 0

    def add(self, pool: Pool, run: Run, batch: Batch) -> None:
        pool.add(run, batch)

    def flush(self) -> None:
        """Save the runs that are not saved yet."""


class CheckpointStore(Store):
    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint, self._journal = checkpoint, checkpoint.journal
        self._attempt = 0
        self._study = SavedStudy()
        self._is_unsaved, self._due = False, 0.0

    @property
    def is_superseded(self) -> bool:
        return self._checkpoint.runs_file(self._attempt + 1).is_file()

    def tuned(self, pilot: Pilot, choose: Tuner) -> Method:
        """A pilot's choice is kept when the goal changes, unless a budget held that pilot back."""
        self._attempt = pilot.attempt
        saved = self._checkpoint.load(self._attempt, pilot.factory)
        if saved is None:
            self._begin_runs(tuning := _tune(pilot, choose, abandoned=0))
        elif saved.tuning is None:
            raise self._checkpoint.damaged(self._attempt, "it has no method")
        elif not self.is_superseded and _should_tune_again(saved.tuning, pilot, saved.pool):
            tuning = self._tune_again(pilot, choose, saved.tuning, saved)
        else:
            self._study, tuning = saved, saved.tuning
            _restore(pilot, tuning)
        self._journal.forget(PILOT, under=len(tuning.calls))
        return tuning.method

    def _tune_again(self, pilot: Pilot, choose: Tuner, earlier: Tuning, saved: SavedStudy) -> Tuning:
        """The saved runs stay until there is another method, and for good if it is the same one."""
        spent = sum(earlier.calls) - sum(pilot.factory.pilot_calls)
        spent += 0 if saved.pool is None else saved.pool.calls
        pilot.earlier = earlier.method
        tuning = _tune(pilot, choose, earlier.abandoned + spent)
        if tuning.method == earlier.method:
            _charge(pilot, -spent)
            self._study = replace(saved, tuning=replace(tuning, abandoned=earlier.abandoned))
            self._checkpoint.save(self._attempt, self._study)
        else:
            self._begin_runs(tuning)
        return tuning

    def _begin_runs(self, tuning: Tuning) -> None:
        self._journal.forget(RUNS)
        self._study = SavedStudy(tuning)
        self._checkpoint.save(self._attempt, self._study)

    def resume(self, empty: Pool, goal: Goal, factory: EngineFactory) -> tuple[Pool, int]:
        if self._study.tuning is None:  # the method was given, so nothing has been loaded yet
            self._study = self._checkpoint.load(self._attempt, factory) or SavedStudy()
        study, limits = self._study, (goal.rtol, goal.runs, goal.max_calls)
        if study.pool is None:
            study.pool = empty
        elif (study.pool.target, study.pool.wanted_paths) != (empty.target, empty.wanted_paths):
            raise self._checkpoint.damaged(self._attempt)
        elif len(study.pool) > (goal.runs or math.inf) and not self.is_superseded:
            raise ValueError(
                f"the checkpoint {self._checkpoint.folder} already holds {len(study.pool):,} runs, "
                f"which is more than runs={goal.runs:,}"
            )
        if study.goal != limits:
            study.goal, study.batch_end = limits, 0
        self._due = 0.0
        return study.pool, study.batch_end

    def add(self, pool: Pool, run: Run, batch: Batch) -> None:
        """Saving takes a fixed share of the time. A `Program` is saved at once, to free its folders."""
        self._is_unsaved = False  # a pool that Ctrl-C left half changed is never saved
        pool.add(run, batch)
        self._study.batch_end, self._is_unsaved = batch.end, True
        if self._checkpoint.workspace is not None or time.perf_counter() > self._due:
            self.flush()

    def flush(self) -> None:
        if self._is_unsaved and self._study.pool is not None:
            self._is_unsaved, began = False, time.perf_counter()
            if self._checkpoint.save(self._attempt, self._study):
                self._journal.forget(RUNS, under=len(self._study.pool))
            self._due = began + (time.perf_counter() - began) / SHARE


def _tune(pilot: Pilot, choose: Tuner, abandoned: int) -> Tuning:
    _charge(pilot, abandoned)
    began = time.perf_counter()
    method = choose(pilot)
    seconds = time.perf_counter() - began
    snapshot = replace(pilot, notes=list(pilot.notes), account=list(pilot.account))
    return Tuning(method, snapshot, pilot.factory.pilot_calls, seconds, abandoned)


def _restore(pilot: Pilot, tuning: Tuning) -> None:
    """Leave the pilot as if it had just made the trials of this tuning."""
    then = tuning.pilot
    _charge(pilot, tuning.abandoned)
    pilot.factory.recall_pilot(tuning.calls)
    pilot.notes[:], pilot.account[:], pilot.log_least = then.notes, then.account, then.log_least
    pilot.patience = then.patience * max((then.rtol or DEFAULT_RTOL) / (pilot.rtol or DEFAULT_RTOL), 1.0) ** 2


def _charge(pilot: Pilot, calls: int) -> None:
    """Work that was given up still counts among the study's calls."""
    pilot.factory.earlier_calls += calls
    pilot.factory.monitor.calls += calls


def _should_tune_again(tuning: Tuning, now: Pilot, pool: Pool | None) -> bool:
    """Was the saved method chosen under a budget that has since been raised, with much work still to do?"""
    then, calls = tuning.pilot, sum(tuning.calls)
    spent = calls + (0 if pool is None else pool.calls)
    by_calls = _was_held_back(calls, then.max_calls, now.max_calls)
    by_seconds = _was_held_back(tuning.seconds, then.max_seconds, now.max_seconds)
    has_calls = (now.max_calls or math.inf) >= _RAISED * spent
    has_seconds = (now.max_seconds or math.inf) >= (then.max_seconds or _RAISED * tuning.seconds)
    if not ((by_calls or by_seconds) and has_calls and has_seconds):
        return False
    if pool is None or then.notes:
        return True
    precision, goal = pool.precision(), _goal(now)
    if goal.is_met(pool, precision) or (then.rtol is not None and _goal(then).is_met(pool, precision)):
        return False
    if isinstance(tuning.method, SurrogateSampling):  # its calls are too dear to drop while they are sound
        return precision.effective_size < _LEAST_EFFECTIVE_SIZE
    to_go = (goal.runs_needed(pool, precision) / len(pool) - 1) * pool.calls
    return precision.effective_size < _LEAST_EFFECTIVE_SIZE or to_go > _NEARLY_DONE * spent


def _was_held_back(used: float, budget: float | None, present: float | None) -> bool:
    if budget is None:
        return False
    return used >= _BINDING_SHARE * budget and (present or math.inf) >= _RAISED * budget


def _goal(pilot: Pilot) -> Goal:
    return Goal(pilot.rtol, pilot.runs, pilot.max_calls, pilot.max_seconds)
