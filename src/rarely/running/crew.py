"""Who makes the runs of a wave. Whoever does, they come back in order and with the same bits."""

import time
from collections import deque
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from rarely.engines.supply import RUNS, Supply
from rarely.methods.method import Method
from rarely.results.ledger import Run

_LONG_LEG = 100e-6  # seconds; with shorter legs, threads mostly wait for Python's lock
_SMALL_RUN = 10**6  # particles; of larger runs, only one is in memory at a time


@dataclass
class Crew:
    supply: Supply
    method: Method
    paths: int
    _seconds_a_leg: float = 0.0

    def runs(self, numbers: range, allowance: int) -> Generator[Run, None, None]:
        """Raises WorkStopped at the first run that is interrupted, or makes more than `allowance` calls."""
        threads = self.supply.threads
        compiled = self.supply.backend(self.method._proposal).mode == "compiled"
        small = self.method.particles <= _SMALL_RUN or not self.method._holds_all
        if compiled and small and threads > 1 and self._seconds_a_leg > _LONG_LEG:
            # What does not fill all the threads is left to runs that share their particles among them.
            whole = len(numbers) - len(numbers) % threads
            yield from self._side_by_side(numbers[:whole], allowance)
            numbers = numbers[whole:]
        for number in numbers:
            began = time.perf_counter()
            run = self.run(number, allowance, threads)
            self._seconds_a_leg = (time.perf_counter() - began) / max(run.legs, 1)
            allowance -= run.calls
            yield run

    def run(self, number: int, allowance: int, threads: int) -> Run:
        options = {"allowance": allowance, "paths": self.paths, "threads": threads, "detailed": number == 0}
        return self.method._run(self.supply.engine(RUNS, number, self.method._proposal, **options))

    def _side_by_side(self, numbers: range, allowance: int) -> Generator[Run, None, None]:
        threads = self.supply.threads
        waiting: deque[Future[Run]] = deque()
        with ThreadPoolExecutor(threads, thread_name_prefix="rarely-run") as pool:
            try:
                for number in numbers:
                    waiting.append(pool.submit(self.run, number, allowance, 1))
                    if len(waiting) > 2 * threads:
                        yield waiting.popleft().result()
                while waiting:
                    yield waiting.popleft().result()
            except BaseException:
                self.supply.watch.stop()
                pool.shutdown(cancel_futures=True)
                raise
