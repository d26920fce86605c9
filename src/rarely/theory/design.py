"""The best fixed splitting for a probability and a budget (Lagnoux, 2006, section 3.2).

With M intermediate levels, the variance is least when each of the M + 1 stages has the same chance
p = P^(1 / (M + 1)) and every factor is 1 / p. For a budget C the relative variance is then her (29),

    (M + 1)^2 h(p) (1 / p - 1) / C,

and the best M is found by trying each, since her equation (30) can have several roots.
"""

import math
from dataclasses import dataclass

import numpy as np

from rarely import checks
from rarely.theory.branching import Cost, branching_variance, costs
from rarely.theory.deviations import deviation_bound

MOST_THRESHOLDS = 5000


@dataclass(frozen=True)
class Plan:
    """A design for fixed splitting. `thresholds` counts the intermediate levels, `particles` the roots.

    Its error and bounds assume that success at a level does not depend on where the last was entered.
    """

    probability: float
    budget: float
    thresholds: int
    particles: int

    @property
    def level_probability(self) -> float:
        return self.probability ** (1 / (self.thresholds + 1))

    @property
    def factor(self) -> float:
        """The mean number of paths that leave a level for each that arrives."""
        return 1 / self.level_probability

    @property
    def relative_error(self) -> float:
        """The relative standard error, with the factor rounded at random at each split."""
        return math.sqrt(branching_variance(self._chances, self.factor, particles=self.particles))

    def deviation_bound(self, alpha: float, kind: str = "chernoff") -> float:
        """A bound on the chance of a relative error of `alpha` or more: see `theory.deviation_bound`."""
        return deviation_bound(alpha, self._chances, self.factor, particles=self.particles, kind=kind)

    @property
    def _chances(self) -> list[float]:
        return [self.level_probability] * (self.thresholds + 1)

    def __str__(self) -> str:
        miss = 3 * self.relative_error
        chernoff, chebyshev = (self.deviation_bound(miss, kind) for kind in ("chernoff", "chebyshev"))
        return (
            f"Fixed splitting for a probability of {self.probability:.3g} on a budget of {self.budget:.3g}\n"
            f"  thresholds         {self.thresholds}\n"
            f"  level probability  {self.level_probability:.4g}\n"
            f"  factor             {self.factor:.4g}\n"
            f"  particles          {self.particles:,}\n"
            f"  relative error     {100 * self.relative_error:.3g}%\n"
            f"The chance of missing by {100 * miss:.3g}% or more is at most "
            f"{chernoff:.2g} (Chernoff) or {chebyshev:.2g} (Chebyshev).\n"
            "These assume that success at a level does not depend on where the last level was entered."
        )


def plan(
    probability: float, budget: float, cost: Cost | None = None, *, thresholds: int | None = None
) -> Plan:
    """Lagnoux's optimal design for estimating about this `probability` at a mean cost of `budget`.

    `cost(p)` is the mean cost of one path towards a level that it reaches with chance p; left out, every
    path costs 1. `thresholds` fixes the number of intermediate levels.
    """
    probability, budget = checks.fraction("probability", probability), checks.positive("budget", budget)
    if thresholds is None:
        thresholds = _best_thresholds(probability, cost)
    elif (thresholds := checks.count("thresholds", thresholds, least=0)) > MOST_THRESHOLDS:
        raise ValueError(f"thresholds must be at most {MOST_THRESHOLDS}, not {thresholds}")
    stages = thresholds + 1
    root_cost = stages * costs(cost, np.array([probability ** (1 / stages)]))[0]
    if budget < root_cost:
        raise ValueError(f"a budget of {budget:g} does not pay for one particle, which costs {root_cost:g}")
    return Plan(probability, budget, thresholds, round(budget / root_cost))


def _best_thresholds(probability: float, cost: Cost | None) -> int:
    stages = np.arange(1, MOST_THRESHOLDS + 2)
    # Chances below 1e-30 are never the best, and a user's cost may overflow on them.
    stages = stages[math.log10(probability) / stages >= -30]
    log_chances = math.log(probability) / stages
    best = stages[np.argmin(stages**2 * costs(cost, np.exp(log_chances)) * np.expm1(-log_chances))]
    if best == stages[-1]:
        raise ValueError(
            f"with this cost the variance still falls at {MOST_THRESHOLDS} thresholds, as it does when "
            "cost(p) vanishes at p = 1: add the overhead of a split to the cost, or give thresholds="
        )
    return int(best) - 1
