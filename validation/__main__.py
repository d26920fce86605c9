"""Solve every problem with nothing tuned, over many seeds, and count the intervals that hold.

python -m validation [--seeds 200] [--seconds 600] [--rtol 0.1] [--only PATTERN] [--record FOLDER]
"""

import argparse
import os
import re
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from validation.study import HEADER, catalogue, row, study, summary


def main():
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--seconds", type=float, default=600, help="a slow problem gets fewer seeds")
    parser.add_argument("--rtol", type=float, default=0.1)
    parser.add_argument("--only", default="", help="a regular expression for the problems' names")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--record", help="a folder that keeps each result, from which a study goes on")
    options = parser.parse_args()
    names = [name for name in catalogue() if re.search(options.only, name)]
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print(HEADER, flush=True)
    if options.record:
        os.makedirs(options.record, exist_ok=True)
    tallies, settings = [], {"rtol": options.rtol, "seconds": options.seconds, "record": options.record}
    with ProcessPoolExecutor(options.processes, get_context("spawn")) as pool:
        for tally in pool.map(partial(study, seeds=seeds, **settings), names):
            print(row(tally), flush=True)
            tallies.append(tally)
    print(summary(tallies))


if __name__ == "__main__":
    main()
