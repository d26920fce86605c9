"""Steady states and mean times with exact answers, unlike those of the gallery.

`PROBLEMS[name]()` gives `(solve, exact)`. `solve(**options)` takes the options of `rarely.estimate`, and
returns a `Result` for a share of time and an `Estimate` for a mean time.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import integrate, sparse, special, stats
from scipy.sparse.linalg import spsolve

import rarely

Problem = tuple[Callable[..., Any], float]
Pair = tuple[Any, Any]
PROBLEMS: dict[str, Callable[[], Problem]] = {}


def _problem(build: Callable[[], Problem]) -> Callable[[], Problem]:
    PROBLEMS[build.__name__.replace("_", "-")] = build
    return build


def _share(model: Any, score: Any = None, **threshold: Any) -> Callable[..., Any]:
    return partial(rarely.estimate, rarely.SteadyState(model, score, **threshold))


def _time(model: Any, score: Any = None, **threshold: Any) -> Callable[..., Any]:
    return lambda **options: rarely.mean_time(model, score, **threshold, **options)


def _first(x: Any) -> Any:
    return x[0]


def _second(x: Any) -> Any:
    return x[1]


def _total(x: Any) -> Any:
    return x[0] + x[1]


def _autoregression(memory: float, start: float = 0.0, unit: float = 1.0) -> Any:
    """Its stationary law is normal, with standard deviation `unit`."""
    spread = unit * math.sqrt(1 - memory**2)

    def step(x: float, t: float, rng: Generator) -> float:
        return memory * x + spread * rng.standard_normal()

    return rarely.Markov(step, start)


def _reverting(start: float = 0.0, tick: float = 1.0) -> Any:
    """An Ornstein-Uhlenbeck process of variance 1 that relaxes in the time `tick`."""
    return rarely.Diffusion(lambda x, t: -x / tick, math.sqrt(2 / tick), start, dt=0.02 * tick)


def _tandem(first: float, second: float) -> Any:
    def rates(queues: Pair) -> tuple[float, ...]:
        return 1.0, first * (queues[0] > 0), second * (queues[1] > 0)

    return rarely.Jump(rates, [(1, 0), (-1, 1), (0, -1)], start=(0, 0))


def _queue(load: float, start: int = 0) -> Any:
    return rarely.Jump(lambda waiting: (load, 1.0 * (waiting > 0)), [1, -1], start)


def _machines(count: int, failure: float) -> Any:
    """The state is the number that are down. One is repaired at a time, at rate 1."""
    return rarely.Jump(lambda down: (failure * (count - down), 1.0 * (down > 0)), [1, -1], start=0)


def _birth_and_death_time(births: Iterable[float], start: int = 0) -> float:
    """From `start` to the top, where deaths have rate 1."""
    climbs = [0.0]
    for birth in births:
        climbs.append((1 + climbs[-1]) / birth)
    return sum(climbs[1 + start :])


def _diffusion_time(potential: Callable[[float], float], start: float, end: float) -> float:
    """For dX = -potential'(X) dt + sqrt(2) dW."""

    def slowness(y: float) -> float:
        return integrate.quad(lambda z: math.exp(potential(y) - potential(z)), -9, y, limit=200)[0]

    return integrate.quad(slowness, start, end, limit=200)[0]


def _chain_time(model: Any, is_hit: Callable[[Any], bool], longest: int) -> float:
    """For a Jump model on pairs, none of whose numbers passes `longest`."""
    states, index, entries = [model.start], {model.start: 0}, []
    for row, state in enumerate(states):
        for rate, move in zip(model.rates(state), model.moves, strict=True):
            if rate and max(to := (state[0] + move[0], state[1] + move[1])) <= longest:
                entries.append((rate, row, row))
                if not is_hit(to):
                    if index.setdefault(to, len(states)) == len(states):
                        states.append(to)
                    entries.append((-rate, row, index[to]))
    rates, rows, columns = zip(*entries, strict=True)
    return float(spsolve(sparse.coo_array((rates, (rows, columns))).tocsc(), np.ones(len(states)))[0])


@_problem
def ar1_tail() -> Problem:
    return _share(_autoregression(0.95), above=5.5), stats.norm.sf(5.5)


@_problem
def ar1_jumpy() -> Problem:
    """Each step crosses several levels."""
    return _share(_autoregression(0.6), above=4.0), stats.norm.sf(4.0)


@_problem
def ar1_alternating() -> Problem:
    """The way up leads through the far side."""
    return _share(_autoregression(-0.9), above=4.0), stats.norm.sf(4.0)


@_problem
def ar1_common() -> Problem:
    return _share(_autoregression(0.9, start=30.0), above=1.0), stats.norm.sf(1.0)


@_problem
def ar1_slow() -> Problem:
    return _share(_autoregression(0.998), above=4.0), stats.norm.sf(4.0)


@_problem
def ar1_tiny_units() -> Problem:
    """It starts inside the event."""
    return _share(_autoregression(0.95, start=-2e-11, unit=1e-12), below=-5e-12), stats.norm.sf(5.0)


@_problem
def ou_tail() -> Problem:
    return _share(_reverting(tick=1e9), above=6.0), stats.norm.sf(6.0)


@_problem
def ou_two_sided() -> Problem:
    return _share(_reverting(), abs, above=5.0), 2 * stats.norm.sf(5.0)


@_problem
def oscillator_tail() -> Problem:
    """The position of a damped spring, which is a poor guide without the velocity."""
    model = rarely.Diffusion(lambda x, t: (x[1], -x[0] - x[1]), (0.0, math.sqrt(2)), (0.0, 0.0), dt=0.05)
    return _share(model, _first, above=5.0), stats.norm.sf(5.0)


@_problem
def waiting_time() -> Problem:
    """Lindley's recursion for M/M/1, with an atom at 0."""

    def step(wait: float, t: float, rng: Generator) -> float:
        return max(wait + rng.exponential(1.0) - rng.exponential(1 / 0.7), 0.0)

    return _share(rarely.Markov(step, 0.0), above=60.0), 0.7 * math.exp(-0.3 * 60)


@_problem
def heavy_traffic() -> Problem:
    return _share(_queue(0.9), above=120), 0.9**120


@_problem
def many_servers() -> Problem:
    """M/M/infinity, which starts empty and far from its usual 50."""
    model = rarely.Jump(lambda busy: (50.0, 1.0 * busy), [1, -1], start=0)
    return _share(model, above=95), stats.poisson.sf(94, 50)


@_problem
def tandem_second() -> Problem:
    return _share(_tandem(4.0, 2.0), _second, above=25), 0.5**25


@_problem
def tandem_total() -> Problem:
    shares = [(1 / 2) * (2 / 3) * sum(2.0**-k * 3.0 ** (k - n) for k in range(n + 1)) for n in range(25, 150)]
    return _share(_tandem(2.0, 3.0), _total, above=25), sum(shares)


@_problem
def tandem_behind_bottleneck() -> Problem:
    """The second queue fills only after the first has, which the score does not see."""
    return _share(_tandem(2.0, 3.0), _second, above=16), 3.0**-16


@_problem
def unavailability() -> Problem:
    """Four of six machines are down. They fail a thousand times slower than they are repaired."""
    weights = np.cumprod([1.0, *(1e-3 * (6 - down) for down in range(6))])
    return _share(_machines(6, 1e-3), above=4), weights[4:].sum() / weights.sum()


@_problem
def long_outage() -> Problem:
    """A queue that overflows stays down for a time far longer than any other."""

    def rates(waiting: int) -> Pair:
        return (0.0, 1e-5) if waiting == 35 else (0.5, 1.0 * (waiting > 0))

    weights = np.append(0.5 ** np.arange(35), 0.5**35 * 1e5)
    return _share(rarely.Jump(rates, [1, -1], 0), above=35), weights[-1] / weights.sum()


@_problem
def ehrenfest() -> Problem:
    """Of period 2, and the event can happen only at even times."""

    def step(left: int, t: float, rng: Generator) -> int:
        return left - 1 if 30 * rng.random() < left else left + 1

    return _share(rarely.Markov(step, 0), above=30), 0.5**30


@_problem
def seasons() -> Problem:
    """A mean that swings with a period of 50 steps."""

    def step(x: float, t: float, rng: Generator) -> float:
        offset = 0.95 * (x - math.sin(math.pi * t / 25)) + math.sqrt(1 - 0.95**2) * rng.standard_normal()
        return math.sin(math.pi * (t + 1) / 25) + offset

    exact = stats.norm.sf(5.5 - np.sin(np.pi * np.arange(50) / 25)).mean()
    return _share(rarely.Markov(step, 0.0), above=5.5), exact


@_problem
def slow_weather() -> Problem:
    """A hidden state, bad a tenth of the time and slow to change, adds 1 to a quick signal."""

    def step(x: Pair, t: float, rng: Generator) -> Pair:
        bad = 1 - x[1] if rng.random() < (1.8e-3 if x[1] else 2e-4) else x[1]
        return 0.9 * x[0] + math.sqrt(0.19) * rng.standard_normal(), bad

    exact = 0.9 * stats.norm.sf(5.0) + 0.1 * stats.norm.sf(4.0)
    return _share(rarely.Markov(step, (0.0, 0)), _total, above=5.0), exact


@_problem
def ou_passage() -> Problem:
    return _time(_reverting(), above=6.0), _diffusion_time(lambda x: x * x / 2, 0.0, 6.0)


@_problem
def ou_short_passage() -> Problem:
    return _time(_reverting(), above=1.0), _diffusion_time(lambda x: x * x / 2, 0.0, 1.0)


@_problem
def ou_passage_in_nanoseconds() -> Problem:
    exact = 1e-9 * _diffusion_time(lambda x: x * x / 2, 0.0, 5.0)
    return _time(_reverting(tick=1e-9), below=-5.0), exact


@_problem
def ou_passage_from_the_brink() -> Problem:
    """More than half of the paths hit at once, and the others fall back and take ages."""
    return _time(_reverting(start=5.9), above=6.0), _diffusion_time(lambda x: x * x / 2, 5.9, 6.0)


@_problem
def double_well() -> Problem:
    model = rarely.Diffusion(lambda x, t: 48 * (x - x**3), math.sqrt(2), -1.0, dt=0.001)
    return _time(model, above=1.0), _diffusion_time(lambda x: 12 * (x * x - 1) ** 2, -1.0, 1.0)


@_problem
def whirl() -> Problem:
    """Not reversible: the flow turns about the origin, which leaves the radius as it was."""

    def radius(x: Pair) -> float:
        return math.sqrt(x[0] ** 2 + x[1] ** 2)

    model = rarely.Diffusion(lambda x, t: (-x[0] - 2 * x[1], -x[1] + 2 * x[0]), 1.0, (0.0, 0.0), dt=0.01)
    return _time(model, radius, above=4.0), (special.expi(16) - math.log(16) - np.euler_gamma) / 2


@_problem
def drifting_away() -> Problem:
    """No steady state, and a mean time of the distance over the speed."""
    return _time(rarely.Diffusion(lambda x, t: 0.5, 1.0, 0.0, dt=0.1), above=40.0), 80.0


@_problem
def buffer_overflow() -> Problem:
    return _time(_queue(0.5), above=35), _birth_and_death_time([0.5] * 35)


@_problem
def overflow_from_nearly_full() -> Problem:
    return _time(_queue(0.5, start=29), above=30), _birth_and_death_time([0.5] * 30, start=29)


@_problem
def time_to_failure() -> Problem:
    """Until four of six machines are down."""
    return _time(_machines(6, 1e-3), above=4), _birth_and_death_time(1e-3 * (6 - down) for down in range(4))


@_problem
def tandem_overflow() -> Problem:
    model = _tandem(2.0, 3.0)
    return _time(model, _second, above=16), _chain_time(model, lambda queues: queues[1] >= 16, 90)


@_problem
def run_of_heads() -> Problem:
    """Tosses until 30 heads in a row."""

    def toss(run: int, t: float, rng: Generator) -> int:
        return run + 1 if rng.random() < 0.5 else 0

    return _time(rarely.Markov(toss, 0), above=30), 2.0**31 - 2


@_problem
def false_alarm() -> Problem:
    """A control chart's run length, by Nystrom's method."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    nodes, weights = np.append(6.5 * nodes - 1.5, 0.0), np.append(6.5 * weights, 0.0)
    kernel = stats.norm.pdf(nodes, 0.9 * nodes[:, None], math.sqrt(0.19)) * weights
    return _time(_autoregression(0.9), above=5.0), np.linalg.solve(np.eye(401) - kernel, np.ones(401))[-1]
