"""Reasons to distrust a pooled estimate. Each says what was seen and what to try."""

import math

import numpy as np

from rarely.flags import OF_ONE_CALL, Doubt, recognised
from rarely.results.intervals import Precision
from rarely.results.pooling import MANY_RUNS, Pool
from rarely.results.run import SMALL_EFFECTIVE_SIZE

_FEW_WEIGHTS = 20.0
ONLY_A_BOUND = "so the estimate is 0 and the interval gives only an upper bound."


def doubts(pool: Pool, precision: Precision, sign: float, if_unreached: str = ONLY_A_BOUND) -> list[str]:
    """`if_unreached` says what follows for the answer if no run reached the event."""
    # A note that one run in many makes is that run's bad luck, and shows in their spread.
    found = [note for note, runs in pool.notes.items() if runs >= 0.1 * len(pool) and not _is_of_model(note)]
    found += {recognised(note).flag: note for note in pool.notes if _is_of_model(note)}.values()
    found = [note for note in found if recognised(note).flag not in OF_ONE_CALL]  # the study adds those
    if not len(pool):
        return found
    if precision.log_value == -math.inf:
        return [_never_reached(pool, sign, if_unreached), *found]
    effective_size, run = precision.effective_size, pool.first[0]
    if precision.trials:
        return found
    if run.independent and effective_size < _FEW_WEIGHTS and effective_size < len(pool) * run.particles / 2:
        found.append(
            Doubt(
                "few-weights",
                f"A few weights carry the estimate, about {effective_size:.1f} in effect, so larger ones "
                "may have "
                "been missed. Use more particles, or a proposal that is closer to the event and wider.",
            )
        )
    elif len(pool) >= MANY_RUNS and (runs := _effective_runs(pool)) < SMALL_EFFECTIVE_SIZE:
        found.append(
            Doubt(
                "few-runs",
                f"A few runs carry the estimate, about {runs:.1f} of {len(pool):,}, so it may be far too "
                "low. Use more particles in each run, or a better guide.",
            )
        )
    elif effective_size < SMALL_EFFECTIVE_SIZE and precision.log_value < 0:
        found.append(
            Doubt(
                "few-ancestors",
                f"The genealogy has collapsed: the estimate descends from about {effective_size:.1f} "
                "independent "
                "ancestors, too few for an error bar. Use more particles or more runs, or a better guide.",
            )
        )
    return found


def _is_of_model(note: str) -> bool:
    """Only a few runs are audited, and what they show holds for all."""
    return recognised(note).flag in ("unrepeatable", "hidden-state", "time-step")


def _effective_runs(pool: Pool) -> float:
    logs = pool.column("log_probability")
    weights = np.exp(logs - logs.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def _never_reached(pool: Pool, sign: float, bound: str) -> Doubt:
    if pool.highest < pool.lowest:
        return Doubt("never-reached", f"The event was never reached, {bound}")
    best, moved = f"{sign * pool.highest + 0.0:.8g}", "rose" if sign > 0 else "fell"
    if pool.highest == pool.lowest:
        return Doubt(
            "flat-score",
            f"The score never {moved}: it was {best} at best for every particle, {bound} Check the score, "
            "or give one (or a guide) that grows on the way to the event. In a Hitting event, a start that "
            "is already in `before` ends every path at once.",
        )
    return Doubt(
        "never-reached",
        f"The event was never reached: the {'highest' if sign > 0 else 'lowest'} score seen was {best}, "
        f"{bound} Check that the threshold can be reached, or use more particles or a better guide.",
    )
