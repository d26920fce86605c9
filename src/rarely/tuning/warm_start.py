"""A pilot that starts from the method of a neighbouring problem, as in numerical continuation.

A method that was tuned for one value of a parameter is several times worse a few percent away, and knows of
no route that opens there. So it is not reused. It guides a smaller search of the new problem, which looks for
routes as a whole pilot does, and the method is fitted anew to what that finds. At any surprise the whole
pilot takes over, and so it does if the runs are not to be trusted.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from rarely.backends.static import Sampled
from rarely.backends.steering import Steering
from rarely.errors import ModelError
from rarely.methods.importance_sampling import ImportanceSampling
from rarely.methods.method import Method
from rarely.methods.mixture import NormalMixture
from rarely.methods.monte_carlo import MonteCarlo
from rarely.methods.rounding import significant
from rarely.methods.settling import Settled, steady_state
from rarely.methods.slices import Slicing
from rarely.methods.steered_splitting import SteeredSplitting, Tables
from rarely.models.executables.program import Program
from rarely.problem import DynamicProblem, Kind
from rarely.results.records import BaseResult, record_of
from rarely.tuning import account
from rarely.tuning.choice import choose
from rarely.tuning.dynamic import choose_dynamic
from rarely.tuning.pilot import Pilot
from rarely.tuning.static.allowance import Allowance
from rarely.tuning.static.exploring import Explorer
from rarely.tuning.static.proposal import Proposal
from rarely.tuning.steering.exploring import Exploration, turned_up
from rarely.tuning.steering.rounds import SteeringRounds
from rarely.tuning.trials import PilotBudgetSpent, Trials

CARRIED = "The pilot started from the method of a neighbouring point."
_SEARCH = 0.5  # of the particles of one of a whole pilot's searches
_FAR = 0.2  # a neighbour whose ln P differs by more than this share has been a poor guide
_LEAST_RUNS = 0.5  # of the calls of exploring, as for a whole pilot
_RUN, _LARGEST_RUN = 0.6, 2**15  # particles: as a share of those that the neighbour needed, and at most
_PATIENCE = 12  # times the calls of the neighbour's runs
_SETTLING = (
    0.125  # of a whole pilot's least steps toward the steady state; no burn-in is under the neighbour's
)
_COMMON = 0.01  # over this probability, a whole pilot is cheap and may choose plain Monte Carlo
_PLAIN_PATHS = 32  # that measure the length of a path
_BATCH, _EXPLORERS = 250, 80  # of a whole pilot of a static event, at the default rtol
_WORSE = 3.0  # times the neighbour's variance: a refitted proposal with more has lost its way


def choose_after(earlier: BaseResult, pilot: Pilot) -> Method:
    """`earlier` is a sound result of the neighbour."""
    problem, method = pilot.factory.problem, earlier.method
    if pilot.attempt or problem.kind is not record_of(earlier).kind or not earlier.probability < _COMMON:
        return choose(pilot)
    found = None
    with suppress(ModelError, PilotBudgetSpent):  # a whole pilot knows how to go on, or what to report
        if isinstance(method, ImportanceSampling) and isinstance(method.proposal, NormalMixture):
            found = _refitted_mixture(earlier, pilot)
        elif isinstance(problem, DynamicProblem) and not isinstance(problem.model, Program):
            if not (
                isinstance(method, SteeredSplitting) and isinstance(Tables.of(method).steering, Steering)
            ):
                return choose_dynamic(pilot, partial(_WarmRounds, earlier))  # a rival won, and may again
            found = _refitted_steering(earlier, pilot)
    if found is None:
        return choose(pilot)
    pilot.account.insert(0, CARRIED)
    return found


class _WarmRounds(SteeringRounds):
    """The neighbour's method stands in for the first explorations, and one follows it up."""

    def __init__(
        self, earlier: BaseResult, trials: Trials, path_steps: float, settled: Settled | None = None
    ) -> None:
        super().__init__(trials, path_steps, settled)
        self._log_earlier, method, plan = earlier.log10 * math.log(10), earlier.method, self.exploration
        self._follow_ups, self._is_guided = 0, isinstance(method, SteeredSplitting)
        if isinstance(method, SteeredSplitting):
            fitted = _tables_for(method, plan, trials.engine().choices)
            plan = replace(plan, particles=math.ceil(_SEARCH * plan.particles), fitted=fitted)
            if plan.slicing.regeneration is None and method.steps < plan.slicing.steps:
                plan = replace(plan, slicing=Slicing(method.steps))
        self.exploration = replace(plan, log_guess=(1 + _FAR) * self._log_earlier)

    def explore(self) -> None:
        super().explore()
        if self.committor is not None:
            is_far = abs(math.log(self.committor.probability) / self._log_earlier - 1) > _FAR
            if is_far or not (self._is_guided or self.has_one_number):
                self.follow_up(growth=1 / _SEARCH if self._is_guided else 1.0)


def _tables_for(method: SteeredSplitting, plan: Exploration, moves: int) -> Tables:
    """The method's cells, with a law for just the slots and the moves of the new problem."""
    tables, plain = Tables.of(method), turned_up(plan.draws, 0.0, 1, plan.reach, moves)
    old, cells = tables.steering, tables.tree.size
    shifts, shares, factors = (
        np.repeat(row, cells, 0) for row in (plain.shifts, plain.tail_shares, plain.factors)
    )
    if isinstance(old, Steering):
        firsts = zip(
            np.cumsum([0, *old.slots]),
            np.cumsum([0, *plain.slots]),
            map(min, old.slots, plain.slots),
            strict=False,
        )
        for source, place, count in firsts:
            taken, given = slice(source, source + count), slice(place, place + count)
            shifts[:, given], shares[:, given] = old.shifts[:, taken], old.tail_shares[:, taken]
            plain.histograms[given] = old.histograms[taken]
        factors = old.factors if old.factors.shape == factors.shape else factors
    return tables._replace(steering=replace(plain, shifts=shifts, tail_shares=shares, factors=factors))


def _refitted_steering(earlier: BaseResult, pilot: Pilot) -> Method | None:
    """No trial is made of the fit. The runs are its trial, and the neighbour's say how many they will be."""
    trials, old, settled = Trials(pilot), earlier.method, None
    if trials.problem.kind is Kind.STEADY_STATE:
        settled = steady_state(trials.engine(), _SETTLING)
        if not settled.forgets:
            return None
        settled = replace(settled, burn_in=max(settled.burn_in, old.cycles[0]))
        path_steps = settled.calls_in(settled.memory)
    else:
        path_steps = max(trials.run(MonteCarlo(_PLAIN_PATHS)).run.calls / _PLAIN_PATHS, 1.0)
    (rounds := _WarmRounds(earlier, trials, path_steps, settled)).explore()
    if rounds.committor is None or not rounds.is_explored or rounds.committor.probability > 2 * _COMMON:
        return None
    explored = trials.last_of(Exploration)
    unit_variance = earlier.relative_error**2 * old.particles * len(earlier.runs)
    stand_in = replace(explored, method=rounds.method(explored.method.particles))
    method = trials.sized(stand_in, unit_variance, least_calls=_LEAST_RUNS * rounds.calls)
    if pilot.runs is pilot.max_calls is pilot.max_seconds is None:  # each run has a cost of its own
        method = replace(
            method,
            particles=max(method.particles, int(min(_RUN * unit_variance / trials.goal, _LARGEST_RUN))),
        )
    as_before = record_of(earlier).run_calls.sum() * max(earlier.relative_error**2 / trials.goal, 1.0)
    pilot.patience = _PATIENCE * float(max(as_before, rounds.calls))
    pilot.account[:] = account.account_of(rounds, trials.problem.sign)
    return method


def _refitted_mixture(earlier: BaseResult, pilot: Pilot) -> Method | None:
    """The neighbour's bumps are moved to the new event, and must then cover points that are found afresh."""
    engine, mixture = pilot.factory.pilot_engine(), earlier.method.proposal
    if isinstance(space := engine.backend.space, Sampled) or space.dimension != len(mixture.bumps[0].mean):
        return None
    error, budget = (pilot.rtol or 0.05) / 2, Allowance.of(pilot, engine)
    allowance, effort = budget.for_learning(math.inf), min(max(0.025 / error, 0.6), 8.0)
    proposal = Proposal(engine, _BATCH, budget.for_learning(earlier.calls))
    proposal.bumps = Proposal.bumps_of(mixture)
    if not proposal.bumps or allowance.left < 20 * _BATCH or not proposal.try_out().effective_size:
        return None
    proposal.refine()
    trial, before = proposal.trial, earlier.relative_error**2 * earlier.method.particles * len(earlier.runs)
    if trial.effective_size < 25 or trial.variance > _WORSE * (1 + before):
        return None
    depth = max(-special.ndtri_exp(min(trial.log_probability, -1.0)), 2.0)
    wanted = max(int(_SEARCH * _EXPLORERS * effort), 6 * len(proposal.bumps))
    explorer, coverage = Explorer(engine, depth, wanted, allowance), proposal.coverage()
    if len((widened := explorer.widened()).scores) < wanted / 4:
        return None
    points = explorer.settled([explorer.axial(), widened], coverage.doubts)
    pilot.log_least = max(pilot.log_least, trial.log_least)
    if not coverage.covers(np.vstack([points, explorer.images(points)])):
        return None
    proposal.reweigh()
    needed = (1 + trial.variance) / error**2
    particles = min(
        max(needed / (pilot.runs or 5), 250 * (1 + trial.variance)), budget.left / 1.5 / (pilot.runs or 3)
    )
    pilot.patience = _PATIENCE * max(needed, particles)
    return ImportanceSampling(max(int(significant(min(particles, 10**6), 2)), 10), proposal.finished())
