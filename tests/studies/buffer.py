"""Runs after the last cell of docs/studies/buffer.ipynb, among its variables."""
# ruff: noqa: F821

import numpy as np


def exact(size, load=0.5, bursty=0.25):
    """The chance of overflow from each of 1 to `size` packets solves a linear system."""
    single, burst = load * (1 - bursty), load * bursty / 3
    moves = single * np.eye(size, k=1) + burst * np.eye(size, k=3) + np.eye(size, k=-1)
    overflows = single * (np.arange(size) >= size - 1) + burst * (np.arange(size) >= size - 3)
    return np.linalg.solve((single + burst + 1) * np.eye(size) - moves, overflows)[0]


assert swept.reliable and size.reliable and slopes.reliable and most.reliable
for load, row in zip(swept.values["load"], swept.results, strict=True):
    for slots, result in zip(swept.values["size"], row, strict=True):
        assert abs(result.probability / exact(slots, load) - 1) < 4 * result.relative_error
assert exact(size.value) <= 1e-9 < exact(size.value - 1)
for name, step in {"size": 1, "load": 1e-6, "bursty": 1e-6}.items():
    low, high = (exact(**slopes.at | {name: slopes.at[name] + way * step}) for way in (-1, 1))
    assert abs(slopes[name].value - np.log(high / low) / (2 * step)) < 4 * slopes[name].error
assert 20 < slopes.elasticities["load"] < 30
assert exact(48, most.value - 4 * most.error) < 1e-9 < exact(48, most.value + 4 * most.error)
