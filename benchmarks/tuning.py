"""Relative variance times calls: a setting chosen by hand, over `estimate` with nothing tuned.

The untuned cost is at rtol=0.02, its pilot included. A hand-tuned cost is measured about the exact answer.
"""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from benchmarks.table import Figures, print_groups
from rarely import FixedEffort, FixedSplitting, Genealogical, gallery, theory

RUNS = 300
BEST_BY_HAND = {
    "drifted-walk": FixedSplitting(1000, np.arange(1.35, 12, 0.35), 2.01, roulette=True),
    "mm1-overflow": FixedSplitting(1000, range(2, 40), 2, roulette=True),
    "tandem": FixedSplitting(1000, range(1, 30), 2, roulette=True),
    "gaussian-walk": Genealogical(20_000, alpha=theory.best_alpha(25, 15)),
    "reverting-walk": Genealogical(10_000, alpha=lambda t: 2.5 * 0.9 ** (50 - t)),
    "pmd-isotropic": Genealogical(10_000, alpha=6.5),
}
PLAIN_SCORE = {
    "reverting-walk": Genealogical(10_000, alpha=0.8),
    "tandem-hard": FixedEffort(5000, range(1, 25)),
}


@cache
def _untuned(name: str) -> float:
    result = gallery.get(name).solve(rtol=0.02, seed=1, progress=False)
    return result.relative_error**2 * result.calls


def _ratios(methods: dict[str, Any], kind: str, aim: str) -> Figures:
    for name, method in methods.items():
        problem = gallery.get(name)
        result = problem.solve(method=method, runs=RUNS, seed=1, progress=False)
        cost = np.mean((result.runs / problem.exact - 1) ** 2) * result.calls / RUNS
        yield f"{name}: {kind} / untuned", cost / _untuned(name), aim


GROUPS: dict[str, Callable[[], Figures]] = {
    "by-hand": lambda: _ratios(BEST_BY_HAND, "best by hand", "> 0.5"),
    "plain-score": lambda: _ratios(PLAIN_SCORE, "plain score", "> 10"),
}


def main(arguments: list[str] | None = None) -> int:
    return print_groups(GROUPS, arguments, "tuning", __doc__)


if __name__ == "__main__":
    sys.exit(main())
