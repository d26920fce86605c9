"""For an event that one long draw can make at any time, which no fitted guide foresees.

Every step is heated. All states short of the threshold are taken to have the same chance, and the reserve
spreads particles over their scores, for the ways that take several steps.
"""

import math

import numpy as np

from rarely.methods.guided_splitting import GuidedSplitting
from rarely.methods.learned_guide import LearnedGuide
from rarely.methods.rounding import rounded_knots, significant
from rarely.tuning.trials import Trials

_MOST_STEPS = 1000
_PARTICLES = 4000
_RARITY = 300  # about one heated draw in this many makes the event


def try_leaps(trials: Trials) -> None:
    """Only where heat has found the event, and at a higher cost than this should have."""
    problem, steps = trials.problem, math.ceil(trials.problem.horizon)
    hot = [trial for trial in trials.done if getattr(trial.method, "temperatures", None) and trial.found]
    if not hot or not trials.tempered_normals or problem.guide is not None or steps > _MOST_STEPS:
        return
    if any(trial.sound and trial.work < steps * (steps + _RARITY) and trial.heaviness < 0.5 for trial in hot):
        return
    lowest = hot[-1].run.lowest
    if not -1e30 < lowest < problem.target:
        return
    knots = np.append(rounded_knots(np.linspace(lowest, problem.target, 24))[:-1], problem.target)
    depth = significant(min(max(trial.run.log_probability for trial in hot), -1.0), 3)
    guide = LearnedGuide(tuple(knots), (depth,) * (len(knots) - 1) + (0.0,))
    temperature = max(hot[-1].method.temperatures)
    method = GuidedSplitting(
        trials.affordable(_PARTICLES, steps),
        (guide,) * steps,
        clocks=tuple(range(steps)),
        reserve=1.0,
        temperatures=(temperature,) * steps,
    )
    trials.run_heated(method)
