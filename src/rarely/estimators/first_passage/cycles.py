"""A long mean time, from cycles (Cérou, Guyader, Lelièvre and Pommier 2011).

A cycle begins in the neighbourhood, makes a few steps freely, and goes on until it is back or has hit. If
the cycles that come back last C on average, and a share p hit after D, the mean time is C (1 - p) / p + D.
That is exact once the state at which cycles begin has its quasi-stationary law, and asks for no
reversibility. The time that the start takes to settle, and its chance of not hitting meanwhile, come first.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rarely.backends.particles import Particles
from rarely.estimators.first_passage.direct import ended
from rarely.methods.settling import Settled, on_grid
from rarely.smc.engine import Engine

_LEAVING = 0.25  # the share of the neighbourhood that is outside it after the free steps
_LEAST_PATHS, _MOST_PATHS = 128, 4096
_MOST_WARMING = 64  # cycles


@dataclass(frozen=True, eq=False)
class Origin:
    """Starts excursions. A few fresh cycles make each independent of the stock that it came from."""

    stock: Particles
    free_steps: int
    warming: int

    def draw(self, engine: Engine, count: int) -> Particles:
        particles = self.stock.take(engine.rng.integers(len(self.stock), size=count))
        for _ in range(self.warming):
            later = _cycle(engine, particles, self.free_steps)
            later.put(hits := np.flatnonzero(later.hit), particles.take(hits))
            particles = later
        return _set_out(engine, particles, self.free_steps)


@dataclass(frozen=True, eq=False)
class Cycles:
    """Times are on the clock, and variances are relative."""

    origin: Origin
    lead: float  # the mean time until a path has settled, or has hit
    survival: float  # the chance that it settles first
    length: float  # of a cycle that comes back
    opening: float  # the mean clock at which the origin's cycles begin
    variance: float  # of the survival and the length together


def free_steps(engine: Engine, settled: Settled) -> int:
    """Enough for a cycle to be worth its cost, and too few to get far without splitting."""
    inside = engine.advance(settled.particles.forgotten(), steps=0)
    inside, steps = inside.take(np.flatnonzero(inside.failed)), 1
    while 8 * steps < settled.calls_in(settled.memory):
        moved = _set_out(engine, inside, steps)
        if np.mean(~engine.advance(moved.forgotten(), steps=0).failed) > _LEAVING:
            break
        steps *= 2
    return steps


def measure_cycles(
    engine: Engine, settled: Settled, steps: int, variance: float, is_spent: Callable[[], bool]
) -> Cycles:
    """To within about this relative variance, or as near as their share of a budget allows."""
    particles, lead, survival, survival_variance = _settle_paths(engine, settled.burn_in, variance, is_spent)
    count, began = len(particles), particles.clock.mean()
    warming = 0
    while warming < 2 or (particles.clock.mean() < began + settled.memory and warming < _MOST_WARMING):
        particles, warming = _survivors(engine, _cycle(engine, particles, steps)), warming + 1
    # A chain is a column. Its cycles are correlated, so the error comes from the spread between chains.
    times, returns, stock, rounds = np.zeros(count), np.zeros(count), particles, 0
    while rounds < 2 or (_ratio_variance(times, returns) > variance / 2 and not is_spent()):
        later = _cycle(engine, particles, steps)
        times += np.where(later.failed, later.clock - particles.clock, 0.0)
        returns += later.failed
        particles, rounds = _survivors(engine, later), rounds + 1
        if len(stock) < engine.chunk:
            stock = Particles.joined([stock, particles])
    length = times.sum() / returns.sum()
    origin = Origin(stock, steps, min(math.ceil(settled.memory / (2 * length)), warming))
    opening = stock.clock.mean() + origin.warming * length
    return Cycles(
        origin, lead, survival, length, opening, survival_variance + _ratio_variance(times, returns)
    )


def _settle_paths(
    engine: Engine, burn_in: float, variance: float, is_spent: Callable[[], bool]
) -> tuple[Particles, float, float, float]:
    """Paths that have just come into the neighbourhood; then the lead, the survival, and its variance."""
    # So many that a chance of an early hit, if none is seen, is small beside the error.
    count, wanted = _LEAST_PATHS, min(3 / math.sqrt(variance), _MOST_PATHS)
    kept, paths, survivors, time = [], 0, 0, 0.0
    while survivors < _LEAST_PATHS or (
        (survivors < wanted or 1 / survivors - 1 / paths > variance) and not is_spent()
    ):
        started = engine.start(count)
        until = on_grid(engine, burn_in * engine.rng.uniform(1.0, 1.5, count))
        particles = ended(
            engine, engine.advance(engine.advance(started.forgotten(), until=until, heeds_before=False))
        )
        alive = np.flatnonzero(particles.failed)
        kept.append(particles.take(alive[: max(engine.chunk - survivors, 0)]))
        paths, survivors, time = paths + count, survivors + len(alive), time + particles.clock.sum()
        count = min(paths // 2, engine.chunk)
    return Particles.joined(kept), time / paths, survivors / paths, 1 / survivors - 1 / paths


def _cycle(engine: Engine, particles: Particles, steps: int) -> Particles:
    return ended(engine, engine.advance(_set_out(engine, particles, steps)))


def _set_out(engine: Engine, particles: Particles, steps: int) -> Particles:
    return ended(engine, engine.advance(particles.forgotten(), steps=steps, heeds_before=False))


def _survivors(engine: Engine, particles: Particles) -> Particles:
    """Those that hit are replaced by copies of the others (Fleming and Viot)."""
    hits, alive = np.flatnonzero(particles.hit), np.flatnonzero(particles.failed)
    particles.put(hits, particles.take(engine.rng.choice(alive, len(hits))))
    return particles


def _ratio_variance(times: np.ndarray, counts: np.ndarray) -> float:
    return float(((times / times.sum() - counts / counts.sum()) ** 2).sum())
