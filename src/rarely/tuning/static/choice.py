"""The method for a static event.

A scout climbs to the event by splitting, and a mixture is fitted to where it arrives. Importance sampling
from that mixture needs hundreds of times fewer calls than splitting, but is silently wrong if it misses a way
to fail. So it is chosen only once fresh explorers, found by other means, turn up nothing that it misses.
"""

import math
import time
from collections.abc import Callable

import numpy as np
from scipy import special

from rarely.engines.static.backend import Sampled
from rarely.engines.static.engine import StaticEngine
from rarely.methods.adaptive_splitting import AdaptiveSplitting
from rarely.methods.method import Method
from rarely.methods.monte_carlo import ImportanceSampling, MonteCarlo
from rarely.methods.static.survey import Scout, Survey
from rarely.models.inputs import Sampler
from rarely.tuning.pilot import Pilot
from rarely.tuning.static.bumps import FEW_INPUTS
from rarely.tuning.static.exploring import explorers, images, settled
from rarely.tuning.static.proposal import MOST_BUMPS, Proposal

_UNCHECKED = (
    "The budget was too small to make sure that the proposal covers every way to the event, so the estimate "
    "may be too low. Raise it."
)
_NOT_RARE = 0.05
_MOST_FITTED_INPUTS = 2500  # a regression's time grows as their cube
_LOOKS = 6
_PLATEAU = {"compiled": 2**18, "vectorized": 2**16, "python": 2**12}  # particles to try to get off one


def choose_static(pilot: Pilot) -> Method:
    event = pilot.supply.event
    if isinstance(event.inputs, Sampler) and not event.inputs._can_move:
        return _Tuner(pilot).plain(1e-3)
    return _Tuner(pilot).choose()


class _Tuner:
    def __init__(self, pilot: Pilot) -> None:
        self.pilot, self.engine = pilot, pilot.supply.scout()
        self.error = (pilot.rtol or 0.05) / 2  # the relative standard error aimed at
        self.budget = _budget(pilot, self.engine)
        # A finer answer is spoilt by a smaller route, so it takes more looking.
        self.effort = min(min(max(0.025 / self.error, 0.6), 8.0) * 3**pilot.attempt, self.budget / 20_000)

    def choose(self) -> Method:
        survey, points = self._climb(1)
        self._climb_cost = self.engine.calls
        probability, space = math.exp(survey.log_probability), self.engine.backend.space
        if probability >= _NOT_RARE:
            return self.plain(probability)
        if not isinstance(space, Sampled) and space.dimension <= _MOST_FITTED_INPUTS:
            allowance = max(0.15 * self._splitting_cost(survey), 60_000 * self.effort)
            allowance = min(self.engine.calls + allowance, 0.75 * self.budget)
            proposal = Proposal(self.engine, max(int(250 * min(self.effort, 2.0) ** 0.7), 40), allowance)
            if self._learn(proposal, survey, points):
                return self._weighted(proposal)
            left = self.budget - self.engine.calls
            if proposal.trial.carriers and left * 0.5**2 < self._splitting_cost(survey) * self.error**2:
                self.pilot.notes.append(_UNCHECKED)  # splitting could not get within a half
                return self._weighted(proposal)
            self.pilot.log_least = max(self.pilot.log_least, proposal.trial.log_least)
        if not len(survey.levels) or probability * self._splitting_cost(survey) * self.error**2 > 1:
            return self.plain(probability or 1e-4)
        return self._splitting(survey)

    def plain(self, probability: float) -> Method:
        needed = (1 - probability) / probability / self.error**2
        return MonteCarlo(self._particles(needed, least=200, most=10**6))

    def _weighted(self, proposal: Proposal) -> Method:
        variance = 1 + proposal.trial.variance
        self.pilot.patience = 40 * max(variance / self.error**2, 2000)
        particles = self._particles(variance / self.error**2, least=max(300 * variance, 1500), most=10**6)
        return ImportanceSampling(particles, proposal.finished())

    def _splitting(self, survey: Survey) -> Method:
        depth = _log_depth(survey)
        if survey.log_probability == -math.inf:
            return AdaptiveSplitting(
                self._particles(0, least=max(1e4 / depth, 50), cost=4 * depth), keep=0.25
            )
        cost = 1.3 * depth * _memory(survey)
        self.pilot.patience = 200 * max(self._splitting_cost(survey), 1000 * depth * cost)
        least, most = (
            100 * depth * 4**self.pilot.attempt,
            min(2**25 // self.engine.backend.space.dimension, 10**5),
        )
        return AdaptiveSplitting(self._particles(2.5 * depth / self.error**2, least, most, cost), keep=0.5)

    def _particles(self, needed: float, least: float, most: float = math.inf, cost: float = 1.0) -> int:
        """For a few runs, which together have the `needed` particles, and of which several fit the budget."""
        runs = self.pilot.runs
        affordable = (self.budget - self.engine.calls) / (cost * (1.5 * runs if runs else 5))
        return int(float(f"{max(min(max(needed / (runs or 5), least), most, affordable), 10):.2g}"))

    def _splitting_cost(self, survey: Survey) -> float:
        return 3 * _memory(survey) * (_log_depth(survey) / self.error) ** 2

    def _climb(self, size: float) -> tuple[Survey, np.ndarray]:
        count = max(int(200 * size * self.effort), 16)
        patience = int(min(_PLATEAU[self.engine.backend.mode], self.budget / 20))
        scout = Scout(self.engine, count, max(patience, count))
        survey = scout.climb()
        return survey, scout.states[scout.scores >= self.engine.event._target][-1000:]

    def _learn(self, proposal: Proposal, survey: Survey, points: np.ndarray) -> bool:
        """Fit the proposal, and say whether it can be trusted."""
        depth = max(-special.ndtri_exp(survey.log_probability), 2.0) if len(points) else 6.0
        if not len(points):  # the score gives no lead, but the event may be in reach
            found = explorers(self.engine, depth, self._explorers)
            points = settled(self.engine, found, depth, lambda z: np.ones(len(z), bool), proposal.allowance)
            if not len(points):
                return False
        proposal.cover(points)
        whole = proposal.bumps[0]
        if apart := max((whole.spread, *whole.spreads)) > 1.4 and points.shape[1] <= FEW_INPUTS:
            proposal.cover_apart(points, 8)
        proposal.try_out()
        proposal.refine()
        if proposal.trial.variance > 6 and not apart:
            proposal.cover_apart(points, 8)
            proposal.try_out()
            proposal.refine()
        for look in range(_LOOKS):
            hopeless = not proposal.trial.carriers or (look > 1 and proposal.trial.carriers < 15)
            if hopeless or self.engine.calls > proposal.allowance:
                return False
            proposal.prune(points)
            earlier = proposal.coverage()
            if (fresh := self._look(depth, points, earlier.misses, proposal.allowance)) is None:
                return False
            points = np.vstack([points, fresh])
            if not len(strays := earlier.strays(points)):
                return self._wins(proposal, survey)
            # New routes matter by their probability, which it takes a bump on each to measure.
            complete = proposal.cover_apart(strays, MOST_BUMPS)
            trial = proposal.try_out()
            if not (complete and trial.carriers):
                return False
            unseen = trial.shares[earlier.misses(trial.hits)].sum()
            if unseen < self.error / 2 and not len(proposal.coverage().strays(points)):
                proposal.reweigh()
                return self._wins(proposal, survey)
            proposal.refine()
        return False

    @property
    def _explorers(self) -> int:
        return max(int(80 * self.effort), 6)

    def _look(
        self, depth: float, points: np.ndarray, is_new: Callable[[np.ndarray], np.ndarray], allowance: float
    ) -> np.ndarray | None:
        """Fresh points of the event, unless they would cost too much."""
        wanted = self._explorers
        found = explorers(self.engine, depth, wanted)
        fresh = settled(self.engine, found, depth, is_new, allowance)
        fresh = np.vstack([fresh, images(self.engine, points, wanted)])
        if len(found[1]) >= wanted / 4:
            return fresh
        affordable = self.engine.calls + 1.5 * self._climb_cost < allowance
        return np.vstack([fresh, self._climb(1.5)[1]]) if affordable else None

    def _wins(self, proposal: Proposal, survey: Survey) -> bool:
        trial = proposal.trial
        doubt = 4 * math.sqrt(15 * _log_depth(survey) / (200 * self.effort))  # of the scout's logarithm
        agrees = trial.log_probability > survey.log_probability - doubt
        cheaper = 5 * trial.variance / self.error**2 < self._splitting_cost(survey)
        sound = trial.carriers >= min(25, trial.size / 8)
        return agrees and sound and (cheaper or survey.log_probability == -math.inf)


def _log_depth(survey: Survey) -> float:
    """Minus the log of the smallest probability that the scout got to."""
    reached = survey.log_probability if survey.log_probability > -math.inf else survey.log_tail(math.inf)
    return max(-reached, 2.0)


def _memory(survey: Survey) -> float:
    return float(np.mean([pace.memory for pace in survey.paces] or [2.0]))


def _budget(pilot: Pilot, engine: StaticEngine) -> float:
    """The calls that are left. A budget of time is turned into calls by timing a few."""
    calls = math.inf if pilot.max_calls is None else pilot.max_calls - pilot.supply.scouting_calls
    if pilot.max_seconds is not None:
        timer = pilot.supply.scout()  # of its own, so that an ample budget changes nothing else
        timer.scores(timer.draw(1))
        states, began = timer.draw(8), time.perf_counter()
        timer.scores(states)
        if (seconds := (time.perf_counter() - began) / 8) > 1e-4:
            calls = min(calls, pilot.max_seconds / seconds)
    return calls
