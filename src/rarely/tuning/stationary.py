"""Learning a guide that does not depend on the time: first from the score alone, then from the state."""

import math
from dataclasses import replace

import numpy as np

from rarely.methods.adaptive_splitting import AdaptiveSplitting
from rarely.methods.guided_splitting import GuidedSplitting
from rarely.methods.learned_guide import LearnedGuide
from rarely.methods.rounding import rounded, rounded_knots
from rarely.problem import DynamicProblem
from rarely.tuning.harmonic import fit_harmonic, slice_noise
from rarely.tuning.moves import Moves, Recorder, informative, joined
from rarely.tuning.tempering import WORTH_A_TRIAL, best_temperatures
from rarely.tuning.trials import Trial, Trials

_LEAST_PARTICLES = 400
_MOST_ROUNDS = 10
_KEPT_MOVES = 100_000
_DEFENSIVE = 0.06  # the defensive allocation, which is `GuidedSplitting.reserve`
_DEFENSIVE_WITH_DEADLINE = 2.0  # most paths then idle where the committor is flat, and need few particles
_MOST_LEVELS = 48


def learn_stationary(trials: Trials, calls_each: float, noise: float, *, insist: bool) -> list[Trial]:
    """`noise` is the variance of the log committor that a slice should add."""
    pilot_run = trials.run(AdaptiveSplitting(trials.affordable(100, 100 * calls_each, least=8), keep=0.6))
    while not pilot_run.found and insist and trials.is_patient(pilot_run):
        particles = pilot_run.method.particles
        pilot_run = trials.run(
            AdaptiveSplitting(trials.affordable(8 * particles, pilot_run.run.calls / particles), keep=0.6)
        )
    if not pilot_run.found:
        return []
    guide = _from_levels(trials.problem, pilot_run)
    defensive = _DEFENSIVE if math.isinf(trials.problem.horizon) else _DEFENSIVE_WITH_DEADLINE
    # A first guess, from the cost of a level; the trials correct it.
    depth = max(-pilot_run.run.log_probability, 1.0)
    steps = math.ceil(min(pilot_run.run.calls / pilot_run.method.particles / depth**2, calls_each) / 4)
    particles = trials.affordable(
        max(_LEAST_PARTICLES, pilot_run.method.particles),
        pilot_run.run.calls / pilot_run.method.particles / 4,
    )
    method, made = GuidedSplitting(particles, (guide,), steps=steps, reserve=defensive), []
    remembered, tempered = None, list[Trial]()
    for number in range(_MOST_ROUNDS):
        recorder = Recorder(trials.problem, _KEPT_MOVES)
        made.append(trial := trials.run(method, recorder))
        slices = recorder.slices()
        if not slices:
            break
        moves = joined(slices)
        noisiness = slice_noise(moves, guide)
        factor = float(np.clip(noise / max(noisiness, 1e-9), 1 / 8, 8))
        settled = 0.7 < factor < 1.4 or (steps == 1 and factor < 1.5)
        # The state's numbers, which enter from the second fit on, get two tries.
        tried = number > 2 or not informative(moves.before)
        if number and settled and (temperature := _temperature(trials, steps, noisiness)) > 1:
            size = trials.next_size(tempered[-1], _LEAST_PARTICLES) if tempered else method.particles
            tempered += trials.run_tempered(replace(method, particles=size, temperatures=(temperature,)))
            if tried and trials.have_tempered_enough(tempered):
                break
        if tried and trials.have_enough(made, patient=insist) and (settled or number > 3):
            break
        steps = steps if settled else max(round(steps * factor), 1)
        if trial.found:
            remembered = _with_earlier(moves, remembered)
            guide = fit_harmonic(remembered, guide, coordinates=number > 0)
        particles = trials.next_size(trial, _LEAST_PARTICLES)
        starts = trials.starts_for(recorder.start_variance, particles)
        method = replace(method, particles=particles, guides=(guide,), steps=steps, starts=starts)
    return made + tempered


def _temperature(trials: Trials, steps: int, noise: float) -> float:
    """1, unless single steps are so noisy that drawing them wider promises much."""
    (temperature,), (left,) = best_temperatures(
        np.array([noise]), np.array([trials.tempered_normals * steps])
    )
    return float(temperature) if WORTH_A_TRIAL * math.expm1(left) < math.expm1(noise) else 1.0


def _with_earlier(moves: Moves, earlier: Moves | None) -> Moves:
    """A good guide keeps its particles in a narrow band. Earlier moves still tell what lies beside it."""
    if earlier is None or len(earlier.before) != len(moves.before):
        return moves
    return joined([moves, earlier.take(slice(None, None, 2))])


def _from_levels(problem: DynamicProblem, pilot_run: Trial) -> LearnedGuide:
    """The committor at a level is the whole probability over that of reaching the level."""
    stages = pilot_run.run.stages
    levels = stages["level"] * (problem.sign if problem.guide is None else 1.0)
    logs = pilot_run.run.log_probability - np.append(0.0, stages["log10"][:-1])[: len(stages)] * math.log(10)
    if problem.guide is None:
        levels, logs = np.append(levels, problem.target), np.append(logs, 0.0)
    finite = abs(levels) < 1e300
    levels, logs = levels[finite], np.minimum(logs[finite], 0.0)
    if not len(levels):
        return LearnedGuide((0.0,), (0.0,))
    knots = rounded_knots(levels[np.linspace(0, len(levels) - 1, _MOST_LEVELS).astype(int)])
    return LearnedGuide(tuple(knots), tuple(rounded(np.interp(knots, levels, logs), 10.0)))
