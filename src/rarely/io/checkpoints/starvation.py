"""Whether a saved method, which a pilot chose under a budget that has since been raised, is worth keeping."""

import math

from rarely.estimators.stopping import Goal
from rarely.results.pooling import Pool
from rarely.tuning.pilot import Pilot

_FELT = 0.005  # a pilot that took less of a budget was not held back by it
_RAISED = 2.0  # under this factor on a budget, a second pilot would be as starved as the first
_NEARLY_DONE = 2.0  # times the calls so far; with no more to go, starting again cannot gain much
_SOUND = 20.0  # independent ancestors, from which the calls to go can be told


def should_tune_again(then: Pilot, now: Pilot, calls: int, seconds: float, pool: Pool | None) -> bool:
    """`then` made these `calls` in these `seconds`, and its method has made the runs in `pool`."""
    spent = calls + (0 if pool is None else pool.calls)
    by_calls = _was_starved(calls, then.max_calls, now.max_calls)
    by_seconds = _was_starved(seconds, then.max_seconds, now.max_seconds)
    has_calls = (now.max_calls or math.inf) >= _RAISED * spent
    has_seconds = (now.max_seconds or math.inf) >= (then.max_seconds or _RAISED * seconds)
    if not ((by_calls or by_seconds) and has_calls and has_seconds):
        return False
    if pool is None or then.notes:
        return True
    precision, goal = pool.precision(), _goal(now)
    if goal.is_met(pool, precision) or (then.rtol is not None and _goal(then).is_met(pool, precision)):
        return False
    to_go = (goal.runs_needed(pool, precision) / len(pool) - 1) * pool.calls
    return precision.effective_size < _SOUND or to_go > _NEARLY_DONE * spent


def _was_starved(used: float, budget: float | None, present: float | None) -> bool:
    return budget is not None and used >= _FELT * budget and (present or math.inf) >= _RAISED * budget


def _goal(pilot: Pilot) -> Goal:
    return Goal(pilot.rtol, pilot.runs, pilot.max_calls, pilot.max_seconds)
