"""The race: `estimate` with nothing tuned, against peers tuned by hand, on one thread.

The cost of an answer is its relative variance times the CPU seconds, or the calls, that it took. Neither
depends on the size of a run. The variance is measured across seeds, about the exact answer; the margin
beside a cost is one standard error, and shrinks as the square root of `--seconds`.
"""

import argparse
import sys
from typing import Any, NamedTuple

from benchmarks import entrants
from benchmarks.table import Table


class Contest(NamedTuple):
    problem: str
    ours: str
    peers: dict[str, int | None]  # with the least ratio of costs in seconds that we aim for


UNTUNED, SUBSET = "rarely:untuned", "rarely:subset"
CONTESTS = [
    Contest("drifted-walk", UNTUNED, {"by-hand:numba": 6, "by-hand:numpy": 20}),
    Contest("gaussian-walk", UNTUNED, {"particles:systematic": 3, "particles:multinomial": 3}),
    Contest("linear-2", UNTUNED, {"openturns:cross-entropy": 10, "openturns:nais": None}),
    Contest("linear-100", UNTUNED, {"particles:waste-free": 50}),
    Contest("four-branch", UNTUNED, {"particles:waste-free": 20, "openturns:nais": 20}),
    *(
        Contest(problem, SUBSET, {"openturns:subset": 5})
        for problem in ("linear-2", "linear-100", "four-branch")
    ),
]
COLUMNS = {
    "problem": 13, "entry": 23, "runs": 5, "variance x s": 14, "variance x calls": 0, "ratio in s": 0,
    "aim": 3, "ratio in calls": 0, "mean / exact": 0, "95% held": 0, "compile s": 0,
}  # fmt: skip


def cost(figures: dict[str, Any], unit: str) -> float:
    return figures["variance"] * figures[unit]


def cells(figures: dict[str, Any], ours: dict[str, Any] | None, aim: int | None) -> list[str]:
    ratios = [
        f"{cost(figures, unit) / cost(ours, unit):,.1f}x" if ours else "" for unit in ("seconds", "calls")
    ]
    return [
        str(figures["runs"]),
        f"{cost(figures, 'seconds'):.2e} ±{figures['variance_error']:.0%}",
        f"{cost(figures, 'calls'):,.1f}",
        ratios[0],
        f"{aim}x" if aim else "",
        ratios[1],
        f"{figures['mean_over_exact']:.3f}",
        "none" if figures["coverage"] is None else f"{figures['coverage']:.0%}",
        f"{figures['compile_seconds']:.1f}",
    ]


def race(contests: list[Contest], seconds: float, our_seconds: float) -> bool:
    """Print the table, and tell whether every entry finished."""
    table, finished = Table(COLUMNS), True
    for contest in contests:
        ours = None
        for entry, aim in {contest.ours: None, **contest.peers}.items():
            try:
                figures = entrants.measure(
                    entry, contest.problem, our_seconds if entry == UNTUNED else seconds
                )
            except entrants.EntrantFailed as failure:
                print(f"{entry} on {contest.problem}: {failure}", file=sys.stderr)
                table.row(contest.problem, entry, "failed")
                finished = False
                continue
            table.row(contest.problem, entry, *cells(figures, ours, aim))
            ours = figures if entry == contest.ours else ours
    return finished


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks race", description=__doc__)
    parser.add_argument(
        "words", nargs="*", help='only the contests that match one of these, such as "linear-2 untuned"'
    )
    parser.add_argument("--seconds", type=float, default=30.0, help="of CPU for each entry (default 30)")
    parser.add_argument("--our-seconds", type=float, help="for the untuned entry (default 4 times as many)")
    given = parser.parse_args(arguments)
    contests = [
        contest
        for contest in CONTESTS
        if not given.words or any(_matches(contest, words) for words in given.words)
    ]
    if not contests:
        parser.error(
            f"no contest matches; the problems are {', '.join(dict.fromkeys(h.problem for h in CONTESTS))}"
        )
    return 0 if race(contests, given.seconds, given.our_seconds or 4 * given.seconds) else 1


def _matches(contest: Contest, words: str) -> bool:
    return all(word in " ".join([contest.problem, contest.ours, *contest.peers]) for word in words.split())


if __name__ == "__main__":
    sys.exit(main())
