"""One problem over many seeds, and the table of them all."""

import math
import time
import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import stats

import rarely
from validation import dynamic_problems, long_run_problems, static_problems

HEADER = (
    "| problem | answer | seeds | held | flagged | mean ratio | variance x calls |\n"
    "| --- | ---: | ---: | ---: | ---: | ---: | ---: |"
)


@dataclass
class Tally:
    name: str
    exact_log10: float
    ratios: list = field(default_factory=list)  # these three are of the results that were not flagged
    calls: list = field(default_factory=list)
    held: int = 0
    flagged: int = 0


def catalogue():
    """For each name, a function that gives a way to solve the problem and the log10 of its answer."""

    def from_gallery(name):
        problem = rarely.gallery.get(name)
        return problem.solve, problem.exact_log10

    def from_event(build):
        event, exact = build()
        return event if callable(event) else partial(rarely.estimate, event), math.log10(exact)

    known = [name for name in rarely.gallery.names() if name not in ("fibre-pulse", "kramers")]
    found = {name: partial(from_gallery, name) for name in known}
    for kind, module in (
        ("dynamic", dynamic_problems),
        ("static", static_problems),
        ("long", long_run_problems),
    ):
        found |= {f"{kind}: {name}": partial(from_event, build) for name, build in module.PROBLEMS.items()}
    return found


def study(name, seeds, rtol, seconds):
    solve, exact_log10 = catalogue()[name]()
    tally, began = Tally(name, exact_log10), time.process_time()
    for seed in seeds:
        with warnings.catch_warnings(action="ignore"):
            result = solve(rtol=rtol, seed=seed, workers=1, progress=False)
        if result.reliable:
            if isinstance(result, rarely.Result):
                log10, (low, high) = result.log10, result.log10_interval()
            else:
                log10, low, high = np.log10([result.value, *result.interval()])
            tally.held += bool(low <= exact_log10 <= high)
            tally.ratios.append(10 ** (log10 - exact_log10))
            tally.calls.append(result.calls)
        else:
            tally.flagged += 1
        if time.process_time() - began > seconds:
            break
    return tally


def row(tally):
    count, ratios = len(tally.ratios), np.array(tally.ratios)
    answer = f"{10 ** (tally.exact_log10 % 1):.1f}e{math.floor(tally.exact_log10)}"
    measured = ["", tally.flagged, "", ""]
    if count:
        work = np.mean((ratios - 1) ** 2) * np.mean(tally.calls)
        measured = [f"{tally.held / count:.0%}", tally.flagged, f"{ratios.mean():.3f}", f"{work:.1e}"]
    return "| " + " | ".join(map(str, [tally.name, answer, count + tally.flagged, *measured])) + " |"


def summary(tallies):
    trusted, flagged = sum(len(one.ratios) for one in tallies), sum(one.flagged for one in tallies)
    held = sum(one.held for one in tallies)
    level = 0.01 / len(tallies)  # one chance in a hundred of any false alarm
    failing = [one.name for one in tallies if stats.binom.cdf(one.held, len(one.ratios), 0.95) < level]
    return (
        f"\nOf {trusted + flagged:,} results, {flagged} were flagged. Of the other intervals, "
        f"{held / max(trusted, 1):.1%} held. Problems that fail a binomial test of 95%: "
        f"{', '.join(failing) or 'none'}."
    )
