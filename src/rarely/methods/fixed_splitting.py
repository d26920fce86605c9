"""Splitting by fixed factors (Lagnoux 2006).

A path that reaches level k goes on as R_k paths, and each hit counts 1 / (N R_1 ... R_M). The trees of
the N roots are independent. With roulette, a path that falls under the level before the one where it
was split survives with chance 1 / R and weighs R times more, so little time goes to likely failures.

The trees are walked depth first, a chunk of paths at a time, so memory does not depend on their size.
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from rarely import checks
from rarely.backends.particles import Particles
from rarely.methods.method import Hybrid, heights, just_under, ordered_levels
from rarely.methods.planned import planned_levels
from rarely.problem import Kind
from rarely.results.run import Run
from rarely.results.variance import eve_indices
from rarely.smc.accumulator import Accumulator
from rarely.smc.resampling import randomly_rounded

MOST_PATHS = 10**9  # at one level, where that is also over MOST_PATHS_A_ROOT
MOST_PATHS_A_ROOT = 10**3


@dataclass(frozen=True, repr=False)
class FixedSplitting(Hybrid):
    """`particles` counts the roots. `factors` is one number or one a level, whole or not."""

    levels: tuple[float, ...]
    factors: Any
    roulette: bool = False

    _kinds = (Kind.HITTING,)
    _holds_all = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("levels", ordered_levels(self.levels))
        self._set("factors", checked_factors(self.factors, self.levels))
        if not isinstance(self.roulette, bool | np.bool_):
            raise TypeError(f"roulette must be True or False, not {self.roulette!r}")

    @classmethod
    def from_plan(cls, plan: Any, pilot: Any) -> "FixedSplitting":
        """A `plan`'s design, with levels from the tail of a `pilot` result. The event must have no guide."""
        levels, factors = planned_levels(plan, pilot)
        return cls(plan.particles, levels, factors)

    def _check(self, problem: Any) -> None:
        super()._check(problem)
        factors_for(self.factors, heights(self.levels, problem))

    def _run(self, engine: Any) -> Run:
        levels = heights(self.levels, engine.problem)
        factors = factors_for(self.factors, levels)
        # Each of these has an entry for every depth: the number of levels that a path has been split at.
        highs = np.append(just_under(levels), math.inf)
        lows = np.append([-math.inf] * 2, levels if self.roulette else levels - math.inf)
        log_weights = -np.cumsum(np.log(np.append(self.particles, factors)))
        accumulator, census = Accumulator(engine, self.particles), Census(self.particles, factors)
        for first in range(0, self.particles, engine.chunk):
            count = min(engine.chunk, self.particles - first)
            roots, groups = engine.start(count), eve_indices(self.particles, first, count)
            accumulator.seen(roots.tally.copy(), np.full(count, log_weights[0]), groups)
            backlog = Backlog(engine.chunk)
            backlog.push(Waiting(roots, np.zeros(count, np.int64), groups, np.ones(count, np.int64)))
            while backlog:
                source, parents, depths, groups = backlog.pop()
                moved = engine.advance(source, parents, low=lows[depths], high=highs[depths])
                weights, hits = log_weights[depths] + moved.log_ratio, np.flatnonzero(moved.hit)
                accumulator.rise(source.tally[parents], moved.tally, weights, groups)
                accumulator.hit(moved, hits, weights[hits], groups[hits])
                going = np.flatnonzero(moved.undecided)
                rose = moved.guide[going] > highs[depths[going]]
                census.count(depths, depths[going[rose]])
                crossed = factors[depths[going] - ~rose]
                copies = randomly_rounded(np.where(rose, crossed, 1 / crossed), engine.rng)
                backlog.push(Waiting(moved.take(going), depths[going] + 2 * rose - 1, groups[going], copies))
        return accumulator.close()


def checked_factors(factors: Any, levels: tuple[float, ...]) -> Any:
    checked = (
        checks.number("factors", factors) if isinstance(factors, Real) else checks.numbers("factors", factors)
    )
    if not 1 <= np.min(checked, initial=1) <= np.max(checked, initial=1) <= MOST_PATHS:
        raise ValueError(f"factors must be at least 1 and at most {MOST_PATHS:,}, not {factors!r}")
    if isinstance(checked, tuple) and len(checked) not in (len(levels), len(levels) - 1):
        raise ValueError(f"factors must be one number, or one for each of the {len(levels)} levels")
    return checked


def factors_for(factors: Any, levels: np.ndarray) -> np.ndarray:
    """One for each intermediate level."""
    if isinstance(factors, tuple) and len(factors) < len(levels):
        raise ValueError(f"factors must be one number, or one for each of the {len(levels)} levels")
    return np.array(factors[: len(levels)] if isinstance(factors, tuple) else [factors] * len(levels), float)


class Waiting(NamedTuple):
    particles: Particles
    depths: np.ndarray
    groups: np.ndarray
    copies: np.ndarray  # still to be made of each


class Backlog:
    """Paths that wait for their copies to be followed, the latest first."""

    def __init__(self, chunk: int) -> None:
        self._chunk = chunk
        self._stack: list[Waiting] = []

    def __bool__(self) -> bool:
        return bool(self._stack)

    def push(self, waiting: Waiting) -> None:
        if waiting.copies.any():
            self._stack.append(waiting)

    def pop(self) -> tuple[Particles, np.ndarray, np.ndarray, np.ndarray]:
        """Up to a chunk of copies: their source, and the parent, depth and group of each."""
        taken = [self._stack.pop()]
        while self._stack and sum(part.copies.sum() for part in taken) < self._chunk // 2:
            taken.append(self._stack.pop())
        source = Particles.joined([part.particles for part in taken])
        depths, groups, copies = (np.concatenate([part[column] for part in taken]) for column in (1, 2, 3))
        now = np.diff(np.minimum(np.cumsum(copies), self._chunk), prepend=0)
        if len(later := np.flatnonzero(copies > now)):
            self.push(Waiting(source.take(later), depths[later], groups[later], (copies - now)[later]))
        parents = np.repeat(np.arange(len(now)), now)
        return source, parents, depths[parents], groups[parents]


class Census:
    """Foresees the size of the trees from the share of paths that has passed each level so far."""

    def __init__(self, roots: int, factors: np.ndarray) -> None:
        self._roots, self._factors = roots, factors
        self._started, self._passed = np.zeros((2, len(factors) + 1))

    def count(self, started: np.ndarray, passed: np.ndarray) -> None:
        self._started += np.bincount(started, minlength=len(self._started))
        self._passed += np.bincount(passed, minlength=len(self._passed))
        # A cautious share, so that a few lucky paths raise no alarm.
        shares = np.maximum(self._passed - 3 * np.sqrt(self._passed), 1e-300) / np.maximum(self._started, 1)
        log_growth = np.cumsum(np.log(shares[:-1] * self._factors)).max(initial=0.0)
        if log_growth > math.log(max(MOST_PATHS_A_ROOT, MOST_PATHS / self._roots)):
            raise ValueError(
                f"the population is exploding: the factors would make over {MOST_PATHS:,} paths at "
                f"one level and {MOST_PATHS_A_ROOT:,} a root, the limit. A factor should be about 1 over the "
                f"chance of reaching its level, and those are near {np.round(shares[:4], 3).tolist()}."
            )
