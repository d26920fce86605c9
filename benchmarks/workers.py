"""Workers and checkpoints, each figure beside its aim. Name some of the groups to time only those."""

import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

import rarely
from benchmarks import models
from benchmarks.table import Figures, print_groups
from benchmarks.timing import best, seconds_each
from rarely.io.serialization import Broadcast
from rarely.parallel.executors import Dask, OwnProcesses, Task, Workers

SLOTS = 64


def busy_walk(x: float, t: float, rng: Any) -> float:
    """10 ms of a core."""
    until = time.process_time() + 0.01
    while time.process_time() < until:
        pass
    return x + rng.standard_normal()


def sleeping(seconds: float) -> rarely.Markov:
    return rarely.Markov(
        lambda x, t, rng: time.sleep(seconds) or x + rng.standard_normal(), 0.0, mode="python"
    )


def endpoint(model: rarely.Markov, steps: int) -> rarely.Endpoint:
    return rarely.Endpoint(model, above=steps, time=steps)


def timed(event: Any, method: Any, runs: int = 1, **options: Any) -> tuple[float, int]:
    """The seconds and the calls of a whole `estimate`, with the start of its processes."""
    result = rarely.estimate(event, method, runs=runs, seed=1, progress=False, **options)
    return result.seconds, result.calls


@contextmanager
def dask_client(processes: int, threads: int) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=processes, threads_per_worker=threads, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client:
        timed(endpoint(sleeping(0.01), 2), rarely.MonteCarlo(256), executor=client)  # imports rarely there
        yield client


def two_workers() -> Figures:
    event, method = (
        endpoint(rarely.Markov(busy_walk, 0.0, mode="python"), 10),
        rarely.Genealogical(250, alpha=1),
    )
    alone = timed(event, method)[0]
    yield (
        "one run of a 10 ms model, speed-up on two processes",
        alone / timed(event, method, workers=2)[0],
        "> 1.8",
    )
    with dask_client(2, 1) as client:
        yield "the same on two Dask workers", alone / timed(event, method, executor=client)[0], "> 1.8"


def checkpoints() -> Figures:
    def added(event: Any, method: Any, runs: int) -> float:
        def with_checkpoint() -> int:
            with tempfile.TemporaryDirectory() as folder:
                return timed(event, method, runs, workers=1, checkpoint=Path(folder, "study"))[1]

        plain = best(lambda: timed(event, method, runs, workers=1)[1], 3)[0]
        return 100 * (best(with_checkpoint, 3)[0] / plain - 1)

    costly = endpoint(rarely.Markov(busy_walk, 0.0, mode="python"), 10)
    yield "checkpoint, % added to a 10 ms model", added(costly, rarely.Genealogical(20, alpha=1), 2), "< 5"
    for mode, particles, runs in (("python", 50, 6), ("compiled", 1000, 200)):
        event = models.climb(rarely.Markov(models.walk, 1.0, mode=mode))
        yield (
            f"checkpoint, % added to the {mode} walk",
            added(event, models.splitting(particles), runs),
            "< 5",
        )


def many_slots() -> Figures:
    def busy(seconds: float, event: Any, method: Any, runs: int, executor: Any) -> float:
        elapsed, calls = timed(event, method, runs, executor=executor)
        return 100 * calls * seconds / (elapsed * SLOTS)

    slow = (1.0, endpoint(sleeping(1.0), 5), rarely.Genealogical(500, alpha=1), 1)
    even = (0.1, endpoint(sleeping(0.1), 10), rarely.Genealogical(1024, alpha=1), 1)
    model = rarely.Markov(sleeping(0.02).step, 1.0, mode="python")
    uneven = (0.02, rarely.Hitting(model, above=4, before=0), rarely.FixedEffort(1024, [2, 3]), 1)
    with ThreadPoolExecutor(SLOTS) as threads:
        yield f"% of {SLOTS} threads busy in one run, 100 ms steps", busy(*even, threads), "> 80"
    with dask_client(2, SLOTS // 2) as client:
        yield f"% of {SLOTS} Dask slots busy in one run, 1 s steps", busy(*slow, client), "> 80"
        yield "the same with 100 ms steps", busy(*even, client), ""
        yield "the same with 20 ms steps and paths of uneven length", busy(*uneven, client), ""


class Idler:
    def rest(self, halt: np.ndarray) -> None:
        """A task that takes no time costs only its scheduling."""


def scheduling() -> Figures:
    def costs(name: str, workers: Workers) -> Figures:
        shared, halt = Broadcast(Idler(), [Idler]), np.zeros(1, np.int64)

        def stage(tasks: int) -> int:
            return len(list(workers.answers(shared, repeat(Task(range(1), "rest", ()), tasks), halt)))

        yield f"{name}: ms for the round trip that ends a stage", 1e3 * seconds_each(lambda: stage(1)), ""
        yield f"{name}: ms a task, when there are many", 1e3 * seconds_each(lambda: stage(300)), ""

    with closing(OwnProcesses(2, None)) as processes:
        yield from costs("processes", processes)
    with dask_client(2, SLOTS // 2) as client:
        yield from costs("Dask", Dask(client, None, None))


GROUPS = {
    group.__name__.replace("_", "-"): group for group in (two_workers, checkpoints, many_slots, scheduling)
}


def main(arguments: list[str] | None = None) -> int:
    return print_groups(GROUPS, arguments, "workers", __doc__)


if __name__ == "__main__":
    sys.exit(main())
