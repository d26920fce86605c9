"""`rarely` as an entrant: one thread, and the whole of `estimate`, its pilot included."""

import warnings
from functools import partial
from typing import Any

import rarely
from benchmarks import trials
from benchmarks.entrants import gallery_problem

PAPERS = rarely.Genealogical(20_000, alpha=25 / 15)


def entry(problem: str, **options: Any) -> trials.Run:
    event = gallery_problem(problem).event

    def run(seed: int) -> trials.Outcome:
        result = rarely.estimate(event, seed=seed, workers=1, progress=False, **options)
        return trials.Outcome(result.probability, result.calls, result.interval())

    return run


if __name__ == "__main__":
    warnings.simplefilter("ignore", rarely.ReliabilityWarning)  # a flagged interval counts like any other
    trials.main(
        {
            "untuned": partial(entry, rtol=0.01),
            "subset": partial(entry, method=rarely.AdaptiveSplitting(10_000, keep=0.25), runs=3),
            "genealogical": partial(entry, method=PAPERS, runs=10),
            "genealogical-once": partial(entry, method=PAPERS, runs=1),
        }
    )
