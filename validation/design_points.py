"""How far `Result.design_point` lies from the exact one, in standard deviations.

    python -m validation.design_points [SEEDS [MAX_CALLS]]

Each score is a function of standard normals that fails at 0 or below. The exact points are the nearest that
SLSQP finds on the score itself, from many starts.
"""

import math
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

import rarely

Score = Callable[[np.ndarray], np.ndarray]


def _lognormal(z: np.ndarray, variation: float) -> np.ndarray:
    spread = math.sqrt(math.log1p(variation**2))
    return np.exp(spread * (z - spread / 2))


def _truss(z: np.ndarray) -> np.ndarray:
    """The sag of docs/studies/truss.ipynb, by virtual work."""
    loads = rarely.by_moments("gumbel", 5e4, 7.5e3).kwds
    forces = loads["loc"] - loads["scale"] * np.log(-special.log_ndtr(z[:, 4:]))
    factors = _lognormal(z[:, :4], 0.1)
    by_chords = (forces + forces[:, ::-1])[:, :3] @ [36, 100, 140] / (4.2e8 * factors[:, 0] * factors[:, 2])
    by_diagonals = (forces + forces[:, ::-1])[:, :3] @ [1, 3, 5] / (2.1e8 * factors[:, 1] * factors[:, 3])
    return 0.12 - by_chords - math.sqrt(8) * by_diagonals


def _four_branches(z: np.ndarray) -> np.ndarray:
    along, across = (z[:, 0] + z[:, 1]) / math.sqrt(2), z[:, 0] - z[:, 1]
    return np.minimum(3 + 0.1 * across**2 - np.abs(along), 7 / math.sqrt(2) - np.abs(across))


def _product(z: np.ndarray) -> np.ndarray:
    return _lognormal(z[:, :2], 0.15).prod(axis=1) - 0.1 * _lognormal(z[:, 2:], 0.3).sum(axis=1)


def _plane(z: np.ndarray) -> np.ndarray:
    return 4.5 - z.sum(axis=1) / math.sqrt(z.shape[1])


# The inputs, the score, and a smooth score with the same failures if it is not one.
PROBLEMS: dict[str, tuple[int, Score, Score | None]] = {
    "plane, 2": (2, _plane, None),
    "plane, 100": (100, _plane, None),
    "plane, 500": (500, _plane, None),
    "two parabolic modes, 2": (2, lambda z: 5 - z[:, 1] - 0.5 * (z[:, 0] - 0.1) ** 2, None),
    "four branches, 2": (2, _four_branches, None),
    "wavy, 2": (2, lambda z: 4 - z[:, 1] + 0.5 * np.sin(3 * z[:, 0]), None),
    "product, 5": (5, _product, None),
    "truss, 10": (10, _truss, None),
    "two planes, 20": (20, lambda z: np.minimum(_plane(z) - 0.5, 4.2 - z[:, 0]), None),
    "sum of lognormals, 100": (100, lambda z: 106 - _lognormal(z, 0.2).sum(axis=1), None),
    "corner, 2": (2, lambda z: np.maximum(3 - z[:, 0], 2.5 - z[:, 1]), None),
    "corner, 10": (10, lambda z: np.maximum(3 - z[:, 0], 2.5 - z[:, 1]), None),
    "plane in whole steps, 10": (10, lambda z: np.ceil(4 * _plane(z)), _plane),
}  # fmt: skip


def exact_points(size: int, score: Score) -> np.ndarray:
    """All that tie for the nearest."""
    if score is _plane:
        return np.full((1, size), 4.5 / math.sqrt(size))
    fails = {"type": "ineq", "fun": lambda z: -score(z[None])[0]}
    starts = 2 * np.random.default_rng(0).normal(size=(max(200 // size, 1), size)) / (1 + size // 50)
    found = (
        optimize.minimize(lambda z: (z @ z / 2, z), start, jac=True, constraints=fails, tol=1e-12).x
        for start in starts
    )
    points = np.array([point for point in found if score(point[None])[0] < 1e-6])
    distances = np.linalg.norm(points, axis=1)
    return points[distances < distances.min() + 1e-3]


def main(seeds: int = 10, max_calls: int | None = None) -> None:
    print(f"{'score, inputs':28}median  largest  samples  seconds")
    for name, (size, score, smooth) in PROBLEMS.items():
        exact, misses, samples, seconds = exact_points(size, smooth or score), [], 0, 0.0
        for seed in range(seeds):
            with warnings.catch_warnings(action="ignore"):
                event = rarely.Static(size, score, below=0.0, mode="vectorized")
                result = rarely.estimate(event, seed=seed, max_calls=max_calls)
            if result.probability > 0:
                began = time.process_time()
                misses.append(np.linalg.norm(exact - result.design_point, axis=1).min())
                seconds += time.process_time() - began
                samples += "failing sample" in str(result)
        middle, worst = np.quantile(misses or [math.nan], [0.5, 1])
        print(
            f"{name:26}{middle:8.3f}{worst:9.3f}{samples:5}/{len(misses):<3}{seconds / seeds:9.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
