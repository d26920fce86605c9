"""Reaching a threshold before failing: walks, diffusions and queues."""

import math
from collections.abc import Iterable

from numpy.random import Generator

import rarely
from rarely.gallery import answers
from rarely.gallery.problem import Problem, within_range

Pair = tuple[int, int]

_GENETIC_MODELS = "Cérou, Del Moral, Le Gland and Lezaud (2006)"
_COMPASS = ((1, 0), (-1, 0), (0, 1), (0, -1))


def drifted_walk(threshold: float = 12.0) -> Problem:
    def step(x: float, t: float, rng: Generator) -> float:
        return x - 0.01 + 0.1 * rng.standard_normal()

    within_range("threshold", threshold, over=1)
    return Problem(
        summary=f"A walk that drifts down from 1 reaches {threshold:g} before 0",
        source="Cérou and Guyader (2007), in discrete time",
        event=rarely.Hitting(rarely.Markov(step, start=1.0), above=threshold, before=0.0),
        exact_log10=answers.drifted_walk_log10(1.0, threshold, spread=0.1),
    )


def drifted_brownian(threshold: float = 12.0, dt: float = 0.05) -> Problem:
    def drift(x: float, t: float) -> float:
        return -1.0

    within_range("threshold", threshold, over=1)
    return Problem(
        summary=f"Brownian motion with drift -1, from 1, reaches {threshold:g} before 0",
        source="Cérou and Guyader (2007)",
        event=rarely.Hitting(rarely.Diffusion(drift, 1.0, start=1.0, dt=dt), above=threshold, before=0.0),
        exact_log10=math.log10(math.expm1(2) / -math.expm1(-2 * threshold)) - 2 * threshold / math.log(10),
    )


def ou_exit(b: float = 4.0, dt: float = 0.1) -> Problem:
    def drift(x: float, t: float) -> float:
        return -0.1 * x

    within_range("b", b, over=0.1)
    return Problem(
        summary=f"An Ornstein-Uhlenbeck process from 0.1 reaches {b:g} before 0",
        source=_GENETIC_MODELS,
        event=rarely.Hitting(rarely.Diffusion(drift, 0.3, start=0.1, dt=dt), above=b, before=0.0),
        exact_log10=answers.ou_exit_log10(0.1, b, variance=0.3**2 / (2 * 0.1)),
    )


def brownian_maximum(threshold: float = 6.0, dt: float = 0.02) -> Problem:
    def drift(x: float, t: float) -> float:
        return 0.0

    within_range("threshold", threshold, over=0)
    return Problem(
        summary=f"Brownian motion reaches {threshold:g} by time 1",
        source="the reflection principle",
        event=rarely.Hitting(rarely.Diffusion(drift, 1.0, start=0.0, dt=dt), above=threshold, within=1.0),
        exact_log10=math.log10(2) + answers.normal_tail_log10(threshold),
    )


def mm1_overflow(capacity: int = 40) -> Problem:
    def rates(customers: int) -> tuple[float, float]:
        return 1.0, 2.0

    within_range("capacity", capacity, over=1, whole=True)
    return Problem(
        summary=f"A queue served twice as fast as it fills reaches {capacity:g} before it empties",
        source="Lagnoux (2006)",
        event=rarely.Hitting(rarely.Jump(rates, [1, -1], start=1), above=capacity, before=0),
        exact_log10=-capacity * math.log10(2) - math.log10(1 - 0.5**capacity),
    )


def fair_walk(k: int = 100) -> Problem:
    def step(x: int, t: float, rng: Generator) -> int:
        return x + (1 if rng.random() < 0.5 else -1)

    within_range("k", k, over=0, whole=True)
    return Problem(
        summary=f"A fair walk from 0 reaches {k:g} before -1",
        source="Lagnoux (2006)",
        event=rarely.Hitting(rarely.Markov(step, start=0), above=k, before=-1),
        exact=1 / (k + 1),
    )


def tandem(capacity: int = 30) -> Problem:
    return _tandem(4.0, 2.0, capacity)


def tandem_hard(capacity: int = 25) -> Problem:
    """The first queue is the slower, so the second overflows after the first has, which the score misses."""
    return _tandem(2.0, 3.0, capacity)


def _tandem(first_service: float, second_service: float, capacity: int) -> Problem:
    moves = [(1, 0), (-1, 1), (0, -1)]

    def rates(queues: Pair) -> tuple[float, float, float]:
        return 1.0, first_service * (queues[0] > 0), second_service * (queues[1] > 0)

    def second_queue(queues: Pair) -> int:
        return queues[1]

    def both_empty(queues: Pair) -> bool:
        return queues[0] + queues[1] == 0

    def ways_on(queues: Pair) -> Iterable[tuple[float, Pair]]:
        if both_empty(queues) or queues[0] > 2 * capacity + 60:  # too rare to count, even beside the event
            return []
        return zip(rates(queues), [(queues[0] + a, queues[1] + b) for a, b in moves], strict=True)

    within_range("capacity", capacity, over=0, up_to=200, whole=True)
    model = rarely.Jump(rates, moves, start=(1, 0))
    return Problem(
        summary=f"Of two queues in a row, served at rates {first_service:g} and {second_service:g}, "
        f"the second reaches {capacity:g} before both are empty",
        source="a Jackson network",
        event=rarely.Hitting(model, second_queue, above=capacity, before=both_empty),
        exact=answers.absorption((1, 0), ways_on, lambda queues: second_queue(queues) >= capacity),
    )


def pocket(radius: int = 48) -> Problem:
    def step(site: Pair, t: float, rng: Generator) -> Pair:
        east, north = _COMPASS[int(4 * rng.random())]
        return site[0] + east, site[1] + north

    def distance(site: Pair) -> int:
        return max(abs(site[0]), abs(site[1]))

    def on_obstacle(site: Pair) -> bool:
        return site[0] % 4 == 2 and site[1] % 4 == 2

    def ways_on(site: Pair) -> Iterable[tuple[float, Pair]]:
        return [] if on_obstacle(site) else [(1.0, (site[0] + a, site[1] + b)) for a, b in _COMPASS]

    within_range("radius", radius, over=0, up_to=200, whole=True)
    return Problem(
        summary=f"A walk in the plane gets {radius:g} sites away through a lattice of deadly obstacles",
        source=_GENETIC_MODELS,
        event=rarely.Hitting(rarely.Markov(step, start=(0, 0)), distance, above=radius, before=on_obstacle),
        exact=answers.absorption((0, 0), ways_on, lambda site: distance(site) >= radius),
    )


PROBLEMS = [
    drifted_walk, drifted_brownian, ou_exit, brownian_maximum, mm1_overflow, fair_walk, tandem, tandem_hard,
    pocket,
]  # fmt: skip
