"""A change of measure: the model's random numbers are drawn from another law, and weighted back.

If the draws u of a path come from the density q in place of p, the path weighs the product of p(u) / q(u),
and every estimate stays unbiased (importance sampling: Kahn and Marshall 1953). The library owns `rng`, so
this needs no change to the model. Every method of `rng` is made of random bits, uniforms, exponentials and
normals, and it is these that are changed: `draws.widening` has their densities. A backend adds the
logarithm of the weight to each particle's `log_ratio`. This one is the same for all particles; `steering` has
one that is not.
"""

import math
from typing import NamedTuple


class ChangeOfMeasure(NamedTuple):
    temperature: float = 1.0  # multiplies the variance of normals, and the mean of exponentials
    highest_energy: float = math.inf  # that makes no draw less likely than about exp(-highest_energy)
    one_in: float = 1.0  # a whole number: one in so many draws is tempered
    tails: float = 0.0  # the share of the bits, uniforms and exponentials that is drawn far out in both tails

    @property
    def changes_draws(self) -> bool:
        return self.temperature > 1 or self.tails > 0


UNCHANGED = ChangeOfMeasure()
