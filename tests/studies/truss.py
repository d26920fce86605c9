"""Runs after the last cell of docs/studies/truss.ipynb, among its variables."""
# ruff: noqa: F821

BY_PLAIN_MONTE_CARLO = 1.53e-3

assert result.reliable
assert abs(result.probability / BY_PLAIN_MONTE_CARLO - 1) < 4 * result.relative_error < 0.11
