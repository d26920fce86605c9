"""Cérou, Del Moral, Le Gland and Lezaud (2006), Genetic genealogical models: Figures 4.1, 4.2 and 6.3."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from numpy.random import Generator
from scipy import integrate, sparse

import rarely
from papers.drawing import BLUE, GREEN, GREY, RED, THEORY, bars, panels
from rarely import gallery

Site = tuple[int, int]

_CENTRE, _SIZE = 19, 6  # of the four obstacles
_PULL, _NOISE, _START = 0.1, 0.3, 0.1  # of the Ornstein-Uhlenbeck process


def figure_4_1() -> Figure:
    def step(site: Site, t: float, rng: Generator) -> Site:
        east, north = ((1, 0), (-1, 0), (0, 1), (0, -1))[int(4 * rng.random())]
        return site[0] + east, site[1] + north

    levels = (26, 38, 50)
    event = rarely.Hitting(rarely.Markov(step, (0, 0)), _distance, above=levels[-1], before=_is_blocked)
    figure, ax = _genealogy(event, 7, levels, _exit_chance)
    for east, north in itertools.product((-_CENTRE, _CENTRE), repeat=2):
        ax.add_patch(Circle((east, north), _SIZE, color=GREY))
    for level in levels:
        ax.add_patch(Circle((0, 0), level, fill=False, color=GREY, linestyle="--", linewidth=0.8))
    ax.set_aspect("equal")
    return figure


def figure_4_2() -> Figure:
    def drift(x: np.ndarray, t: float) -> np.ndarray:
        return np.array([-0.5, 0.0])

    def east(x: np.ndarray) -> float:
        return x[0]

    levels, model = (1.5, 2.5, 3.5, 4.5), rarely.Diffusion(drift, 1.0, np.array([0.75, 0.0]), dt=0.01)
    event = rarely.Hitting(model, east, above=levels[-1], before=0.0)
    figure, ax = _genealogy(event, 4, levels, lambda level: math.expm1(0.75) / math.expm1(level))
    ax.axvspan(-0.4, 0, color=GREY)
    for level in levels:
        ax.axvline(level, color=GREY, linestyle="--", linewidth=0.8)
    return figure


def figure_6_3() -> Figure:
    figure, (left, right) = panels(2)
    grid = np.linspace(0, 4, 4001)
    steepness = np.exp(_PULL * grid**2 / _NOISE**2)
    scale = integrate.cumulative_trapezoid(steepness, grid, initial=0)
    first, barriers, results = np.interp(_START, grid, scale), np.arange(0.5, 4.1, 0.5), []
    for b in barriers:
        # Each level is reached from the last with chance 0.6.
        levels = np.interp(
            np.exp(np.arange(np.log(first / 0.6), np.log(scale[-1]), -np.log(0.6))), scale, grid
        )
        method = rarely.FixedEffort(8, tuple(levels[levels < b]))
        results.append(gallery.get("ou-exit", b=b).solve(method=method, runs=880, seed=round(10 * b)))
    at = np.linspace(0.15, 4, 78)
    left.plot(at, [_mean_duration(b, grid, scale, steepness) for b in at], label="exact", **THEORY)
    durations, label = [result.duration for result in results], "880 runs of 8 particles"
    bars(left, barriers, [one.value for one in durations], [one.interval() for one in durations], RED, label)
    left.set(xlabel="barrier", ylabel="mean time, given that it is reached")
    right.semilogy(at, first / np.interp(at, grid, scale), **THEORY)
    bars(right, barriers, [one.probability for one in results], [one.interval() for one in results], RED, "")
    right.set(xlabel="barrier", ylabel="chance of reaching it before 0")
    return figure


def _genealogy(
    event: Any, particles: int, levels: tuple[float, ...], exact: Callable[[float], float]
) -> tuple[Figure, Any]:
    """The first run in which most particles arrive, with a colour for each stage; then many such runs."""
    figure, (left, right) = panels(2)
    method = rarely.FixedEffort(particles, levels)
    tries = (rarely.estimate(event, method, runs=1, seed=seed, paths=particles) for seed in itertools.count())
    for path in next(result for result in tries if len(result.paths) > particles / 2).paths:
        entries = [0, *np.searchsorted(np.maximum.accumulate(path.scores), levels[:-1]), len(path.times) - 1]
        for (begin, end), color in zip(
            itertools.pairwise(entries), (GREEN, BLUE, RED, "#7b4ea3"), strict=False
        ):
            left.plot(*path.states[begin : end + 1].T, color=color, linewidth=0.7, zorder=2 + 1 / (1 + end))
            left.plot(*path.states[begin], "o", color="black", markersize=3.5, zorder=5)
        left.plot(*path.states[-1], "*", color="black", markersize=8, zorder=5)
    left.set_axis_off()
    pooled, at = (
        rarely.estimate(event, method, runs=2000, seed=1),
        np.linspace(levels[0] / 1.5, levels[-1], 15),
    )
    rarely.plots.tail(pooled, at, reference=exact, label=f"2,000 runs of {particles} particles", ax=right)
    right.set(xlabel="level", ylabel="chance of reaching it")
    return figure, left


def _distance(site: Any) -> Any:
    return (site[0] ** 2 + site[1] ** 2) ** 0.5


def _is_blocked(site: Any) -> Any:
    return (abs(site[0]) - _CENTRE) ** 2 + (abs(site[1]) - _CENTRE) ** 2 <= _SIZE**2


def _exit_chance(level: float) -> float:
    """At a free site the chance is the mean of its neighbours': a linear system."""
    side = np.arange(-math.ceil(level), math.ceil(level) + 1)
    sites = [axis.ravel() for axis in np.meshgrid(side, side)]
    outside = _distance(sites) >= level
    line = sparse.diags([0.25, 0.25], [-1, 1], (len(side), len(side)))
    moves = sparse.diags(1.0 * ~(outside | _is_blocked(sites))) @ sparse.kronsum(line, line)
    chances = sparse.linalg.spsolve((sparse.identity(len(outside)) - moves).tocsc(), 1.0 * outside)
    return chances[len(outside) // 2]


def _mean_duration(b: float, grid: np.ndarray, scale: np.ndarray, steepness: np.ndarray) -> float:
    """The time spent near each y (the Green function), weighted by the chance of success from there."""
    first, last = np.interp([_START, b], grid, scale)
    green = 2 * np.minimum(first, scale) * (last - np.maximum(first, scale)) / (last * _NOISE**2 * steepness)
    return integrate.trapezoid(np.where(grid < b, green * scale / first, 0), grid)


ITEMS = [figure_4_1, figure_4_2, figure_6_3]
