"""The method for a Hitting or an Endpoint event: whichever gave the least variance times calls on a fresh run."""

import math
from contextlib import suppress

from rarely.events import Hitting
from rarely.methods.adaptive_splitting import AdaptiveSplitting
from rarely.methods.guided_splitting import GuidedSplitting
from rarely.methods.method import Method
from rarely.methods.monte_carlo import MonteCarlo
from rarely.tuning.pilot import Pilot
from rarely.tuning.stationary import learn_stationary
from rarely.tuning.timed import MOST_SLICES, learn_timed
from rarely.tuning.trials import Spent, Trial, Trials

# A selection costs as much as several compiled steps, and next to nothing beside an uncompiled one.
_SLICE_NOISE = {"compiled": 0.7, "vectorized": 0.4, "python": 0.3}
_COMMON = 0.02  # over this probability, splitting has nothing to gain
_SIMPLER = 1.25  # a guide with terms must be this much better than one without


def choose_dynamic(pilot: Pilot) -> Method:
    trials = Trials(pilot)
    with suppress(Spent):
        few = trials.run(MonteCarlo(4))
        plain = trials.run(MonteCarlo(trials.affordable(300, 10 * few.run.calls / 4, least=4)))
        if plain.precision.hits >= max(_COMMON * plain.method.particles, 5) or not plain.run.calls:
            return _monte_carlo(trials, plain, plain.run.log_probability)
        _learn(trials, plain.run.calls / plain.method.particles)
    if not trials.done:
        return MonteCarlo(4)
    plain = [trial for trial in trials.done if isinstance(trial.method, MonteCarlo)][-1]
    found = [trial for trial in trials.done if trial.found and not isinstance(trial.method, MonteCarlo)]
    if not found:
        return _unlearned(trials)
    best = min(found, key=lambda trial: trials.work_of(trial) * _complexity(trial))
    best = best if best.sound else found[-1]
    plain_work = math.expm1(min(-best.run.log_probability, 700)) * plain.run.calls / plain.method.particles
    if best.sound and plain_work < 1.5 * best.work:
        return _monte_carlo(trials, plain, best.run.log_probability)
    return trials.sized(best)


def _learn(trials: Trials, calls_each: float) -> None:
    event, noise, timed = trials.event, _SLICE_NOISE[trials.mode], []
    if math.isfinite(event._horizon):
        timed = learn_timed(trials, calls_each, noise, coordinates=True)
    uses_state = any(guide.terms for trial in timed for guide in trial.method.guides)
    sound = bool(timed) and timed[-1].sound
    if uses_state and (not sound or isinstance(event, Hitting) or trials.pilot.attempt):
        learn_timed(trials, calls_each, noise, coordinates=False)
    crowded = sound and len(timed[-1].method.guides) > MOST_SLICES / 5
    if isinstance(event, Hitting) and (not sound or uses_state or crowded or event.before is not None):
        learn_stationary(trials, calls_each, noise, insist=not sound)


def _complexity(trial: Trial) -> float:
    if not isinstance(trial.method, GuidedSplitting):
        return 3.0  # adaptive splitting takes longer over each call
    return _SIMPLER if any(guide.terms for guide in trial.method.guides) else 1.0


def _monte_carlo(trials: Trials, plain: Trial, log_probability: float) -> Method:
    method = trials.sized(plain, unit_variance=min(max(math.expm1(min(-log_probability, 700)), 0.1), 1e12))
    trials.pilot.patience = math.inf
    return method


def _unlearned(trials: Trials) -> Method:
    """No trial saw the event. One more run says how far the particles get, or finds it after all."""
    last = trials.done[-1]
    if isinstance(last.method, MonteCarlo) and isinstance(trials.event, Hitting):
        return AdaptiveSplitting(8, keep=0.5)  # the budget ended the pilot
    method = trials.sized(last, unit_variance=0.02 * last.method.particles)
    trials.pilot.patience = 1.0 if trials.pilot.max_calls is None else math.inf
    return method
