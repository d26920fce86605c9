"""Trials of `SteeredSplitting` by tilts, each fitted on the last, with longer slices where they allow it."""

import math

import numpy as np

from rarely.backends.steering import Tilts
from rarely.methods.slices import Slicing
from rarely.methods.steered_splitting import SteeredSplitting
from rarely.tuning.steering.rounds import SteeringRounds
from rarely.tuning.steering.routes import starves_a_route
from rarely.tuning.steering.sample import Reactive, Sampler
from rarely.tuning.steering.tilting import first_tilts, leap_share_under, refitted, tilted_method
from rarely.tuning.trials import Trial, Trials

_SLICES, _FEWEST_SLICES = 12, 6  # of a path; with fewer, selection could not mend a tilt that is wrong
_WELL_TILTED = 0.5  # the relative variance of one particle, up to which the fewest slices do
_LEAST_PARTICLES, _MOST_PARTICLES = 400, 4000  # a tilt from n paths adds about 1 / n to the variance
_GROWTH = 4  # from one trial to the next
_SHARE = 0.02  # of the particles that the runs would need, for a trial
_MOST_TRIALS = 5
_ROUGHER = 10  # times the leaps that are borne, for the first tilts, which fall short
_LONGER = 5  # times the last trial's paths; a tilt that makes them longer leads nowhere
_GAIN = 0.7  # a trial must bring the cost under this share of the best so far, for there to be another


class TiltedTrials:
    def __init__(self, trials: Trials, rounds: SteeringRounds) -> None:
        assert rounds.committor is not None and rounds.reactive is not None
        self._trials, self._exploration = trials, rounds.exploration
        self._fit, self._reactive = rounds.committor, rounds.reactive
        self.best: Trial | None = None  # of those that were admitted

    def cost(self, trial: Trial) -> float:
        """Variance times time, in unsteered calls."""
        return self._trials.work_of(trial) * (1 + self._selection_cost(trial))

    def _selection_cost(self, trial: Trial) -> float:
        """For each call. What steering adds to one is mostly paid once a slice."""
        return float((self._trials.steering_cost - 1) * self._exploration.slicing.steps / trial.method.steps)

    def learn(self, steered: Trial[SteeredSplitting]) -> None:
        """It may raise `PilotBudgetSpent`, and leaves `best` usable."""
        trials, fit, slots = self._trials, self._fit, self._exploration.draws.slots
        tilts = first_tilts(fit, slots, math.isfinite(trials.problem.horizon))
        if tilts is None or leap_share_under(tilts, fit, slots) > _ROUGHER * trials.tolerance:
            return
        last, slices, least_cost = steered, _SLICES, math.inf
        for number in range(_MOST_TRIALS):
            path = last.run.calls / last.method.particles
            particles = trials.affordable(self._wanted(last) if number else _LEAST_PARTICLES, path)
            method = tilted_method(
                steered.method, tilts, particles, max(round(path / slices), steered.method.steps)
            )
            sampler = Sampler(
                trials.problem, Slicing(method.steps), self._exploration.width, fit.tree, math.inf
            )
            with trials.limited(_LONGER * path * particles):
                last = trials.run(method, sampler)
            if (reactive := sampler.reactive()) is None:
                return
            cost = self.cost(last)
            if self._admits(last, tilts, reactive):
                self.best = min(self.best or last, last, key=self.cost)
                if trials.calls_needed(last) < 2 * last.run.calls:
                    return
                if last.variance * particles < _WELL_TILTED or self._selection_cost(last) > 1:
                    slices = _FEWEST_SLICES
            if number and cost > min(_GAIN * least_cost, trials.work_of(steered) * trials.steering_cost):
                return
            tilts, least_cost = refitted(tilts, fit.tree, reactive), min(cost, least_cost)

    def _wanted(self, last: Trial) -> float:
        """Particles for the next trial."""
        needed = last.variance * last.method.particles / self._trials.goal
        return float(
            min(max(_SHARE * needed, _LEAST_PARTICLES), _GROWTH * last.method.particles, _MOST_PARTICLES)
        )

    def _admits(self, trial: Trial, tilts: Tilts, reactive: Reactive) -> bool:
        """It must agree with the evidence, make the leaps that matter, and go where steered paths went."""
        trials, seen = self._trials, np.vstack([reactive.inputs, reactive.after])
        return (
            trial.sound
            and not trials.shortfall(trial)
            and leap_share_under(tilts, self._fit, self._exploration.draws.slots) < trials.tolerance
            and not starves_a_route(self._reactive, seen, trials.tolerance)
        )
