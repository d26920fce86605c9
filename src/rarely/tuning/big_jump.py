"""For an event that a single big jump can make at any time, which no fitted guide foresees.

Every step is tempered. The committor is taken to be the same at all states short of the threshold, and the
defensive allocation spreads particles over their scores, for the routes that take several steps.
"""

import math

import numpy as np

from rarely.methods.guided_splitting import GuidedSplitting
from rarely.methods.learned_guide import LearnedGuide
from rarely.methods.method import Method
from rarely.methods.rounding import rounded_knots, significant
from rarely.tuning.trials import Trials

_MOST_STEPS = 1000
_PARTICLES = 4000
_RARITY = 300  # about one tempered draw in this many makes the event


def try_big_jump(trials: Trials) -> None:
    """Only where tempering has found the event, and at a higher cost than this should have."""
    problem, steps = trials.problem, math.ceil(trials.problem.horizon)
    tempered = [trial for trial in trials.done if trial.found and _is_tempered(trial.method)]
    if not tempered or not trials.tempered_normals or problem.guide is not None or steps > _MOST_STEPS:
        return
    if any(
        trial.sound and trial.work < steps * (steps + _RARITY) and trial.tail_index < 0.5
        for trial in tempered
    ):
        return
    lowest = tempered[-1].run.lowest
    if not -1e30 < lowest < problem.target:
        return
    knots = np.append(rounded_knots(np.linspace(lowest, problem.target, 24))[:-1], problem.target)
    depth = significant(min(max(trial.run.log_probability for trial in tempered), -1.0), 3)
    guide = LearnedGuide(tuple(knots), (depth,) * (len(knots) - 1) + (0.0,))
    temperature = max(tempered[-1].method.temperatures)
    method = GuidedSplitting(
        trials.affordable(_PARTICLES, steps),
        (guide,) * steps,
        clocks=tuple(range(steps)),
        reserve=1.0,
        temperatures=(temperature,) * steps,
    )
    trials.run_tempered(method)


def _is_tempered(method: Method) -> bool:
    return isinstance(method, GuidedSplitting) and bool(method.temperatures)
