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
    """A design for `FixedSplitting`, which `plan` makes and `FixedSplitting.from_plan` turns into a method.

    Its error and bounds assume that success at a level does not depend on where the last was entered.

    Attributes
    ----------
    probability : float
        The probability that it was designed for.
    budget : float
        The mean cost of a run.
    thresholds : int
        The number of intermediate levels.
    particles : int
        The number of paths that start.

    Examples
    --------
    >>> design = rarely.plan(1e-9, budget=1e8)
    >>> round(design.factor, 1), round(design.relative_error, 4)
    (4.9, 0.0026)
    >>> design.deviation_bound(0.01) < 0.002
    True
    """

    probability: float
    budget: float
    thresholds: int
    particles: int

    @property
    def level_probability(self) -> float:
        """The probability of reaching each level from the one before."""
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
        """Bound the probability that a run of this design has a relative error of `alpha` or more.

        Parameters
        ----------
        alpha : float
            The relative error: 0.1 is 10%.
        kind : {"chernoff", "chebyshev", "chernoff-closed"}
            Which bound: see `rarely.theory.deviation_bound`.

        Returns
        -------
        float
            The upper bound.
        """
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
    """Design the `FixedSplitting` of least variance for a budget (Lagnoux 2006, equation 29).

    With M intermediate levels, each is best reached with the same probability p = P^(1 / (M + 1)), and the
    best factor is 1 / p. The relative variance is then

        (M + 1)^2 cost(p) (1 / p - 1) / budget.

    If all paths cost the same, that is least near p = 0.2.

    Parameters
    ----------
    probability : float
        A rough value of the probability P.
    budget : float
        The mean cost of a run: in paths from one level to the next, unless `cost` is given.
    cost : callable, optional
        `cost(p)` is the mean cost of a path that reaches its level with probability p. By default it is 1.
    thresholds : int, optional
        The number M of intermediate levels. By default it is the best.

    Returns
    -------
    Plan
        The design, with its error.

    Examples
    --------
    >>> design = rarely.plan(1e-9, budget=1e8)
    >>> design.thresholds, design.particles
    (12, 7692308)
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
