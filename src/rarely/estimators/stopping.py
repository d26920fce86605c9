"""The sequential stopping rule: when to stop, and how many runs to make before asking again.

Runs come in batches whose sizes follow from the earlier runs alone, so workers cannot change the result.
With n runs and a relative variance v of their mean, an interval within rtol takes about
n v (2 / ln(1 + rtol))^2 runs in all.
"""

import math
from dataclasses import dataclass

from rarely.methods.method import DEEPEST_LOG
from rarely.results.intervals import Precision
from rarely.results.pooling import Pool

DEFAULT_RTOL = 0.05
MOST_RUNS = 10**6
# An error bar that rests on less can be small by luck, and stopping on it would select for that luck.
_LEAST_DEGREES_OF_FREEDOM, _LEAST_EFFECTIVE_SIZE = 12.0, 20.0
# With no hit at all after this many calls, runs or propagations, the event is taken to be out of reach.
_PATIENT_CALLS = {"compiled": 2 * 10**8, "vectorized": 2 * 10**7, "python": 10**6}
_PATIENT_RUNS, _PATIENT_PROPAGATIONS = 2000, 20_000


@dataclass(frozen=True)
class Goal:
    """Exactly one of `rtol` and `runs` is given."""

    rtol: float | None
    runs: int | None
    max_calls: int | None
    max_seconds: float | None

    def is_met(self, pool: Pool, precision: Precision) -> bool:
        if self.rtol is None:
            return len(pool) == self.runs
        return (
            precision.degrees_of_freedom >= _LEAST_DEGREES_OF_FREEDOM
            and precision.effective_size >= _LEAST_EFFECTIVE_SIZE
            and precision.reach <= self.rtol
        )

    def runs_needed(self, pool: Pool, precision: Precision) -> float:
        """In all, as far as can be told now."""
        if self.rtol is None:
            return self.runs or 1
        if precision.log_value == -math.inf:
            return 2 * len(pool)
        return len(pool) * precision.variance * (2.0 / math.log1p(self.rtol)) ** 2

    def batch_size(self, pool: Pool, precision: Precision) -> int:
        done = len(pool)
        if not done:
            return 1
        wanted = math.ceil(self.runs_needed(pool, precision)) - done
        if self.rtol is None:
            return min(wanted, max(16 * done, 64))
        return min(max(wanted, 1 + done // 20), 3 * done, MOST_RUNS - done)

    def is_hopeless(self, pool: Pool, precision: Precision, mode: str) -> bool:
        """Has so much work found no hit that more would not help?"""
        if self.rtol is None or precision.log_value > -math.inf or not len(pool):
            return False
        if precision.log_ceiling < DEEPEST_LOG:
            return True
        patience = _PATIENT_CALLS[mode] // (10 if pool.highest == pool.lowest else 1)
        return (
            pool.calls >= patience or len(pool) >= _PATIENT_RUNS or pool.propagations >= _PATIENT_PROPAGATIONS
        )

    def shortfall(self, cause: str, pool: Pool, precision: Precision, asked_rtol: float | None) -> str:
        """The warning for a study that `cause` ended before this goal was met."""
        if not len(pool):
            return (
                f"{cause} before any run had finished, so nothing is known. Raise it, or use fewer particles."
            )
        if self.rtol is None:
            return f"{cause} after {len(pool):,} of the {self.runs:,} runs. Raise it, or ask for fewer."
        if not self.rtol < precision.reach < math.inf:
            return f"{cause} before the error bar had settled. Raise it."
        reached = (
            f"with the interval within {precision.reach:.1%} and not {100 * (asked_rtol or self.rtol):g}%"
        )
        return f"{cause} {reached}. Raise it, or ask for a larger rtol."
