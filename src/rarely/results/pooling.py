"""Pooling runs, in order, in memory that grows by a few numbers a run.

The estimate is the plain mean of the runs, zeros included. With many runs its variance comes from their
spread; with few, from each run's genealogy, unless the runs disagree by more than that allows. It is never
less than the variance from which the number of runs was fixed (Stein 1945).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from rarely.results import paths
from rarely.results.curves import Law
from rarely.results.intervals import Precision
from rarely.results.likeliest import NO_SAMPLES, merged
from rarely.results.pareto import ParetoTail, fitted_tail, largest_of
from rarely.results.run import STAGE, Run
from rarely.results.sketch import Outcomes, Sketch
from rarely.results.variance import GROUPS, degrees_of_freedom, group_sizes, group_spread

MANY_RUNS = 20
NUMBERS = (
    "log_probability",
    "variance",
    "degrees_of_freedom",
    "concentration",
    "fourths",
    "log_ceiling",
    "calls",
)


class Batch(NamedTuple):
    """Runs whose number was fixed before any of them was made."""

    end: int  # the number of runs in the pool once it has ended
    foreseen: float = 0.0  # the relative variance of one run, as the earlier runs gave it
    doublings: int = 0  # how often the work has been doubled, up to here, for a heavy tail


class Pool:
    """The runs of one method so far."""

    def __init__(self, target: float, wanted_paths: int = 0) -> None:
        self.target, self.wanted_paths = target, wanted_paths
        self.caution = 1.0  # a factor on the variance: see GuidedSplitting
        self.foreseen, self.doublings = 0.0, 0  # those of the `Batch` of the last run
        self.first: list[Run] = []  # whole, while there are few
        self.notes: dict[str, int] = {}  # how many runs made each
        self.lowest, self.highest, self.hits, self.calls, self.propagations = math.inf, -math.inf, 0, 0, 0
        self._numbers: list[tuple[float, ...]] = []
        self._durations: list[float] = []
        self._by_run = Outcomes(target)
        self._candidates: list[paths.Candidate] = []
        self._log_total = -math.inf
        self._summands, self._log_largest = 0, np.empty(0)
        self.means: dict[str, np.ndarray] = {}
        self.likeliest = NO_SAMPLES

    def __len__(self) -> int:
        return len(self._numbers)

    def add(self, run: Run, batch: Batch | None = None) -> None:
        index = len(self)
        if batch is not None:
            self.foreseen, self.doublings = batch.foreseen, batch.doublings
        self._summands += run.summands
        self._log_largest = largest_of(self._log_largest, run.log_largest)
        self._numbers.append(tuple(getattr(run, name) for name in NUMBERS))
        self._durations.append(run.durations.sum())
        self.lowest, self.highest = min(self.lowest, run.lowest), max(self.highest, run.highest)
        self.hits += run.hits or 0
        self.calls, self.propagations = self.calls + run.calls, self.propagations + run.propagations
        for note in run.notes:
            self.notes[note] = self.notes.get(note, 0) + 1
        self._candidates += [one._replace(path=replace(one.path, _run=index)) for one in run.candidates]
        if len(self._candidates) > 2 * self.wanted_paths + 2:
            self._candidates = paths.best(self._candidates, self.wanted_paths)
        if run.means and run.log_probability > -math.inf:
            self._log_total = float(np.logaddexp(self._log_total, run.log_probability))
            share = math.exp(run.log_probability - self._log_total)
            self.means = {
                key: (1 - share) * self.means.get(key, mean) + share * mean for key, mean in run.means.items()
            }
        self.likeliest = merged(self.likeliest, run.likeliest)
        if len(self) < MANY_RUNS:
            self.first.append(replace(run, likeliest=NO_SAMPLES))
            return
        if len(self) == MANY_RUNS:
            for earlier, kept in enumerate(self.first):
                self._by_run.absorb(kept.outcomes, earlier)
            del self.first[1:]
        self._by_run.absorb(run.outcomes, index % GROUPS)

    def column(self, name: str) -> np.ndarray:
        place = NUMBERS.index(name)
        return np.array([numbers[place] for numbers in self._numbers], float)

    def precision(self) -> Precision:
        """What is reported. An error bar that is smaller than was foreseen may be so by luck."""
        seen = self.observed_precision()
        if seen.trials or not self.foreseen:
            return seen
        return replace(seen, variance=max(seen.variance, self.foreseen / len(self)))

    def heavy_tail(self, precision: Precision) -> ParetoTail | None:
        """The tail of the weights, if it is too heavy for the error bar to be trusted."""
        if precision.log_value == -math.inf:
            return None
        tail = fitted_tail(self._log_largest - precision.log_value - math.log(len(self)), self._summands)
        error, suspected = math.sqrt(precision.variance), self.doublings > 0
        return tail if tail is not None and tail.is_heavy(error, suspected=suspected) else None

    def observed_precision(self) -> Precision:
        if not self._numbers:
            return Precision(-math.inf, math.inf, math.inf, 0.0, 0.0)
        logs, variances, run_degrees, concentrations, fourths, ceilings, _ = np.array(self._numbers).T
        count, model = len(logs), self.first[0]
        trials = count * model.particles
        log_ceiling = float(np.logaddexp.reduce(ceilings)) - 2 * math.log(count)
        if logs.max() == -math.inf:
            return Precision(-math.inf, math.inf, math.inf, 0.0, log_ceiling)
        shares, log_total = _shares(logs)
        log_value, concentration = log_total - math.log(count), float(shares**2 @ concentrations)
        if model.hits is not None:
            variance = max(1 / self.hits - 1 / trials, 1 / trials**2)
            exact = math.log(self.hits / trials)
            return Precision(exact, variance, math.inf, self.hits, log_ceiling, self.hits, trials)
        if model.independent and trials > 1:
            variance = (concentration - 1 / trials) * trials / (trials - 1)
            degrees = float(degrees_of_freedom(concentration, shares**4 @ fourths, trials))
        else:
            variance, degrees = _spread(shares, variances, run_degrees)
        # Where every particle gave the same, the few that would not have are still to be allowed for.
        least = (2 / trials) ** 2 if variance < 1e-20 else 0.0
        return Precision(
            log_value,
            max(self.caution * float(variance), least),
            float(degrees),
            1 / concentration,
            log_ceiling,
        )

    def durations(self) -> np.ndarray:
        """Two rows, with a column for each independent part of the hits: its mean clock and its weight."""
        logs = self.column("log_probability")
        if not len(logs) or logs.max() == -math.inf:
            return np.empty((2, 0))
        weights, totals = _shares(logs)[0], np.array(self._durations)
        if len(self) < MANY_RUNS:
            totals = np.concatenate(
                [run.durations * weight for run, weight in zip(self.first, weights, strict=True)]
            )
            weights = np.concatenate(
                [run.shares * weight for run, weight in zip(self.first, weights, strict=True)]
            )
        else:
            totals *= weights
        return np.array([totals[weights > 0] / weights[weights > 0], weights[weights > 0]])

    def shares(self) -> np.ndarray | None:
        """Of the estimate, for each independent part of the work: a run or, of few runs, a group in one."""
        logs = self.column("log_probability")
        if not len(logs) or logs.max() == -math.inf:
            return None
        weights = _shares(logs)[0]
        if len(self) >= MANY_RUNS:
            return weights
        groups = min(self.first[0].particles, GROUPS)
        return (weights[:, None] * [run.shares[:groups] for run in self.first]).ravel()

    def law_maker(self, sign: float, covered_to: float) -> Callable[[], Law] | None:
        count, outcomes, drift = len(self), self._by_run, 0.0
        if count >= MANY_RUNS:
            sizes = np.bincount(np.arange(count) % GROUPS) / count
            sizes = np.append(sizes, np.zeros(GROUPS - len(sizes)))
        elif count:
            outcomes, sizes = Outcomes(self.target), group_sizes(self.first[0].particles)
            drift = sum(run.drift for run in self.first) / count**2
            for run in self.first:
                outcomes.absorb(run.outcomes)
        if outcomes.is_empty:
            return None
        return partial(mean_law, outcomes, count, sizes, drift, sign, self.target, covered_to)

    def paths(self) -> tuple[paths.Path, ...]:
        kept = paths.weighted(self._candidates, self.wanted_paths)
        return kept if len(self) < MANY_RUNS else tuple(replace(path, _group=0) for path in kept)

    def stages(self) -> np.ndarray:
        return self.first[0].stages if self.first else np.empty(0, STAGE)


def mean_law(outcomes: Outcomes, runs: int, sizes: np.ndarray, *description: float) -> Law:
    total = outcomes.sketch()
    assert total is not None
    return Law(Sketch(total.knots, total.log_scales - math.log(runs), total.masses), sizes, *description)


def _shares(logs: np.ndarray) -> tuple[np.ndarray, float]:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum(), float(logs.max() + math.log(weights.sum()))


def _spread(shares: np.ndarray, variances: np.ndarray, run_degrees: np.ndarray) -> tuple[float, float]:
    """The relative variance and its degrees of freedom. An F test says if the runs disagree too much."""
    count = len(shares)
    between, between_degrees = map(float, group_spread(shares, np.full(count, 1 / count)))
    if count >= MANY_RUNS:
        return between, between_degrees
    parts = shares**2 * variances
    within = parts.sum()
    degrees = within**2 / (parts**2 @ (1 / run_degrees)) if within > 1e-100 else run_degrees.sum()
    if count > 1 and between > within * special.fdtri(count - 1, degrees, 0.99):
        return between, between_degrees
    return within, degrees
