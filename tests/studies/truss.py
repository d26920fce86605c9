"""Runs after the last cell of docs/studies/truss.ipynb, among its variables.

The references come from the sag by virtual work, c / (E A of the chords) + d / (E A of the diagonals). The
first product is lognormal, so it is integrated exactly, and the rest by plain Monte Carlo.
"""
# ruff: noqa: F821

import numpy as np
from scipy import stats

rng = np.random.default_rng(1)
drawn = {name: law.rvs(400_000, random_state=rng) for name, law in inputs.items()}
forces = np.array([drawn[name] for name in loads])
by_diagonals = np.sqrt(8) * ([1, 3, 5, 5, 3, 1] @ forces) / (drawn["E_diagonal"] * drawn["A_diagonal"])
needed = [36, 100, 140, 140, 100, 36] @ forces / (0.12 - by_diagonals)
spread = np.sqrt(2 * np.log(1.01))
z = np.log(needed / (2.1e11 * 2e-3)) / spread + spread / 2
probability = stats.norm.cdf(z).mean()  # to 0.4%
slope = -stats.norm.pdf(z).mean() / (spread * 2e-3 * probability)

for found in result, costly:
    assert found.reliable
    assert abs(found.probability / probability - 1) < 4 * found.relative_error < 0.21
    assert abs(sag(found.design_point) / 0.12 - 1) < 0.01
    assert found.importance.signs["A_chord"] == -1 and found.importance.signs["P3"] == 1
assert costly.calls <= 300
assert abs(slopes["chord_area"].value - slope) < 4 * slopes["chord_area"].error < 0.3 * abs(slope)

# What the text says.
assert result.importance["E_chord"] + result.importance["A_chord"] > 0.5
assert correlated.probability > 3 * result.probability
assert sum(correlated.importance[name] for name in loads) > 0.5
assert 0.15 < -np.expm1(slope * 2e-5) < 0.19
