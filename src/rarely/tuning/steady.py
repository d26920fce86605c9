"""Fitting RESTART to a steady state, by the guide that does best; or Monte Carlo, where it is as good."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rarely.factory import Overrides
from rarely.methods.method import Method, prepare
from rarely.methods.monte_carlo import MonteCarlo
from rarely.methods.restart import PLAIN_WINDOW, Restart, plain_levels
from rarely.methods.rounding import significant
from rarely.methods.settling import Settled
from rarely.results.intervals import Precision
from rarely.results.pooling import Pool
from rarely.smc.engine import Engine
from rarely.smc.lookahead import Lookahead
from rarely.tuning.lookahead import lookahead_weights
from rarely.tuning.pilot import SURE, Pilot
from rarely.tuning.steady_levels import RestartLevels

_WORTH_SPLITTING = 16.0  # the product of the factors
_LEVEL_VARIANCE = 3.0  # what a level adds with a perfect guide, over its entries
_TRIAL_VARIANCE = 0.008  # with a perfect guide
_HEDGED_TRIAL_VARIANCE = 0.1  # so near to plain simulation, a trial as precise would cost a tenth of the runs
_POOR = 3.0  # times the variance of a perfect guide
_CLEAR_GAIN = 4.0  # over plain simulation: what a trial with a few effective roots can vouch for
_LONG_LOOK = 0.55  # see `lookahead_weights`
_RUNS = 4
_WORTH_MORE = 4.0  # times the pilot's calls so far: runs that need fewer cannot pay for another guide
_BUSY = 2**14  # numbers in the states of all roots; more roots would save no time, and each costs a burn-in
_PATIENCE = 60  # times the work that was foreseen


class _Budget(NamedTuple):
    least: int  # calls in a run; a shorter one spends its time on its last few trials
    most: int
    search: int  # calls to find one more level


_BUDGETS = {
    "compiled": _Budget(2 * 10**6, 2 * 10**7, 2 * 10**7),
    "vectorized": _Budget(2 * 10**6, 10**7, 4 * 10**6),
    "python": _Budget(0, 3 * 10**5, 2 * 10**5),
}


@dataclass(frozen=True)
class _Design:
    """A method, with its variance and its calls in a unit of one root's time."""

    method: Restart
    variance: float
    calls: float
    is_poor: bool = False
    precision: Precision | None = None  # of a trial


class RestartTuner:
    def __init__(self, pilot: Pilot, engine: Engine, settled: Settled) -> None:
        self.pilot, self.engine, self.settled = pilot, engine, settled
        self.budget = _BUDGETS[engine.backend.mode]
        self.goal = (math.log1p(pilot.rtol or 0.05) / 2) ** 2

    def choose(self, log_flux: float = -math.inf) -> tuple[Method, float, Restart | None]:
        """The method, its variance times its calls, and its settings for a trial.

        `log_flux` is of the entries to the event in a unit of time, if that is roughly known.
        """
        designs = list[_Design]()
        for weights in self._guides():
            design = self._design(weights, log_flux)
            log_product = np.log(design.method.factors).sum()
            if not designs and log_product < math.log(_WORTH_SPLITTING):
                variance = design.variance * math.exp(log_product)
                return self.plain(variance), variance * self.settled.call_rate, None
            designs.append(self._tried(design))
            to_come = min(self._calls_left / 20, min(map(self._work, designs)) / self.goal / _WORTH_MORE)
            if not designs[-1].is_poor or to_come < self.pilot.factory.preliminary_calls:
                break
        best, audited = min(designs, key=self._work), _TRIAL_VARIANCE
        if best.is_poor and math.log(self._work(best) * _CLEAR_GAIN / 2 / self.settled.call_rate) > -log_flux:
            best, audited = self._hedged(best, 2 * math.exp(-log_flux)), _HEDGED_TRIAL_VARIANCE
        self.pilot.patience = _PATIENCE * max(best.variance / self.goal * best.calls, self.budget.least)
        if best.precision is not None and not best.precision.effective_size:
            self.pilot.patience = 1.0  # no trial saw the event, so one large run is all that is worth making
        method = self._sized(best, _RUNS * self.goal / 4**self.pilot.attempt, self.budget.least)
        return method, self._work(best), self._sized(best, audited, 0)

    def _hedged(self, design: _Design, plain_variance: float) -> _Design:
        """Half way to plain simulation, in the logarithm of each factor, for retrials that part slowly.

        Most of their cost goes, and the variance is still at most the plain one. A short trial cannot tell
        which end is better.
        """
        factors = tuple(map(_rounded, np.sqrt(design.method.factors)))
        variance = min(design.variance * design.calls / self.settled.call_rate, plain_variance)
        method = replace(design.method, factors=factors)
        return replace(design, method=method, variance=variance, calls=self.settled.call_rate)

    @property
    def _calls_left(self) -> int:
        return self.pilot.factory.max_calls - self.pilot.factory.preliminary_calls

    def _guides(self) -> Iterator[tuple[float, ...] | None]:
        """The likeliest to do well first. None is the event's own."""
        yield (near := lookahead_weights(self.engine, self.settled))
        if (far := lookahead_weights(self.engine, self.settled, _LONG_LOOK)) not in (near, None):
            yield far
        if near is not None:
            yield None

    def _design(self, weights: tuple[float, ...] | None, log_flux: float) -> _Design:
        engine = self._engine(weights)
        particles = engine.advance(self.settled.particles.forgotten(), steps=0)
        found = RestartLevels(engine, replace(self.settled, particles=particles), self.budget.search)
        found.grow(log_flux)
        levels = tuple(float(engine.shown_level(level)) + 0.0 for level in found.levels)
        method = Restart(1, levels, tuple(map(_rounded, found.factors())), lookahead=weights)
        return _Design(method, _LEVEL_VARIANCE * max(len(levels), 1) / found.flux, found.calls_a_time)

    def _tried(self, design: _Design) -> _Design:
        """A trial can show that the variance is over a perfect guide's. It is too short to show less."""
        if self.engine.backend.mode == "python" and len(self.settled.steady) < 2:
            return design  # the calls are dear, and there is no other guide to try
        method, pool = self._sized(design, _TRIAL_VARIANCE, 0), Pool(self.engine.problem.target)
        pool.add(run := prepare(method, self.pilot.factory).run(self._engine(method.lookahead)))
        precision = pool.precision()
        time = method.particles * (method.window or 0.0) / self.engine.problem.dt
        # The spread between roots stops at 1 as they dwindle to one, and the truth does not.
        variance = max(min(run.variance / max(1 - run.variance, 0.1), 10.0) * time, design.variance)
        variance = variance if precision.effective_size else 10.0 * time
        if precision.effective_size >= 8:
            self.pilot.log_least = max(self.pilot.log_least, precision.log_interval(SURE)[0])
        return _Design(
            design.method, variance, run.calls / time, variance > _POOR * design.variance, precision
        )

    def _work(self, design: _Design) -> float:
        """Falling short of what another trial has shown counts against a design."""
        reach = math.inf if design.precision is None else design.precision.log_interval(0.99)[1]
        return design.variance * design.calls * math.exp(2 * np.clip(self.pilot.log_least - reach, 0.0, 50.0))

    def _sized(self, design: _Design, variance: float, least_calls: int) -> Restart:
        """For a run of this relative variance. Past some roots, it is the window that grows."""
        time = min(
            max(design.variance / variance, least_calls / design.calls), self._most_calls / design.calls
        )
        roots, dt = _roots(min(time / self.settled.window, self._most_roots)), self.engine.problem.dt
        window, burn_in = max(self.settled.window, time / roots) * dt, self.settled.burn_in * dt
        return replace(design.method, particles=roots, burn_in=_rounded(burn_in), window=_rounded(window))

    def plain(self, variance: float) -> Method:
        """As `monte_carlo`; but where that would spend much on burn-ins, fewer paths run for longer."""
        method = self.monte_carlo(variance)
        if method.particles < 2 * self._most_roots or not (levels := plain_levels(self.engine, self.settled)):
            return method
        design = _Design(Restart(1, levels, 1.0), variance, self.settled.call_rate)
        return self._sized(design, _RUNS * self.goal / 4**self.pilot.attempt, 0)

    @property
    def _most_roots(self) -> float:
        numbers = max(len(self.settled.steady) + len(self.settled.unsteady), 1)
        return min(self.engine.chunk // 4, _BUSY / numbers)

    def monte_carlo(self, variance: float) -> MonteCarlo:
        """Given its relative variance over a unit of time."""
        self.pilot.patience = math.inf
        time = min(variance / (_RUNS * self.goal), self._most_calls / self.settled.calls_in(2.0))
        return MonteCarlo(_roots(time * 4**self.pilot.attempt / (PLAIN_WINDOW * self.settled.burn_in)))

    @property
    def _most_calls(self) -> float:
        most = self.budget.most * 4**self.pilot.attempt / (8 if self.pilot.max_seconds else 1)
        return min(most, self._calls_left / (2 * (self.pilot.runs or _RUNS)))

    def _engine(self, weights: tuple[float, ...] | None) -> Engine:
        return self.pilot.factory.pilot_engine(
            overrides=Overrides(guide=None if weights is None else Lookahead(weights))
        )


def _rounded(number: float) -> float:
    return significant(number, 3)


def _roots(count: float) -> int:
    return max(64, int(significant(count, 2)))
