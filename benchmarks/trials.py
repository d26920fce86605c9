"""The command line that every entrant shares: repeat a run over seeds, and print one line of JSON.

It runs in the peers' environments too, so it uses the standard library alone.
"""

import argparse
import itertools
import json
import math
import time
from collections.abc import Callable, Mapping
from statistics import fmean, stdev
from typing import Any, NamedTuple

FEWEST_RUNS = 3


class Outcome(NamedTuple):
    estimate: float
    calls: int
    interval: tuple[float, float] | None = None


Run = Callable[[int], Outcome]  # from a seed


def normal_interval(estimate: float, standard_error: float) -> tuple[float, float]:
    return estimate - 1.96 * standard_error, estimate + 1.96 * standard_error


def repeat(run: Run, exact: float, seconds: float) -> dict[str, Any]:
    """The variance is relative, and taken about the exact answer, so a bias counts against an entrant."""
    began = time.process_time()
    run(0)  # compiles whatever there is to compile
    warm = time.process_time()
    outcomes = []
    for seed in itertools.count(1):
        outcomes.append(run(seed))
        spent = time.process_time() - warm
        if seed >= FEWEST_RUNS and spent + spent / seed > seconds:
            break
    squares = [(outcome.estimate / exact - 1) ** 2 for outcome in outcomes]
    intervals = [outcome.interval for outcome in outcomes if outcome.interval]
    return {
        "runs": seed,
        "mean_over_exact": fmean(outcome.estimate / exact for outcome in outcomes),
        "variance": fmean(squares),
        # A few squares understate their own spread, so it is at least that of normal errors.
        "variance_error": max(stdev(squares) / fmean(squares), math.sqrt(2)) / math.sqrt(seed),
        "seconds": spent / seed,
        "calls": fmean(outcome.calls for outcome in outcomes),
        "coverage": fmean(low <= exact <= high for low, high in intervals) if intervals else None,
        "compile_seconds": max(0.0, warm - began - spent / seed),
    }


def main(entries: Mapping[str, Callable[[str], Run]]) -> None:
    """`entries` makes, for the name of a problem, the function that runs it."""
    parser = argparse.ArgumentParser()
    parser.add_argument("entry", choices=entries)
    parser.add_argument("problem")
    parser.add_argument("--exact", type=float, required=True)
    parser.add_argument("--seconds", type=float, required=True, help="of CPU, for all runs but the first")
    given = parser.parse_args()
    figures = repeat(entries[given.entry](given.problem), given.exact, given.seconds)
    print(json.dumps({"entry": given.entry, "problem": given.problem, **figures}))
