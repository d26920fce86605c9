"""The pilot run of a static event, which learns the levels and the moves that the runs then use.

It is subset simulation (Au and Beck 2001) that adapts everything as it goes. That biases its own estimate
a little, but not those of the runs, which are independent of it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rarely.backends.static import Sampled
from rarely.factory import PREPARATION, EngineFactory
from rarely.flags import Doubt
from rarely.methods.method import DEEPEST_LOG
from rarely.smc.markov_moves import Chains
from rarely.smc.resampling import evenly
from rarely.smc.static_engine import StaticEngine

MOST_NUMBERS = 10**9  # in the states of one run
_KEEP = 0.25
_LONGEST_CORRELATION = {False: 40.0, True: 400.0}  # moves, in normal space and for a Sampler
_LARGEST_BATCH = 2**25  # numbers
STUCK = Doubt(
    "poor-mixing",
    "The Markov chains do not mix: their scores hardly changed over many moves, so copies stay alike and "
    "the estimate may be far off. Use a smoother score, or give a Sampler a kernel that makes larger moves.",
)


class MoveTuning(NamedTuple):
    step: float
    correlation_time: float  # the moves over which the autocorrelation of the score falls by a factor e


@dataclass(frozen=True, eq=False)
class PilotTail:
    """`log_tails` holds the log probability of a score strictly over each of `scores`, which increase."""

    scores: np.ndarray
    log_tails: np.ndarray
    levels: np.ndarray  # at which it learned each of `tunings`
    tunings: tuple[MoveTuning, ...]
    log_probability: float
    notes: tuple[str, ...]

    def log_tail(self, level: float) -> float:
        under = np.searchsorted(self.scores, level, side="right")
        return float(self.log_tails[under - 1]) if under else 0.0

    def tuning_at(self, level: float) -> MoveTuning:
        if not self.tunings:
            return MoveTuning(1.0, 2.0)
        return self.tunings[max(int(np.searchsorted(self.levels, level, side="right")) - 1, 0)]


class SubsetPilot:
    """After `run`, `states` and `scores` are its last population, and `tuning` suits them."""

    def __init__(self, engine: StaticEngine, count: int, patience: int) -> None:
        """On a plateau of the score, the population grows from `count`, to cost about `patience` calls."""
        space = engine.backend.space
        self.engine, self.count = engine, min(count, _LARGEST_BATCH // space.dimension)
        self._patience = min(patience, _LARGEST_BATCH // space.dimension)
        self._longest = _LONGEST_CORRELATION[isinstance(space, Sampled)]
        self.states = engine.draw(self.count)
        self.scores = engine.scores(self.states)
        self.tuning, self._stuck = MoveTuning(1.0, 1.5), 0

    def run(self) -> PilotTail:
        target, log_mass = self.engine.problem.target, 0.0
        passed, log_tails, tunings = [], [], []
        levels: list[float] = []
        while True:
            values, counts = np.unique(self.scores, return_counts=True)
            patient = len(self.scores) * (self._spacing if levels else 1) < self._patience
            if len(values) == 1 and values[0] < target and patient:
                self._grow(levels[-1] if levels else None)
                continue
            shares = 1 - np.cumsum(counts) / len(self.scores)
            cut = min(int(np.argmax(shares <= _KEEP)), len(values) - 2)
            last = cut < 0 or values[cut] >= target or log_mass < DEEPEST_LOG or self._stuck > 8
            known = np.flatnonzero(values[:-1] < target) if last else np.arange(cut + 1)
            passed.append(values[known])
            log_tails.append(log_mass + np.log(shares[known]))
            if last:
                break
            log_mass += math.log(shares[cut])
            self._renew(values[cut], self.count)
            levels.append(values[cut])
            tunings.append(self.tuning)
        share = float(np.mean(self.scores >= target))
        return PilotTail(
            np.concatenate(passed),
            np.concatenate(log_tails),
            np.array(levels),
            tuple(tunings),
            log_mass + math.log(share) if share else -math.inf,
            (STUCK,) * (self._stuck > 1),
        )

    @property
    def _spacing(self) -> int:
        return math.ceil(0.5 * self.tuning.correlation_time)

    def _grow(self, level: float | None) -> None:
        count = min(4 * len(self.scores), self._patience)
        if level is None:
            self.states = self.engine.draw(count)
            self.scores = self.engine.scores(self.states)
        else:
            self._renew(level, count)

    def _renew(self, level: float, count: int) -> None:
        """Replace the population by whole chains, started from those of it that are over the level."""
        survivors = np.flatnonzero(self.scores > level)
        seeds = survivors[evenly(len(survivors), math.ceil(count * _KEEP), self.engine.rng)]
        chains = Chains(self.engine, self.states[seeds], self.scores[seeds], self.tuning.step)
        spacing, starts = self._spacing, self.scores[seeds]
        self.states, self.scores = chains.sample(level, count, spacing, adapting=True)
        time = self.tuning.correlation_time
        if (correlation := _correlation(np.append(starts, self.scores), len(seeds))) is not None:
            # One measurement is noisy, so it is averaged with the earlier ones, unless they were far out.
            gain = 0.8 if correlation > 0.9 else 0.35
            time *= (spacing / -math.log(min(max(correlation, 0.05), 0.99)) / time) ** gain
            self._stuck += correlation > 0.9 and spacing >= 20
        elif np.array_equal(self.states[: len(seeds)], self.states[-len(seeds) :]) and count > len(seeds):
            self._stuck += 1
        self.tuning = MoveTuning(chains.step, min(time, self._longest))


def _correlation(scores: np.ndarray, lag: int) -> float | None:
    """Between the ranks of a chain's successive scores; None if they are all the same."""
    ordered = np.sort(scores)
    ranks = np.searchsorted(ordered, scores) + np.searchsorted(ordered, scores, side="right")
    spread = ranks.var()
    return 1 - float(np.mean((ranks[lag:] - ranks[:-lag]) ** 2) / (2 * spread)) if spread else None


def pilot_tail(factory: EngineFactory, particles: int) -> PilotTail:
    """For runs of this many particles, at a small part of the cost of one."""
    engine = factory.pilot_engine(PREPARATION)
    if particles * engine.backend.space.dimension > MOST_NUMBERS:
        raise ValueError(
            f"particles times inputs must be at most {MOST_NUMBERS:,}: for more accuracy, make more runs"
        )
    count, patience = min(max(particles // 8, min(32 + particles // 4, 64)), 2000), max(8 * particles, 8192)
    return SubsetPilot(engine, count, patience).run()
