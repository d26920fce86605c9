"""One call of `mean_time`: a look at the model, then whole paths or cycles."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np

from rarely.answers import Estimate
from rarely.errors import ModelError, PathTooLong, WorkStopped
from rarely.estimators.first_passage.cycles import Cycles, free_steps, measure_cycles
from rarely.estimators.first_passage.direct import INSTANT, NeverEnds, WholePaths
from rarely.estimators.first_passage.neighbourhood import neighbourhood
from rarely.estimators.resources import Resources
from rarely.estimators.stopping import DEFAULT_RTOL, Goal
from rarely.estimators.study import Study
from rarely.events import Passage
from rarely.factory import PREPARATION, EngineFactory
from rarely.flags import Doubt
from rarely.methods.method import Method
from rarely.methods.monte_carlo import MonteCarlo
from rarely.methods.settling import Settled, Unsettled, changes_by, settle
from rarely.parallel.progress import supervised
from rarely.results.records import EstimateRecord, weighted_mean
from rarely.smc.engine import Engine
from rarely.smc.lookahead import Lookahead
from rarely.tuning.lookahead import lookahead_weights

_Answer = TypeVar("_Answer")
_LONG = 50.0  # memories; for a shorter mean time, whole paths cost less than cycles do
_FREE_CALLS = 5 * 10**7  # compiled, these take less time than compiling the neighbourhood would
_UNLIKE = "so later cycles may differ from those seen. Use MonteCarlo, or a Hitting event with within=."
_CYCLES_SHARE = 0.12  # of the variance that is allowed, and at most of a budget
_LONGEST_CYCLE, _LEAST_LIMIT = 1000, 20_000  # memories, and steps
# The numbers of this module's engines, clear of those that a method's preparation takes.
_SURVEY, _INERTIA, _FREE_STEPS, _CYCLES, _AGEING = range(1000, 1005)


@dataclass
class FirstPassageStudy:
    event: Passage
    method: Method | None
    goal: Goal
    resources: Resources
    progress: bool | None
    calls: int = 0
    _seconds: float = 0.0

    def estimate(self) -> Estimate:
        try:
            if isinstance(self.method, MonteCarlo) or (surveyed := self._survey()) is None:
                return self._by_whole_paths()
            return self._by_cycles(*surveyed)
        except NeverEnds as cause:
            return self._estimate(math.inf, math.inf, Doubt("never-ends", str(cause)))
        except WorkStopped:
            budget = f"max_seconds={self.goal.max_seconds}"
            if self._seconds < (self.goal.max_seconds or math.inf):
                budget, self.calls = f"max_calls={self.goal.max_calls:,}", self.goal.max_calls or 0
            return self._estimate(
                math.nan,
                math.inf,
                Doubt("budget", f"The budget {budget} ran out before anything was known. Raise it."),
            )

    @property
    def _rtol(self) -> float:
        return self.goal.rtol or DEFAULT_RTOL

    @property
    def _allowed_variance(self) -> float:
        return (math.log1p(self._rtol) / 2) ** 2

    def _survey(self) -> tuple[Engine, Settled] | None:
        """None if the time is not long. With its fixed seed, a model's neighbourhood is compiled once."""
        engine = self._engine(self.event, _SURVEY, seed=0)
        try:
            settled = self._watched(engine, lambda: settle(engine))
        except Unsettled as unsettled:
            if unsettled.receding:
                raise ModelError(
                    f"the mean time is probably infinite, as {unsettled.seen}, away from the threshold"
                ) from None
            settled = None
        if settled is not None and (self.method is not None or not self._is_short(engine, settled)):
            return engine, settled
        if self.method is not None:
            raise ValueError(
                f"{type(self.method).__name__} would be ignored: paths reach the threshold before they "
                "settle, so there is nothing to split. Leave out the method, or use MonteCarlo"
            )
        return None

    def _is_short(self, engine: Engine, settled: Settled) -> bool:
        free = _FREE_CALLS * self._allowed_variance if engine.backend.mode == "compiled" else 0.0
        free = min(free, engine.allowance * self._allowed_variance / 4)
        return settled.hit_rate * max(_LONG * settled.memory, free / settled.call_rate) > 1

    def _by_whole_paths(self) -> Estimate:
        goal = replace(self.goal, rtol=self.goal.rtol and self._rtol / (1 + self._rtol))
        method = self.method or MonteCarlo(max(round(0.25 / self._rtol**2), 64))
        try:
            study = self._study(self.event, WholePaths(method.particles), goal)
        except PathTooLong as error:
            raise ModelError(
                f"{error.seen}. The mean time is too long for whole paths, or infinite, as when a path can "
                "be absorbed elsewhere or wander off. If it is neither, raise max_steps="
            ) from None
        precision, self.method = study.pool.precision(), method
        value = math.exp(precision.log_value) if len(study.pool) else math.nan
        notes = [*study.notes, *study.backend.notes]
        if len(study.pool) and precision.effective_size < min(20, len(study.pool) * method.particles / 4):
            notes.append(
                Doubt(
                    "few-paths",
                    "A few long paths carry the mean time, so it may be far too low. Use more paths.",
                )
            )
        return self._estimate(
            0.0 if value < 2 * INSTANT else value,
            precision.variance,
            *notes,
            degrees_of_freedom=precision.degrees_of_freedom,
        )

    def _by_cycles(self, scout: Engine, settled: Settled) -> Estimate:
        longest = settled.calls_in(max(_LONGEST_CYCLE * settled.memory, 4 * settled.burn_in))
        limit = self.event.max_steps or max(math.ceil(longest), _LEAST_LIMIT)
        event = self.event
        if event.model.mode == "auto" and scout.backend.mode == "python":  # or its notice would come again
            event = replace(event, model=replace(cast(Any, event.model), mode="python"))
        event = replace(event, before=neighbourhood(scout, settled), max_steps=limit)
        if not hasattr(self.method, "levels"):  # a user's levels are scores
            event = self._looking_ahead(event, settled)
        try:
            cycles = self._cycles(event, settled)
            share = max(1 - cycles.variance / self._allowed_variance, 0.5)
            goal = replace(
                self.goal, rtol=self.goal.rtol and math.expm1(math.log1p(self._rtol) * math.sqrt(share))
            )
            study = self._study(replace(event, origin=cycles.origin), self.method, goal)
        except PathTooLong as error:
            raise ModelError(
                f"{error.seen}: it neither hit nor came back to the usual states. If it was absorbed, the "
                "mean time is infinite. If it lies in another well, ask for the time to that well and the "
                "time on from it. If it is only slow, raise max_steps="
            ) from None
        self.method = study.method
        return self._combined(study, cycles, settled)

    def _looking_ahead(self, event: Passage, settled: Settled) -> Passage:
        engine = self._engine(self.event, _INERTIA, seed=0)
        if weights := self._watched(engine, lambda: lookahead_weights(engine, settled)):
            return replace(event, guide=Lookahead(weights).guided(engine.problem, engine.backend).guide)
        return event

    def _cycles(self, event: Passage, settled: Settled) -> Cycles:
        engine = self._engine(event, _FREE_STEPS, seed=0)
        steps = self._watched(engine, lambda: free_steps(engine, settled))
        engine, variance = self._engine(event, _CYCLES), _CYCLES_SHARE * self._allowed_variance
        deadline = time.perf_counter() + _CYCLES_SHARE * (self.goal.max_seconds or math.inf)

        def is_spent() -> bool:
            return engine.calls > _CYCLES_SHARE * engine.allowance or time.perf_counter() > deadline

        return self._watched(engine, lambda: measure_cycles(engine, settled, steps, variance, is_spent))

    def _combined(self, study: Study, cycles: Cycles, settled: Settled) -> Estimate:
        precision, notes, dt = study.pool.precision(), list(study.warnings()), self.event.model.dt
        if not len(study.pool):
            return self._estimate(math.nan, math.inf, *notes)
        if precision.log_value == -math.inf:
            least = cycles.survival * cycles.length * dt * math.exp(min(-precision.log_interval()[1], 700))
            bound = f"so the mean time is probably over {least:.3g}."
            return self._estimate(math.inf, math.inf, *study.warnings(bound))
        clocks, weights = study.pool.durations()
        climb = max(float(weighted_mean(clocks, weights, np.arange(len(clocks)), "")) - cycles.opening, 0.0)
        with np.errstate(over="ignore"):
            waiting = cycles.length * float(np.expm1(max(-precision.log_value, 0.0)))
        clock = cycles.lead + cycles.survival * (waiting + climb)
        if math.isinf(clock * dt):
            power = math.log10(cycles.survival * cycles.length * dt) - precision.log_value / math.log(10)
            notes.append(
                Doubt("out-of-range", f"The mean time, about 10^{power:.2f}, is too large for a float.")
            )
        variance = precision.variance + cycles.variance
        if self.goal.rtol and not notes and variance > 1.1 * self._allowed_variance:
            notes.append(
                Doubt(
                    "budget",
                    "The budget ran out before the cycles were measured well enough for rtol. Raise it.",
                )
            )
        degrees_of_freedom = precision.degrees_of_freedom * (variance / precision.variance) ** 2
        return self._estimate(
            clock * dt,
            variance,
            *notes,
            *self._unsteady(settled, clock),
            degrees_of_freedom=degrees_of_freedom,
        )

    def _unsteady(self, settled: Settled, clock: float) -> list[str]:
        """Cycles say nothing of what changes more slowly than they do."""
        if len(settled.restless):
            return [
                Doubt(
                    "unsteady",
                    f"Number {settled.restless[0]} of the state (from 0) never settled or never forgot its "
                    f"start, {_UNLIKE} If it has no bearing, take it out of the state.",
                )
            ]
        if not settled.forgets:
            return [Doubt("unsteady", f"The score never forgot its start, {_UNLIKE}")]
        engine = self._engine(self.event, _AGEING, seed=0)
        try:
            changes = self._watched(engine, lambda: changes_by(engine, settled, clock))
        except WorkStopped:
            return []
        return [Doubt("unsteady", f"The model changes with time, {_UNLIKE}")] if changes else []

    def _factory(self, event: Passage) -> EngineFactory:
        factory = self.resources.factory(event, self.goal.max_calls)
        factory.earlier_calls = factory.monitor.calls = self.calls
        return factory

    def _engine(self, event: Passage, number: int, seed: int | None = None) -> Engine:
        factory = self._factory(event)
        factory.seed, factory.monitor.status = factory.seed if seed is None else seed, "pilot"
        return factory.engine(PREPARATION, number, allowance=factory.max_calls - self.calls)

    def _study(self, event: Passage, method: Method | None, goal: Goal) -> Study:
        study = Study(self._factory(event), method, goal, 0, self.resources.memory, asked_rtol=self._rtol)
        self._supervised(study.carry_out, study.factory.monitor, study.backend.mode)
        self.calls = study.calls
        return study

    def _watched(self, engine: Engine, work: Callable[[], _Answer]) -> _Answer:
        try:
            return self._supervised(work, engine.monitor, engine.backend.mode)
        finally:
            self.calls += engine.calls

    def _supervised(self, work: Callable[[], _Answer], monitor: Any, mode: str) -> _Answer:
        began, left = time.perf_counter(), self.goal.max_seconds and self.goal.max_seconds - self._seconds
        try:
            return supervised(
                work, monitor, max_seconds=left, progress=self.progress, deaf=mode == "compiled"
            )
        finally:
            self._seconds += time.perf_counter() - began

    def _estimate(
        self, value: float, variance: float, *notes: str, degrees_of_freedom: float = math.inf
    ) -> Estimate:
        error = value * math.sqrt(variance) if math.isfinite(value) else math.inf
        cost = self.calls, 0.0, self.method, self.resources.seed
        return Estimate(
            float(value),
            float(error),
            str(self.event),
            notes,
            *cost,
            _record=EstimateRecord(degrees_of_freedom=degrees_of_freedom, lognormal=True),
        )
