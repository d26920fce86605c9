"""Growing the levels and factors of RESTART.

Each round runs RESTART on the levels so far, counts how often each is entered, and follows copies of the
paths that entered the last one to see where the next few belong. The factors then give every level the
same number of entries.
"""

import math

import numpy as np

from rarely.backends.particles import Particles
from rarely.methods.restart import Trials
from rarely.methods.rounding import significant
from rarely.methods.settling import Settled, on_grid
from rarely.smc.branching import MOST_PATHS
from rarely.smc.engine import Engine

_LEVEL_PROBABILITY = 0.25  # of reaching a level from the one before
_ENTRIES = 100  # to each level, in a round
_COPIES = 512
_ENOUGH = 8  # copies beyond a new level
_MOST_LEVELS = 1000
_RECORD_HEIGHTS = 8


class RestartLevels:
    """The levels so far. A level's flux is its entries over its exposure, the weighted time observed."""

    def __init__(self, engine: Engine, settled: Settled, patience: int) -> None:
        self.engine, self.settled, self._patience = engine, settled, patience
        self.levels: list[float] = []
        self._entries, self._log_exposures = np.zeros(0), np.zeros(0)
        self._last_factor, self.calls_a_time = 1.0, settled.calls_in(1.0)

    @property
    def _log_fluxes(self) -> np.ndarray:
        return np.log(self._entries) - self._log_exposures

    @property
    def flux(self) -> float:
        """The entries to each level in a unit of one root's time."""
        return math.exp(self._log_fluxes[:2][-1]) if self.levels else 1 / self.settled.burn_in

    def factors(self) -> np.ndarray:
        """The first level only marks where excursions begin: most that pass it turn back at once."""
        growth = np.maximum.accumulate(-self._log_fluxes[1:])
        factors = np.concatenate([[1.0], np.exp(np.diff(growth)), [self._last_factor]])
        return np.minimum(factors[: len(self.levels)], MOST_PATHS)

    def grow(self, log_least_flux: float = -math.inf) -> None:
        """A level that is entered less often than the event itself, at the given flux, is not on its way."""
        if not self._begin():
            return
        boost = 1.0
        while len(self.levels) < _MOST_LEVELS:
            calls = self.engine.calls
            entered, floor = self._round(boost * (_ENTRIES + 4 * len(self.levels)))
            if len(entered) >= 2 * _ENOUGH:
                if not self._extend(entered, floor, log_least_flux):
                    return
            elif self.engine.calls - calls > self._patience:
                return
            else:
                boost *= 2

    def _begin(self) -> bool:
        """The first level lies just over the median."""
        engine, particles = self.engine, self.settled.particles
        median = float(np.quantile(particles.guide, 0.5, method="lower"))
        under, steps = np.flatnonzero(particles.guide <= median), 16
        while steps * len(under) < self._patience:
            propagated = engine.advance(particles, under, high=median, steps=steps)
            if len(over := propagated.guide[propagated.guide > median]):
                level = _tidy(median, over.min())
                if engine.problem.guide is None and level >= engine.problem.target:
                    level = float(np.nextafter(median, math.inf))
                time = np.minimum(propagated.clock - particles.clock[under], 1e300 / len(under)).sum()
                self._add(level, math.log(len(over) / (2 * time)))
                return True
            steps *= 8
        return False

    def _add(self, level: float, log_flux: float) -> None:
        """The flux is a guess, which weighs as much as a few entries."""
        self.levels.append(level)
        self._entries = np.append(self._entries, _ENOUGH)
        self._log_exposures = np.append(self._log_exposures, math.log(_ENOUGH) - log_flux)

    def _round(self, entries: float) -> tuple[Particles, float]:
        """Some of the paths that entered the last level, and the floor of their retrials."""
        engine, settled, top = self.engine, self.settled, len(self.levels) - 1
        time = entries / self.flux
        count = math.ceil(min(max(time / settled.memory, 64), engine.chunk))
        window = float(on_grid(engine, time / count))
        trials = Trials(engine, np.array(self.levels), self.factors(), window, patience=settled.burn_in)
        roots = settled.particles.take(engine.rng.integers(len(settled.particles), size=count))
        calls, entered = engine.calls, [roots.take(np.arange(0))]
        for propagated, depths, _, risers, _, _ in trials.follow(roots):
            self._entries += np.bincount(depths[risers], minlength=top + 1)
            if len(arrivals := risers[depths[risers] == top]) and sum(map(len, entered)) < 8 * _COPIES:
                entered.append(propagated.take(arrivals))
        exposures = math.log(count * window) - trials.log_weights[:-1]
        self._log_exposures = np.logaddexp(self._log_exposures, exposures)
        self.calls_a_time = (engine.calls - calls) / (count * window) + settled.calls_in(1.0)
        return Particles.joined(entered), trials.lows[-1]

    def _extend(self, entered: Particles, floor: float, log_least_flux: float) -> bool:
        """Add the next levels, and say whether there may be more."""
        engine, calls, count = self.engine, self.engine.calls, min(_COPIES, self.engine.chunk)
        risen: list[np.ndarray] = []
        copies = hits = 0
        while max(sum(map(len, risen)), hits) < 2 * _ENOUGH and engine.calls - calls < self._patience:
            peaks, dwelt = _climb(engine, entered.take(engine.rng.integers(len(entered), size=count)), floor)
            risen.append(peaks[peaks > max(self.levels[-1], entered.guide.min())])
            copies, hits, count = (
                copies + count,
                hits + dwelt,
                min(2 * count, engine.chunk // _RECORD_HEIGHTS),
            )
        peaks, log_flux, beyond = np.sort(np.concatenate(risen)), self._log_fluxes[-1], copies
        ceiling = engine.problem.target if engine.problem.guide is None else math.inf
        while (
            len(higher := peaks[peaks > self.levels[-1]]) >= _ENOUGH
            and beyond * _LEVEL_PROBABILITY >= _ENOUGH
        ):
            level = higher[-min(round(beyond * _LEVEL_PROBABILITY), len(higher))]
            if (
                np.count_nonzero(higher >= level) > (beyond * math.sqrt(_LEVEL_PROBABILITY))
                and level < higher[-_ENOUGH]
            ):
                level = higher[higher > level][0]  # of tied values, the one that is nearer the aim
            passing = int(np.count_nonzero(higher >= level))
            if passing < 2 * hits or level >= ceiling:
                break
            if log_flux + math.log(passing / copies) < log_least_flux:
                return False
            self._add(
                _tidy(higher[higher < level].max(initial=self.levels[-1]), level),
                log_flux + math.log(passing / copies),
            )
            beyond = passing
            peaks = peaks[peaks > level]
        if hits >= _ENOUGH:
            self._last_factor = max(beyond / hits, 1.0)
        return hits < _ENOUGH and beyond < copies


def _climb(engine: Engine, particles: Particles, floor: float) -> tuple[np.ndarray, int]:
    """The highest guide of each before it falls under the floor, and how many are ever past the threshold."""
    peaks, going = particles.guide.copy(), np.arange(len(particles))
    dwelt = particles.score >= engine.problem.target
    particles.tally[:] = 0.0
    while len(going):
        slots = engine.advance(
            particles, low=floor, high=peaks[going], records=_RECORD_HEIGHTS, steps=engine.max_steps // 50
        )
        guides = slots.guide.reshape(-1, _RECORD_HEIGHTS)
        rising = np.flatnonzero(guides[:, -1] > np.maximum(guides[:, :-1].max(axis=1), peaks[going]))
        peaks[going] = np.maximum(peaks[going], guides.max(axis=1))
        dwelt[going] |= (
            ((slots.tally > 0) & (slots.guide > -math.inf)).reshape(-1, _RECORD_HEIGHTS).any(axis=1)
        )
        rising = rising[~dwelt[going[rising]]]
        particles, going = slots.take((rising + 1) * _RECORD_HEIGHTS - 1), going[rising]
    return peaks, int(dwelt.sum())


def _tidy(under: float, at: float) -> float:
    """The number with the fewest digits that is over `under` and not over `at`."""
    shortened = (significant(at, digits) for digits in range(1, 18))
    return next(number for number in shortened if under < number <= at)
