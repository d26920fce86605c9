"""One problem over many seeds, and the table of them all."""

import json
import math
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

import rarely
from validation import dynamic_problems, long_run_problems, static_problems

HEADER = (
    "| problem | answer | seeds | held | flagged | mean ratio | variance × calls | s, mean and most |\n"  # noqa: RUF001
    "| --- | ---: | ---: | ---: | ---: | ---: | ---: | ---: |"
)
VARIANTS = [
    *(("ou-exit", {"b": b}) for b in (1, 2, 3)),
    *(("pmd", {"threshold": threshold}) for threshold in (4, 7)),
    *(("linear", {"dimension": dimension}) for dimension in (100, 1000)),
    ("knapsack", {"items": 4, "capacity": 3}),
]


class Solution(NamedTuple):
    seed: int
    reliable: bool
    held: bool
    ratio: float  # to the answer
    calls: int
    seconds: float  # of CPU


@dataclass
class Tally:
    name: str
    exact_log10: float
    solutions: list[Solution]

    @property
    def trusted(self):
        return [one for one in self.solutions if one.reliable]

    @property
    def held(self):
        return sum(one.held for one in self.trusted)

    @property
    def flagged(self):
        return len(self.solutions) - len(self.trusted)


def catalogue():
    """For each name, a function that gives a way to solve the problem and the log10 of its answer."""

    def from_gallery(name, **parameters):
        problem = rarely.gallery.get(name, **parameters)
        return problem.solve, problem.exact_log10

    def from_event(build):
        event, exact = build()
        return event if callable(event) else partial(rarely.estimate, event), math.log10(exact)

    known = [name for name in rarely.gallery.names() if name not in ("fibre-pulse", "kramers")]
    found = {name: partial(from_gallery, name) for name in known}
    for name, parameters in VARIANTS:
        settings = ", ".join(f"{key}={value}" for key, value in parameters.items())
        found[f"{name}, {settings}"] = partial(from_gallery, name, **parameters)
    for kind, module in (
        ("dynamic", dynamic_problems),
        ("static", static_problems),
        ("long", long_run_problems),
    ):
        found |= {f"{kind}: {name}": partial(from_event, build) for name, build in module.PROBLEMS.items()}
    return found


def study(name, seeds, rtol, seconds, record=None):
    """Solutions that the folder `record` holds are not made again."""
    solve, exact_log10 = catalogue()[name]()
    file = record and Path(record, f"{name.replace(': ', '-')}, rtol={rtol}.jsonl")
    lines = file.read_text().splitlines() if file and file.exists() else []
    solutions = [one for line in lines if (one := Solution(*json.loads(line))).seed in seeds]
    for seed in sorted(set(seeds) - {one.seed for one in solutions}):
        if sum(one.seconds for one in solutions) >= seconds:
            break
        solutions.append(_solved(solve, exact_log10, rtol, seed))
        if file:
            with open(file, "a") as opened:
                print(json.dumps(solutions[-1]), file=opened)
    return Tally(name, exact_log10, solutions)


def _solved(solve, exact_log10, rtol, seed):
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = solve(rtol=rtol, seed=seed, workers=1, progress=False)
        if isinstance(result, rarely.Result):
            log10, (low, high) = result.log10, result.log10_interval()
        else:
            log10, low, high = np.log10([result.value, *result.interval()])
    held, ratio = bool(low <= exact_log10 <= high), float(10 ** (log10 - exact_log10))
    return Solution(seed, result.reliable, held, ratio, int(result.calls), time.process_time() - began)


def row(tally):
    answer = f"{10 ** (tally.exact_log10 % 1):.1f}e{math.floor(tally.exact_log10)}"
    times = [one.seconds for one in tally.solutions] or [math.nan]
    measured = ["", tally.flagged, "", ""]
    if trusted := tally.trusted:
        ratios = np.array([one.ratio for one in trusted])
        work = np.mean((ratios - 1) ** 2) * np.mean([one.calls for one in trusted])
        measured = [f"{tally.held / len(trusted):.0%}", tally.flagged, f"{ratios.mean():.3f}", f"{work:.1e}"]
    cells = [tally.name, answer, len(tally.solutions), *measured, f"{np.mean(times):.2f}, {max(times):.1f}"]
    return "| " + " | ".join(map(str, cells)) + " |"


def summary(tallies):
    trusted, flagged = sum(len(one.trusted) for one in tallies), sum(one.flagged for one in tallies)
    held = sum(one.held for one in tallies)
    level = 0.01 / len(tallies)  # one chance in a hundred of any false alarm
    failing = [one.name for one in tallies if stats.binom.cdf(one.held, len(one.trusted), 0.95) < level]
    return (
        f"\nOf {trusted + flagged:,} results, {flagged} were flagged. Of the other intervals, "
        f"{held / max(trusted, 1):.1%} held. Problems that fail a binomial test of 95%: "
        f"{', '.join(failing) or 'none'}."
    )
