"""Closed forms from the papers: what the methods should cost and how much they should vary.

Nothing here simulates. Every variance is relative: the variance of the estimate over the square of what it
estimates. The splitting formulas assume that success at a level does not depend on where the last level was
entered. With a poor guide the real variance is many times larger, and the bounds do not hold.
"""

from rarely.theory.branching import best_factors, branching_cost, branching_variance
from rarely.theory.design import Plan, plan
from rarely.theory.deviations import deviation_bound, iterate, iterate_bounds
from rarely.theory.escape import exit_time, kramers_rate
from rarely.theory.gaussian import (
    best_alpha,
    best_beta,
    maxwellian_density,
    maxwellian_tail,
    walk_density_variance,
    walk_tail_variance,
)
from rarely.theory.splitting import (
    adaptive_variance,
    extinction_probability,
    fixed_effort_variance,
    last_particle_variance,
)

__all__ = [
    "Plan", "adaptive_variance", "best_alpha", "best_beta", "best_factors", "branching_cost",
    "branching_variance", "deviation_bound", "exit_time", "extinction_probability", "fixed_effort_variance",
    "iterate", "iterate_bounds", "kramers_rate", "last_particle_variance", "maxwellian_density",
    "maxwellian_tail", "plan", "walk_density_variance", "walk_tail_variance",
]  # fmt: skip
