"""What a method writes down while it runs, and the record of the run that comes of it.

The particles that start a run are dealt into groups, and every descendant stays in its ancestor's
group. The spread of the estimate between groups gives an error bar from one run (Chan and Lai 2013).
"""

import math
from typing import Any

import numpy as np

from rarely import jit
from rarely.backends.particles import Particles
from rarely.results.paths import Candidate, Path
from rarely.results.run import SMALL_EFFECTIVE_SIZE, STAGE, Run
from rarely.results.sketch import NOTHING, Outcomes
from rarely.results.variance import GROUPS, group_sizes, group_spread, without_drift
from rarely.results.weights import exponentiate_from
from rarely.smc.engine import BaseEngine

_MOST_STAGES = 400


class Accumulator:
    """A log weight is one number for a batch or one a particle; each particle's `log_ratio` is added to it.

    `independent` says that no particle descends from another, so that each is a group of its own.
    """

    def __init__(self, engine: BaseEngine, particles: int, *, independent: bool = False) -> None:
        self.engine, self.particles, self.independent = engine, particles, independent
        self.notes: list[str] = []  # reasons to distrust the result
        self.means: dict[str, np.ndarray] = {}  # given the event; runs are pooled by their weight
        self.least_variance = 0.0  # what the method would have with a perfect guide
        self.ideal = False  # does the method vouch for that, so that it needs no ancestors?
        self._drift, self._scale, self._hits = 0.0, NOTHING, 0
        self._sums, self._powers = np.zeros((2, GROUPS)), np.zeros(2)
        self._lowest, self._highest, self._ceiling = math.inf, -math.inf, -math.log(particles)
        self._outcomes = Outcomes(engine.problem.target)
        self._kept: tuple[Particles, np.ndarray] | None = None
        self._stages: list[tuple[float, float, float, int]] = []
        self._stride, self._stage_count = 1, 0

    @property
    def log_total(self) -> float:
        """The estimate so far."""
        total = self._sums[0].sum()
        return self._scale + math.log(total) if total else -math.inf

    def end(self, particles: Particles, log_weight: Any, groups: np.ndarray) -> None:
        """These particles are finished, whether or not they are in the event."""
        log_weights, outcomes = log_weight + particles.log_ratio, self.engine.outcome(particles)
        self.seen(outcomes.copy(), log_weights, groups)
        hits = np.flatnonzero(outcomes >= self.engine.problem.target)
        self.hit(particles, hits, log_weights.take(hits), groups.take(hits))

    def hit(
        self, particles: Particles, hits: np.ndarray, log_weights: np.ndarray, groups: np.ndarray
    ) -> None:
        """The particles at the indices `hits` are in the event, with these whole weights."""
        if len(hits):
            self.gain(log_weights, groups, particles.clock.take(hits))
            if self.engine.paths:
                self.offer(particles, hits, log_weights, groups)

    def gain(self, log_weights: np.ndarray, groups: np.ndarray, clocks: np.ndarray | None = None) -> None:
        """Add to the estimate."""
        if (scale := log_weights.max(initial=NOTHING)) > self._scale:
            factor = math.exp(self._scale - scale)
            self._sums *= factor
            self._powers *= (factor**2, factor**4)
            self._scale = scale
        _add_weights(self._sums, self._powers, log_weights - self._scale, groups, clocks)
        self._hits += len(log_weights)

    def offer(
        self, particles: Particles, hits: np.ndarray, log_weights: np.ndarray, groups: np.ndarray
    ) -> None:
        """Let these particles compete to be kept as paths."""
        priorities = log_weights + self.engine.side_rng.standard_exponential(len(hits))
        table = np.array([priorities, log_weights, groups])
        best = np.argsort(-priorities, kind="stable")[: self.engine.paths + 1]
        best = best[log_weights[best] > -math.inf]
        chosen, table = particles.take(hits[best]), table[:, best]
        if self._kept is not None:
            chosen, table = Particles.joined([self._kept[0], chosen]), np.hstack([self._kept[1], table])
            best = np.argsort(-table[0], kind="stable")[: self.engine.paths + 1]
            chosen, table = chosen.take(best), table[:, best]
        self._kept = chosen, table

    def seen(self, outcomes: np.ndarray, log_weights: np.ndarray, groups: np.ndarray) -> None:
        """Add to the tail and the density. The arrays are kept, not copied."""
        if len(outcomes):
            self._outcomes.add(outcomes, log_weights, groups)
            self._lowest, top = min(self._lowest, outcomes.min()), outcomes.argmax()
            if outcomes[top] >= self._highest:
                self._highest, self._ceiling = outcomes[top], log_weights[top]

    def rise(
        self, before: np.ndarray, after: np.ndarray, log_weights: np.ndarray, groups: np.ndarray
    ) -> None:
        """The highest scores of unfinished paths rose: for methods that thin paths before they end."""
        reached, (left, weights, kin) = _risers(before, after, log_weights, groups)
        self.seen(*reached)
        self._outcomes.add(left, weights, kin, sign=-1)

    def redrawn(self, count: float) -> None:
        """This many particles drew their parents independently."""
        self._drift -= math.log1p(-min(count / self.particles**2, 0.999))

    def stage(self, level: float, log_probability: float, groups: np.ndarray) -> None:
        """For the diagnostics: the particles in `groups` have passed a level that has this probability."""
        self._stage_count += 1
        if self.engine.detailed and len(groups) and self._stage_count % self._stride == 0:
            ancestors = _effective_groups(groups)
            self._stages.append((level, log_probability / math.log(10), ancestors, self.engine.calls))
            if len(self._stages) == _MOST_STAGES:
                self._stages, self._stride = self._stages[1::2], 2 * self._stride

    def close(self, *, counted: bool = False) -> Run:
        """`counted` says that all weights are 1 / particles, so that the hits are binomial."""
        total = self._sums[0].sum()
        shares, durations = self._sums / (total or 1.0)
        concentration, fourths = float(shares @ shares), 0.0
        variance, degrees_of_freedom = without_drift(
            *group_spread(shares, group_sizes(self.particles)), self._drift
        )
        if self.independent and total:
            concentration, fourths = self._powers / (total**2, total**4)
        elif self.ideal and (variance < 2 * self.least_variance or concentration > 1 / SMALL_EFFECTIVE_SIZE):
            variance, degrees_of_freedom, concentration = (
                self.least_variance,
                self.particles,
                1 / self.particles,
            )
        elif variance < self.least_variance:
            variance, degrees_of_freedom = self.least_variance, 2 * degrees_of_freedom
        self._outcomes.compact()
        return Run(
            log_probability=self.log_total,
            variance=float(variance),
            degrees_of_freedom=float(degrees_of_freedom),
            concentration=concentration,
            fourths=fourths,
            particles=self.particles,
            independent=self.independent,
            hits=self._hits if counted else None,
            drift=self._drift,
            shares=shares,
            durations=durations,
            log_ceiling=float(self._ceiling),
            lowest=float(self._lowest),
            highest=float(self._highest),
            calls=self.engine.calls,
            propagations=self.engine.propagations,
            outcomes=self._outcomes,
            candidates=self._candidates(),
            stages=np.array(self._stages, STAGE),
            notes=tuple(self.notes),
            means=self.means,
        )

    def _candidates(self) -> list[Candidate]:
        if self._kept is None:
            return []
        ends, table = self._kept
        sign, candidates = self.engine.problem.sign, []
        for (line, nodes), (priority, weight, group) in zip(self.engine.lines(ends), table.T, strict=True):
            path = Path(line.clock.copy(), line.states, 0.0, sign * line.score, nodes, _group=int(group))
            candidates.append(Candidate(priority, weight, path))
        return candidates


@jit.cached
def _add_weights(
    sums: np.ndarray, powers: np.ndarray, logs: np.ndarray, groups: np.ndarray, clocks: Any
) -> None:
    """By group, the weights and their products with the clocks; in all, their squares and fourth powers."""
    exponentiate_from(logs, 0.0)
    weights, squares, fourths = logs, 0.0, 0.0
    for i, weight in enumerate(weights):
        sums[0, np.uint8(groups[i])] += weight
        if clocks is not None:
            sums[1, np.uint8(groups[i])] += weight * clocks[i]
        squares, fourths = squares + weight**2, fourths + weight**4
    powers[0], powers[1] = powers[0] + squares, powers[1] + fourths


@jit.cached
def _effective_groups(groups: np.ndarray) -> float:
    counts = np.zeros(GROUPS)
    for i in range(0, len(groups), 1 + len(groups) // 2048):
        counts[groups[i]] += 1
    return counts.sum() ** 2 / (counts * counts).sum()


@jit.cached
def _risers(before: np.ndarray, after: np.ndarray, log_weights: np.ndarray, groups: np.ndarray) -> Any:
    """The scores, log weights and groups that those who rose have reached, and those that they left."""
    rose, count = np.empty(len(after), np.int64), 0
    for i in range(len(after)):
        rose[count] = i
        count += after[i] > before[i]
    rose = rose[:count]
    had = rose[before[rose] > -math.inf]
    return (after[rose], log_weights[rose], groups[rose]), (before[had], log_weights[had], groups[had])
