"""Trials of `SteeredSplitting` by tilts, each fitted on the last, with longer slices where they allow it."""

import math

import numpy as np

from rarely.methods.slices import Slicing
from rarely.methods.steered_splitting import SteeredSplitting
from rarely.tuning.steering.rounds import SteeringRounds
from rarely.tuning.steering.routes import starves_a_route
from rarely.tuning.steering.sample import Sampler
from rarely.tuning.steering.tilting import first_tilts, refitted, tilted_method
from rarely.tuning.trials import Trial, Trials

_SLICES, _FEWEST_SLICES = 12, 6  # of a path; with fewer, selection could not mend a tilt that is wrong
_WELL_TILTED = 0.5  # the relative variance of one particle, up to which the fewest slices do
_LEAST_PARTICLES, _MOST_PARTICLES = 400, 4000  # a tilt from n paths adds about 1 / n to the variance
_GROWTH = 4  # from one trial to the next
_SHARE = 0.02  # of the particles that the runs would need, for a trial
_MOST_TRIALS = 5
_LONGER = 5  # times the last trial's paths; a tilt that makes them longer leads nowhere
_GAIN = 0.7  # a trial must bring the cost under this share of the best so far, for there to be another


class TiltedTrials:
    """`best` is sound, agrees with the evidence, and has paths wherever those of the steered trial went."""

    def __init__(self, trials: Trials, rounds: SteeringRounds) -> None:
        self._trials, self._rounds = trials, rounds
        self.best: Trial | None = None

    def cost(self, trial: Trial) -> float:
        """Variance times time, in unsteered calls. What steering adds to one is mostly paid once a slice."""
        selections = self._rounds.exploration.slicing.steps / trial.method.steps
        return self._trials.work_of(trial) * (1 + (self._trials.steering_cost - 1) * selections)

    def learn(self, steered: Trial[SteeredSplitting]) -> None:
        """It may raise `PilotBudgetSpent`, and leaves `best` usable."""
        trials, rounds, fit = self._trials, self._rounds, self._rounds.committor
        assert fit is not None and rounds.reactive is not None
        tilts = first_tilts(fit, rounds.exploration.draws.slots, math.isfinite(trials.problem.horizon))
        last, slices, least_cost = steered, _SLICES, math.inf
        for number in range(_MOST_TRIALS if tilts else 0):
            assert tilts is not None
            path = last.run.calls / last.method.particles
            needed = last.variance * last.method.particles / trials.goal * bool(number)
            wanted = min(
                max(_SHARE * needed, _LEAST_PARTICLES), _GROWTH * last.method.particles, _MOST_PARTICLES
            )
            steps = max(round(path / slices), steered.method.steps)
            method = tilted_method(steered.method, tilts, trials.affordable(wanted, path), steps)
            sampler = Sampler(trials.problem, Slicing(steps), rounds.exploration.width, fit.tree, math.inf)
            with trials.limited(_LONGER * path * method.particles):
                last = trials.run(method, sampler)
            if (reactive := sampler.reactive()) is None:
                return
            seen, cost = np.vstack([reactive.inputs, reactive.after]), self.cost(last)
            is_fit = (
                last.sound
                and not trials.shortfall(last)
                and not starves_a_route(rounds.reactive, seen, trials.tolerance)
            )
            if is_fit and (self.best is None or cost < self.cost(self.best)):
                self.best = last
            is_cheap = is_fit and trials.calls_needed(last) < 2 * last.run.calls
            if number and (is_cheap or cost > _GAIN * least_cost or self._is_hopeless(last, steered)):
                return
            if is_fit and last.variance * last.method.particles < _WELL_TILTED:
                slices = _FEWEST_SLICES
            tilts, least_cost = refitted(tilts, fit.tree, reactive), min(cost, least_cost)

    def _is_hopeless(self, trial: Trial, steered: Trial) -> bool:
        return self.cost(trial) > self._trials.work_of(steered) * self._trials.steering_cost
