"""Static problems under a small budget of calls: beside OpenTURNS, and on the otbenchmark package."""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Sequence
from statistics import fmean

import rarely
from benchmarks import costly_problems, entrants
from benchmarks.table import Table
from benchmarks.trials import Outcome

CALLS, CLOSE = 300, 0.25  # for otbenchmark: the budget, and how near an answer must be
WRONG = 3.5  # standard errors: an answer that is further off and not close, with no flag but "budget"
PEERS = {"form": "OpenTURNS, FORM and sampling", "active": "OpenTURNS, active learning"}


def solved(event: rarely.Static, seeds: range, **options: object) -> tuple[list[rarely.Result], list[float]]:
    """The results, and the CPU seconds of each."""
    results, seconds = [], []
    for seed in seeds:
        began = time.process_time()
        results.append(rarely.estimate(event, seed=seed, workers=1, progress=False, **options))
        seconds.append(time.process_time() - began)
    return results, seconds


def figures(outcomes: Sequence[Outcome], exact: float) -> list[str]:
    """The error is the root of the mean square, about the answer, so a bias counts."""
    ratios = [outcome.estimate / exact for outcome in outcomes]
    held = sum(outcome.interval[0] <= exact <= outcome.interval[1] for outcome in outcomes)
    error = math.sqrt(fmean((ratio - 1) ** 2 for ratio in ratios))
    calls = fmean(outcome.calls for outcome in outcomes)
    return [f"{calls:.0f}", f"{fmean(ratios):.3f}", f"{error:.1%}", f"{held} of {len(outcomes)}"]


def field(seeds: range, options: argparse.Namespace) -> None:
    titles = "calls", "mean / answer", "error", "intervals held", "suspect", "CPU s"
    table = Table({"problem": 18, "method": 28} | dict.fromkeys(titles, 6))
    for name, (make, calls) in costly_problems.FIELD.items():
        event, exact = make()
        results, seconds = solved(event, seeds, max_calls=calls, rtol=options.rtol)
        outcomes = [Outcome(result.probability, result.calls, result.interval()) for result in results]
        suspect = sum(not result.flags <= {"budget"} for result in results)
        table.row(name, "rarely", *figures(outcomes, exact), str(suspect), f"{fmean(seconds):.1f}")
        for method, count in ("form", len(seeds)), ("active", options.active_seeds):
            try:
                if count:
                    theirs = entrants.costly_outcomes(method, name, calls, count)
                    table.row("", PEERS[method], *figures([Outcome(*one) for one in theirs], exact))
            except entrants.EntrantFailed as failure:
                table.row("", PEERS[method], str(failure).splitlines()[-1])


def otbenchmark(seeds: range, options: argparse.Namespace) -> None:
    titles = "calls", "mean / answer", "error", "intervals held", "solved", "sound, close", "wrong", "CPU s"
    table, solved_by, close_by, wrong = Table({"problem": 25} | dict.fromkeys(titles, 6)), [], [], 0
    for name, (event, exact) in costly_problems.otbenchmark().items():
        results, seconds = solved(event, seeds, max_calls=CALLS, rtol=options.rtol)
        sound = [result for result in results if result.flags <= {"budget"}]
        close = [result for result in sound if abs(result.probability / exact - 1) <= CLOSE]
        off = [one for one in sound if abs(one.probability / exact - 1) > CLOSE]
        misled = sum(abs(math.log(one.probability / exact)) > WRONG * one.relative_error for one in off)
        solved_by.append({result.seed for result in close if result.reliable})
        close_by.append({result.seed for result in close})
        outcomes = [Outcome(result.probability, result.calls, result.interval()) for result in results]
        counts = map(str, (len(solved_by[-1]), len(close), misled))
        table.row(name, *figures(outcomes, exact), *counts, f"{max(seconds):.1f}")
        wrong += misled
    print(f'\nSolved is reliable and within {CLOSE:.0%}. Sound allows the flag "budget". CPU is the most.')
    for what, by_problem in ("Solved", solved_by), ("Sound and close", close_by):
        counts = [sum(seed in one for one in by_problem) for seed in seeds]
        always, problems = sum(len(one) == len(seeds) for one in by_problem), len(by_problem)
        print(f"{what}: {min(counts)} to {max(counts)} of {problems} a seed, and {always} with every seed.")
    print(f"Confidently wrong: {wrong} of {len(solved_by) * len(seeds)}.")


GROUPS = {"field": (field, 50), "otbenchmark": (otbenchmark, 10)}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks costly", description=__doc__)
    parser.add_argument("groups", nargs="*", help=", ".join(GROUPS))
    parser.add_argument("--seeds", type=int, help="by default 50 for field, and 10 for otbenchmark")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--rtol", type=float, help="by default, that of estimate")
    parser.add_argument("--active-seeds", type=int, default=1, help="for active learning, which is slow")
    options = parser.parse_args(arguments)
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"no group {unknown.pop()!r}; there are {', '.join(GROUPS)}")
    warnings.simplefilter("ignore", rarely.ReliabilityWarning)  # the flags are counted
    for name in options.groups or GROUPS:
        measure, seeds = GROUPS[name]
        measure(range(options.first_seed, options.first_seed + (options.seeds or seeds)), options)
        print()
    return 0


if __name__ == "__main__":
    sys.exit(main())
