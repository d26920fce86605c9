"""The entry point for the threshold that has a given probability.

Rough estimates move the event's threshold until it is near. The tail of one more estimate, made there with
fresh particles, is then read backwards, and so are the two edges of its band.
"""

import math
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from rarely import checks
from rarely.answers import Estimate, Result
from rarely.errors import ReliabilityWarning
from rarely.estimators.estimate import checked_options, estimate
from rarely.estimators.stopping import Goal
from rarely.events import Event, lower, quantity_of
from rarely.flags import Doubt, recognised
from rarely.io.checkpoints.series import place_for
from rarely.methods.method import Method
from rarely.problem import Kind
from rarely.results.intervals import REACHES
from rarely.results.quantile import InverseTail
from rarely.results.records import EstimateRecord, record_of

MOST_THRESHOLDS = 24
_ROUGH = 0.3  # the rtol of the search


def quantile(
    event: Event,
    probability: float,
    method: Method | None = None,
    *,
    rtol: float | None = None,
    runs: int | None = None,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The furthest threshold, in the event's direction, that has at least this probability.

    The event's own threshold is only a first guess. `rtol` and `runs` apply to the probability near the
    answer, and the budgets to the whole search. The other options are those of `estimate`.
    """
    began = time.perf_counter()
    if not isinstance(event, Event):
        raise TypeError(f"event must be an event such as Static(inputs, score, above=...), not {event!r}")
    probability = checks.fraction("probability", probability)
    seed = checked_options(event, method, seed, progress)
    search = _Search(event, method, math.log(probability), Goal.checked(rtol, runs, max_calls, max_seconds))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        doubts = search.carry_out(seed, checkpoint, workers=workers, executor=executor, progress=progress)
    value, bounds = search.reading()
    low, high = bounds[:, np.searchsorted(REACHES, 1.0)]
    found = Estimate(
        value,
        float(high - low) / 2,
        f"the a for which {quantity_of(event)} a has probability {probability:g}",
        doubts + search.doubts_near_one(),
        calls=sum(result.calls for result in search.results),
        seconds=time.perf_counter() - began,
        method=search.results[-1].method,
        seed=search.results[0].seed,
        _record=EstimateRecord(bounds=bounds),
    )
    for warning in found.warnings:
        warnings.warn(warning, ReliabilityWarning, stacklevel=2)
    return found


class _Search:
    """Thresholds are times the event's sign."""

    def __init__(self, event: Event, method: Method | None, log_probability: float, goal: Goal) -> None:
        self.event, self.method, self.log_probability, self.goal = event, method, log_probability, goal
        self.problem = lower(event)
        self.results: list[Result] = []
        self._tail: InverseTail | None = None
        # A Hitting path stops at its threshold, which must therefore lie past the whole interval.
        self._stops = self.problem.kind is Kind.HITTING
        self._aim = log_probability - self._stops * (0.5 + 2 * (goal.rtol or 0.2))
        floor = self.problem.floor
        self._under, self._over = -math.inf if math.isnan(floor) else floor, math.inf

    def carry_out(self, seed: int | None, checkpoint: Any, **options: Any) -> tuple[str, ...]:
        """Returns the reasons to distrust the reading."""
        target, near = self.problem.target, False
        for number in range(MOST_THRESHOLDS):
            if (budget := self._budget(1.0 if near else 0.25)) is None:
                return (
                    Doubt(
                        "budget", "The budget ran out before the search had settled on a threshold. Raise it."
                    ),
                    *self._suspicions(),
                )
            if number:
                seed = int(
                    np.random.SeedSequence([self.results[0].seed, number]).generate_state(1, np.uint64)[0]
                )
            aim = {"rtol": self.goal.rtol, "runs": self.goal.runs} if near else {"rtol": _ROUGH}
            folder = None
            if checkpoint is not None:
                folder, target = place_for(checkpoint, number, self.problem.sign, target)
            event, method = self._moved(target)
            result = estimate(event, method, seed=seed, checkpoint=folder, **aim, **budget, **options)
            self.results.append(result)
            if (record := record_of(result)).law is not None:
                self._tail = InverseTail(record.law, record.precision.log_ceiling)
            if self._tail is None or record.law is None:
                return result.warnings or (
                    Doubt("no-quantile", "This method records no tail to read a quantile from."),
                )
            final, near = near, self._tail.is_near(self.log_probability)
            if final and near and np.isfinite(self.reading()[1][:, np.searchsorted(REACHES, 2.6)]).all():
                return result.warnings
            if (
                result.probability == 0
                and result.log10 == -math.inf
                and self._tail.score(self._aim) == math.inf
            ):
                return result.warnings
            target = self._next(target, result, self._tail)
        return (
            Doubt(
                "no-quantile",
                f"The search had not settled after {MOST_THRESHOLDS} thresholds. Start it from a nearer one.",
            ),
            *self._suspicions(),
        )

    def reading(self) -> tuple[float, np.ndarray]:
        """The quantile and its table of bounds, in the user's direction."""
        if self._tail is None:
            return math.nan, np.outer([-math.inf, math.inf], np.ones(len(REACHES)))
        sign = self.problem.sign
        bounds = self._tail.bounds(self.log_probability)
        return sign * self._tail.nearest(self.log_probability) + 0.0, sign * bounds[:: int(sign)] + 0.0

    def doubts_near_one(self) -> tuple[str, ...]:
        if self._tail is None or not self._tail.is_too_likely(self.log_probability):
            return ()
        return (
            Doubt(
                "no-quantile",
                "The probability is so near 1 that the answer may lie beyond every score seen. Give the "
                f"chance of the rare side, {-math.expm1(self.log_probability):g}, with above= for a high "
                "threshold or below= for a low one.",
            ),
        )

    def _suspicions(self) -> list[str]:
        """Those of the last estimate, from which an unfinished search is read."""
        last = self.results[-1].warnings if self.results else ()
        return [warning for warning in last if recognised(warning).flag != "budget"]

    def _next(self, target: float, result: Result, tail: InverseTail) -> float:
        """Thresholds that were clearly too likely, or too rare, fence the guesses in."""
        low, high = record_of(result).precision.log_interval(0.9999)
        self._under = max(self._under, target) if low > self._aim + 1 else self._under
        self._over = min(self._over, target) if high < self._aim - 1 else self._over
        guess = tail.guess(self._aim, past=self._stops)
        if self._under < guess < self._over or guess == target:
            return guess
        return (
            (self._under + self._over) / 2 if math.isfinite(self._under + self._over) else max(guess, target)
        )

    def _moved(self, target: float) -> tuple[Event, Method | None]:
        """The event with this threshold, and the method without the levels that then lie past it."""
        event: Any = self.event
        method: Any = self.method
        event = replace(event, **{"above" if self.problem.sign > 0 else "below": self.problem.sign * target})
        if hasattr(method, "levels") and getattr(event, "guide", None) is None:
            kept = tuple(level for level in method.levels if self.problem.sign * level < target)
            factors = getattr(method, "factors", None)
            more = {"factors": factors[: len(kept)]} if isinstance(factors, tuple) else {}
            method = replace(method, levels=kept, **more)
        return event, method

    def _budget(self, share: float) -> dict[str, Any] | None:
        """A share of what is left, if anything is."""
        budget: dict[str, Any] = {}
        if self.goal.max_calls is not None:
            budget["max_calls"] = math.ceil(
                share * (self.goal.max_calls - sum(r.calls for r in self.results))
            )
        if self.goal.max_seconds is not None:
            budget["max_seconds"] = share * (self.goal.max_seconds - sum(r.seconds for r in self.results))
        return budget if all(left > 0 for left in budget.values()) else None
