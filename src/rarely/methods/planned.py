"""Where the levels of a plan lie: at equal steps down the tail that a pilot has measured."""

import numpy as np

from rarely.methods.rounding import significant
from rarely.problem import Kind
from rarely.results.records import BaseResult, record_of
from rarely.theory.design import Plan


def planned_levels(plan: Plan, pilot: BaseResult) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The levels, as scores, and their factors.

    Where the score moves in steps, the chances cannot all be the plan's, so each factor is 1 over the chance
    of its own stage, and levels that coincide count once.
    """
    if not isinstance(plan, Plan) or not isinstance(pilot, BaseResult):
        raise TypeError("from_plan needs a Plan, from rarely.plan, and then a Result, from rarely.estimate")
    if (kind := record_of(pilot).kind) is not Kind.HITTING:
        raise ValueError(f"the pilot must be the result of a Hitting event, not of a {kind.value}")
    if pilot.log10 == -np.inf:
        raise ValueError("the pilot never reached the event, so it cannot place levels. Use more particles")
    law = record_of(pilot).known_law()
    scores = law.sign * law.sketch.knots[law.sketch.knots < law.target]
    logs = law.points(scores).logs / np.log(10)
    useful = (logs < -0.01) & (logs > pilot.log10 + 0.01)
    scores, logs = scores[useful], logs[useful]
    if not len(scores):
        return (), ()
    wanted = pilot.log10 * np.arange(1, plan.thresholds + 1) / (plan.thresholds + 1)
    chosen = np.unique(abs(logs - wanted[:, None]).argmin(axis=1))
    factors = np.maximum(10 ** -np.diff(logs[chosen], append=pilot.log10), 1.0)
    return tuple(scores[chosen].tolist()), tuple(significant(factor, 4) for factor in factors)
