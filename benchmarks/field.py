"""The models from the field, as their users write them, against an expert's own code. Name any groups."""

import ctypes
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import rarely
from benchmarks import entrants
from benchmarks.peers import experts
from benchmarks.table import Figures, print_groups
from benchmarks.timing import in_turn, one_run
from rarely.jit import working_time
from validation.field_problems import PROBLEMS

RNG = np.random.default_rng(1)
SEEDS = 3
EXPERT_STEPS = {
    "futile-cycle": (lambda: experts.futile_cycle(5000, RNG, 1.0, 1.0)[0], "<= 1.5"),
    "database": (lambda: experts.database(10**6, RNG, 0.0)[0], "<= 2"),
    "lorenz": (lambda: experts.lorenz(10**5, RNG)[0], "<= 1"),
    "two-channels": (lambda: experts.two_channels(10**6, RNG)[0], "<= 0.6"),
}
EXPERT_SAMPLERS = {
    "futile-cycle": (lambda: experts.futile_cycle(200_000, RNG, *experts.FUTILE_FACTORS), "<= 1"),
    "database-mttf": (lambda: experts.database(10**7, RNG, 0.5), "<= 1"),
    "ruin": (lambda: experts.ruin(100_000, RNG), "<= 100"),
}


def our_steps() -> dict:
    """Plain simulation through `estimate`, with the score taken at every step."""
    database, lorenz, channels = (
        PROBLEMS[name]()[0] for name in ("database-mission", "lorenz-energy", "two-channels")
    )
    events = {
        "futile-cycle": (PROBLEMS["futile-cycle"]()[0], 30_000),
        "database": (rarely.Hitting(database.model, database.score, above=3, within=10_000.0), 30_000),
        "lorenz": (rarely.Endpoint(lorenz.model, lorenz.score, above=280.0, time=10.0), 500),
        "two-channels": (rarely.Endpoint(channels.model, channels.score, below=0.05, time=1000), 8192),
    }
    return {name: one_run(event, rarely.MonteCarlo(paths)) for name, (event, paths) in events.items()}


def steps() -> Figures:
    for name, work in our_steps().items():
        ours, expert = in_turn(work, EXPERT_STEPS[name][0], repeats=6)
        yield f"a step of {name}, ns", 1e9 * ours, ""
        yield "  over the expert's loop", ours / expert, EXPERT_STEPS[name][1]


def peers() -> Figures:
    others = {package: entrants.seconds_a_step(package) for package in ("jax", "rebop")}
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("peers") / "steps.c", Path(folder, "steps.so")
        options = ["-O3", "-march=native", "-ffast-math"]
        subprocess.run(
            [os.environ.get("CC", "cc"), *options, "-fPIC", "-c", source, "-o", f"{built}.o"], check=True
        )
        # Linked apart, or -ffast-math would have this whole process flush tiny numbers to 0.
        subprocess.run([os.environ.get("CC", "cc"), "-shared", f"{built}.o", "-o", built, "-lm"], check=True)
        library = ctypes.CDLL(str(built))
    for name, work in our_steps().items():
        function = getattr(library, name.replace("-", "_"))
        function.argtypes, function.restype = [ctypes.c_long], ctypes.c_long
        ours, limit = in_turn(work, partial(function, 20_000), repeats=4)
        yield f"a step of {name}, over C", ours / limit, ""
        for package, seconds in others.items():
            if name in seconds:
                yield f"  over {package}", ours / seconds[name], ""


def costs() -> Figures:
    """Relative variance times seconds. Ours is as stated, with the pilot, and with compiling left out."""
    for name, (sampler, aim) in EXPERT_SAMPLERS.items():
        event, ours, expert = PROBLEMS[name]()[0], [], []
        solve = event if callable(event) else partial(rarely.estimate, event)
        sampler()
        for seed in range(SEEDS):
            began = working_time()
            error = solve(rtol=0.01, seed=seed, workers=1, progress=False).relative_error
            ours.append(error**2 * (working_time() - began))
            began, estimates = time.perf_counter(), sampler()[1]
            expert.append(
                (time.perf_counter() - began) * estimates.var() / estimates.mean() ** 2 / len(estimates)
            )
        yield f"variance x seconds of {name}, over the expert's", np.mean(ours) / np.mean(expert), aim


def pilots() -> Figures:
    """At `rtol=0.2`, most of the time is the pilot's. The costly step is a walk's, with 2 µs of ballast."""

    def costly(x: float, t: float, rng: np.random.Generator) -> float:
        ballast = x
        for _ in range(100):
            ballast = np.arctan(ballast)
        return x - 0.5 + rng.standard_normal() + 1e-9 * ballast

    events = {
        "futile-cycle": PROBLEMS["futile-cycle"]()[0],
        "a costly step": rarely.Hitting(rarely.Markov(costly, 0.0), above=20.0, before=-20.0),
    }
    for name, event in events.items():
        one, two = in_turn(*(partial(_rough_answer, event, workers) for workers in (1, 2)), repeats=3)
        yield f"{name} at rtol=0.2, s", one, ""
        yield "  speed of two threads over one", one / two, ""


def _rough_answer(event: rarely.Hitting, workers: int) -> int:
    rarely.estimate(event, rtol=0.2, seed=1, workers=workers, progress=False)
    return 1


GROUPS = {group.__name__: group for group in (steps, peers, costs, pilots)}


def main(arguments: list[str] | None = None) -> int:
    return print_groups(GROUPS, arguments, "field", __doc__)


if __name__ == "__main__":
    sys.exit(main())
