"""The long run: a share of time, and mean times to escape."""

import math

import rarely
from rarely.gallery.problem import Problem, within_range

Point = tuple[float, float, float]
Motion = tuple[float, float]

_GENETIC_MODELS = "Cérou, Del Moral, Le Gland and Lezaud (2006)"


def mm1k_full(capacity: int = 30) -> Problem:
    def rates(customers: int) -> tuple[float, float]:
        return 1.0 * (customers < capacity), 2.0 * (customers > 0)

    within_range("capacity", capacity, over=0, whole=True)
    return Problem(
        summary=f"The share of time that a queue with room for {capacity:g}, served twice as fast as it "
        "fills, is full",
        source="Lagnoux's (2006) queue, in its steady state",
        event=rarely.SteadyState(rarely.Jump(rates, [1, -1], start=0), above=capacity),
        exact_log10=-(capacity + 1) * math.log10(2) - math.log10(1 - 0.5 ** (capacity + 1)),
    )


def ball_exit(radius: float = 4.5, dt: float = 0.02) -> Problem:
    def drift(x: Point, t: float) -> Point:
        return -x[0], -x[1], -x[2]

    def norm(x: Point) -> float:
        return math.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2)

    within_range("radius", radius, over=0, up_to=25)
    return Problem(
        summary=f"The mean time for a 3-d Ornstein-Uhlenbeck process to leave a ball of radius {radius:g}",
        source=_GENETIC_MODELS,
        event=rarely.SteadyState(rarely.Diffusion(drift, 1.0, (0.0, 0.0, 0.0), dt=dt), norm, above=radius),
        exact=_ball_exit_time(radius),
        is_mean_time=True,
    )


def kramers(temperature: float = 0.0125, friction: float = 1.0, dt: float = 0.05) -> Problem:
    """At a low temperature the answer is near 1 over `theory.kramers_rate`, with a barrier of 1/4."""

    def drift(state: Motion, t: float) -> Motion:
        x, v = state
        return v, x - x**3 - friction * v

    def position(state: Motion) -> float:
        return state[0]

    within_range("temperature", temperature, over=0)
    within_range("friction", friction, over=0)
    model = rarely.Diffusion(drift, (0.0, math.sqrt(2 * friction * temperature)), (-1.0, 0.0), dt=dt)
    return Problem(
        summary=f"The mean time for an inertial particle to cross a double well at T = {temperature:g}",
        source=f"Kramers (1940); {_GENETIC_MODELS}",
        event=rarely.SteadyState(model, position, above=1.0),
        is_mean_time=True,
    )


def _ball_exit_time(radius: float) -> float:
    """The power series that solves u'' / 2 + (1 / r - r) u' = 1 from u(0) = 0."""
    total, term, order = 0.0, radius**2 / 3, 1
    while total + term > total:
        total += term
        term *= 2 * order * radius**2 / ((order + 1) * (2 * order + 3))
        order += 1
    return total


PROBLEMS = [mm1k_full, ball_exit, kramers]
