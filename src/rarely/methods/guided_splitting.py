"""Splitting and roulette by a fitted chance of success: the method that the pilot tunes.

All particles move for a short slice, and are then resampled in proportion to weight times h, the chance
of success from where they stand. A copy weighs the mean of weight times h, over its own h, so the
estimate is unbiased for any h. With the true h only the noise within the slices is left, and no time goes
to paths that are bound to fail (Del Moral and Garnier 2005; Guarniero, Johansen and Lee 2017).
Where the engine can, neighbours get opposite random numbers, which cancels about half of that noise.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count as counting
from typing import Any

import numpy as np

from rarely import checks, jit
from rarely.backends.particles import Particles
from rarely.backends.protocol import Tempering
from rarely.methods.allotment import allot
from rarely.methods.learned_guide import LearnedGuide
from rarely.methods.method import Method
from rarely.problem import Kind
from rarely.results.run import Run
from rarely.results.variance import eve_indices
from rarely.results.weights import total
from rarely.smc.accumulator import Accumulator
from rarely.smc.resampling import inherited, systematic

# What a pilot is shown of each slice: the source, its merits, the parents, the moved and their log weights.
Observer = Callable[[Particles, np.ndarray, np.ndarray, Particles, np.ndarray], None]
_TAIL_SAMPLE = 1024  # particles a slice whose new highs go into the tail of a Hitting event
_FEWEST = 256  # whatever the effort, so that every group of ancestors keeps its share
_FADED = math.log(1e-7)  # with no hit, the population dwindles once its promise has fallen by this much


@dataclass(frozen=True, repr=False)
class GuidedSplitting(Method):
    """Give one guide and the `steps` in a slice, or a guide a slice and the `clocks` at which they begin.

    Clocks count in units of the model's dt, from 0. `efforts` is the share of the particles that each slice
    uses, and `reserve` the most that is added, as a share of the rest, where the guide sees little chance.
    At `temperatures` over 1, one a slice, a simple compiled model draws longer steps and is weighted back;
    no draw is made less likely than about exp(-`hottest`), which must be well under the probability.
    A random start is drawn `starts` times for each particle. The error bar's variance is multiplied by
    `caution`, where single steps have such heavy tails that the runs' own spread would mostly be too small.
    """

    guides: tuple[LearnedGuide, ...]
    steps: int | None = None
    clocks: tuple[float, ...] | None = None
    efforts: tuple[float, ...] | None = None
    reserve: float = 0.1
    starts: int = 1
    caution: float = 1.0
    temperatures: tuple[float, ...] | None = None
    hottest: float | None = None

    _kinds = (Kind.HITTING, Kind.ENDPOINT)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("guides", tuple(self.guides))
        if not all(isinstance(guide, LearnedGuide) for guide in self.guides):
            raise TypeError(
                "guides must be a sequence of LearnedGuide, as in the method of an untuned result"
            )
        if (self.steps is None) == (self.clocks is None):
            raise TypeError("give exactly one of steps= and clocks=")
        if self.clocks is None:
            self._set("steps", checks.count("steps", self.steps))
        else:
            self._set("clocks", checks.numbers("clocks", self.clocks))
            if self.clocks[:1] != (0.0,) or (np.diff(self.clocks) <= 0).any():
                raise ValueError("clocks must increase from 0")
        if self.efforts is not None:
            self._set("efforts", tuple(checks.positive("each of efforts", share) for share in self.efforts))
        if self.temperatures is not None:
            self._set("temperatures", checks.numbers("temperatures", self.temperatures))
            if min(self.temperatures, default=1) < 1:
                raise ValueError(f"temperatures must be at least 1, not {self.temperatures}")
        if self.hottest is not None:
            self._set("hottest", checks.positive("hottest", self.hottest))
        lists = (self.guides, self.efforts, self.temperatures)
        if {len(given) for given in lists if given is not None} != {len(self.clocks or [0])}:
            raise ValueError(
                "guides, efforts and temperatures must have one entry for each of clocks, or one with steps="
            )
        checks.positive("reserve", self.reserve)
        self._set("starts", checks.count("starts", self.starts))
        if checks.number("caution", self.caution) < 1:
            raise ValueError(f"caution must be at least 1, not {self.caution!r}")

    def _check(self, problem: Any) -> None:
        super()._check(problem)
        if self.clocks is None and problem.kind is Kind.ENDPOINT:
            raise ValueError("for an Endpoint event, GuidedSplitting needs clocks= and not steps=")
        if self.clocks is not None and not self.clocks[-1] < problem.horizon < math.inf:
            raise ValueError(
                "this method was tuned for another deadline: its clocks must end before the event's"
            )

    def _run(self, engine: Any, observe: Observer | None = None) -> Run:
        drawn = self.starts * self.particles
        accumulator, groups = (
            Accumulator(engine, self.particles),
            eve_indices(self.particles).repeat(self.starts),
        )
        particles, log_weights = engine.start(drawn), np.full(drawn, -math.log(drawn))
        hitting, log_enough, log_best = engine.problem.kind is Kind.HITTING, -math.inf, -math.inf
        if hitting:
            accumulator.seen(particles.tally.copy(), log_weights, groups)
            _collect(accumulator, particles, log_weights, groups)
        for number, (guide, effort, stop) in enumerate(self._slices(engine)):
            lot = allot(guide, particles, log_weights, self.reserve)
            if not lot.total:
                return accumulator.close()
            log_promise = lot.log_unit + math.log(lot.promise)
            if number == 0 and self.clocks is None:
                log_enough = log_promise + _FADED
            # As hits take over the estimate, the undecided particles deserve less of the effort.
            # Should the guide's chances all be too low, its promise is still high beside its own best.
            log_best = max(log_best, log_promise)
            log_whole = np.logaddexp(log_promise, max(accumulator.log_total, log_enough))
            to_come = math.exp(log_promise - min(log_whole, log_best))
            wanted = max(self.particles * effort, min(self.particles, _FEWEST)) * min(1.0, 1.4 * to_come)
            count = math.ceil(wanted) if wanted >= 1 else int(engine.rng.random() < wanted)
            if not count:
                return accumulator.close()
            parents = systematic(lot.merits, total(lot.merits), count, engine.rng.random())
            log_merit = lot.log_unit + math.log(lot.total / (count if wanted >= 1 else wanted))
            log_weights, groups = inherited(parents, lot.log_favours, groups, log_merit, -1.0)
            if engine.detailed and observe is None and to_come > 0.5:
                some = parents[:: 1 + count // 255]
                middle = some[np.argsort(particles.guide[some])[len(some) // 2]]
                depth = min(log_promise - lot.log_favours[middle], 0.0)
                accumulator.stage(engine.shown_level(particles.guide[middle]), depth, groups)
            source, particles = (
                particles,
                engine.advance(particles, parents, antithetic=True, **stop),
            )
            if self.temperatures is not None:
                log_weights += particles.log_ratio
                particles.log_ratio[:] = 0.0
            if hitting:
                _collect(accumulator, particles, log_weights, groups)
                if observe is None:  # a pilot has no use for the tail
                    _note_new_highs(accumulator, source.tally, parents, particles, log_weights, groups)
            if observe is not None:
                observe(source, lot.merits, parents, particles, log_weights)
        if not hitting:
            accumulator.end(particles, log_weights, groups)
        return accumulator.close()

    def _slices(self, engine: Any) -> Iterator[tuple[LearnedGuide, float, dict[str, Any]]]:
        efforts, temperings = (
            self.efforts or [1.0] * len(self.guides),
            self._temperings(engine.problem.horizon),
        )
        if self.clocks is not None:
            ends = zip((*self.clocks[1:], math.inf), temperings, strict=True)
            propagations = ({"until": clock, "tempering": tempering} for clock, tempering in ends)
            yield from zip(self.guides, efforts, propagations, strict=True)
            return
        for made in counting(0, self.steps or 1):
            if made > engine.max_steps:
                raise engine.too_long()
            yield self.guides[0], efforts[0], {"steps": self.steps, "tempering": temperings[0]}

    def _temperings(self, horizon: float) -> list[Tempering]:
        """One long draw may make the event in any slice, and the runs must not see only those of some.

        So the slices that are not heated still heat a few of their draws.
        """
        temperatures, hottest = self.temperatures or [1.0] * len(self.guides), self.hottest or math.inf
        spans = [self.steps or 1] if self.clocks is None else np.diff(self.clocks, append=horizon)
        top = max(temperatures)
        return [
            Tempering(temperature, hottest)
            if temperature > 1
            else Tempering(top, hottest, 4.0 * math.ceil(span))
            for temperature, span in zip(temperatures, spans, strict=True)
        ]


def _collect(
    accumulator: Accumulator, particles: Particles, log_weights: np.ndarray, groups: np.ndarray
) -> None:
    if len(hits := particles.hit.nonzero()[0]):
        accumulator.hit(particles, hits, log_weights[hits], groups[hits])


def _note_new_highs(
    accumulator: Accumulator,
    before: np.ndarray,
    parents: np.ndarray,
    moved: Particles,
    log_weights: np.ndarray,
    groups: Any,
) -> None:
    """For the tail of the highest score: all the hits, and an even sample of the rest."""
    stride = 1 + len(moved) // _TAIL_SAMPLE
    first = int(accumulator.engine.rng.random() * stride)
    chosen, chosen_weights = _hits_and_sample(moved.guide, log_weights, first, stride)
    accumulator.rise(
        before.take(parents.take(chosen)), moved.tally.take(chosen), chosen_weights, groups.take(chosen)
    )


@jit.cached
def _hits_and_sample(
    guides: np.ndarray, log_weights: np.ndarray, first: int, stride: int
) -> tuple[np.ndarray, np.ndarray]:
    chosen, weights, count = np.empty(len(guides), np.int64), np.empty(len(guides)), 0
    for i in range(first, len(guides), stride):
        if guides[i] < math.inf:
            chosen[count], weights[count], count = i, log_weights[i] + math.log(stride), count + 1
    for i in range(len(guides)):
        if guides[i] == math.inf:
            chosen[count], weights[count], count = i, log_weights[i], count + 1
    return chosen[:count], weights[:count]
