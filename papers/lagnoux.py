"""Lagnoux (2006), Rare event simulation: Figures 1, 4 and 5, the table of thresholds, and the knapsack."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.random import Generator

import rarely
from papers.drawing import BLUE, GREEN, GREY, RED, THEORY, Table, bars, panels
from rarely import gallery, theory

FACTOR = 5
_MIXED = 200  # steps, after which the chain on five solutions has forgotten its start
_PRINTED_THRESHOLDS = {1: 1, 2: 2, 3: 3, 4: 5, 5: 6, 6: 8, 9: 12, 12: 16, 15: 21, 18: 25}


def figure_1() -> Figure:
    """The queue gains two customers with a chance near 1/4, so a level at every second one has a factor 4."""
    figure, ax = panels(1)
    budget, capacities = 10_000, np.arange(3, 42, 2)
    problems = [gallery.get("mm1-overflow", capacity=int(capacity)) for capacity in capacities]
    ax.semilogy(capacities, [problem.exact for problem in problems], label="exact", **THEORY)
    crude, split = [], []
    for capacity, problem in zip(capacities, problems, strict=True):
        levels = tuple(range(3, capacity, 2))
        chances = np.exp(np.diff([-np.log(2.0**level - 1) for level in (1, *levels, int(capacity))]))
        roots = round(budget / theory.branching_cost(chances, 4))
        split.append(problem.solve(method=rarely.FixedSplitting(roots, levels, 4), runs=1, seed=capacity))
        crude.append(problem.solve(method=rarely.MonteCarlo(budget), runs=1, seed=capacity))
    for results, shift, *style in ((crude, -0.25, RED, "crude", "s"), (split, 0.25, BLUE, "splitting", "o")):
        values, intervals = (
            np.array([one.probability for one in results]),
            [one.interval() for one in results],
        )
        seen = values > 0
        bars(ax, capacities[seen] + shift, values[seen], np.array(intervals)[seen], *style)
    ax.set(xlabel="capacity", ylabel="chance of filling before emptying")
    return figure


def figure_4() -> Figure:
    """The curves are too close to tell apart, so each is drawn less the exact iterate."""
    figure, axes = panels(2)
    generations = rarely.plan(1e-12, 1e4).thresholds
    for ax, s in zip(axes, (np.linspace(0.9, 1, 200), np.linspace(1, 1.03, 200)), strict=True):
        exact, bounds = theory.iterate(s, FACTOR, generations), theory.iterate_bounds(s, FACTOR, generations)
        ax.axhline(0, label="exact iterate", **THEORY)
        here = {name: bound for name, bound in bounds.items() if np.isfinite(bound).sum() > 1}
        for (name, bound), color in zip(here.items(), (BLUE, GREEN, RED), strict=True):
            ax.plot(s, bound - exact, "--" if name.startswith("lower") else "-", color=color, label=name)
        ax.set(xlabel="$s$", ylabel=f"bound less $f_{{{generations}}}(s)$")
    axes[1].set_ylim(-1e-3, 1e-3)
    return figure


def figure_5() -> Figure:
    figure, ax = panels(1)
    thresholds, costs = 12, np.geomspace(1e5, 1e9, 41)
    chances = [1 / FACTOR] * (thresholds + 1)
    kinds = {"chebyshev": (":", "Chebyshev"), "chernoff": ("-", "Chernoff, by exact iteration")}
    for alpha, color in ((0.01, GREEN), (0.02, BLUE), (0.05, RED)):
        for kind, (line, _) in kinds.items():
            bounds = [
                theory.deviation_bound(
                    alpha, chances, FACTOR, particles=round(cost / len(chances)), kind=kind
                )
                for cost in costs
            ]
            ax.loglog(
                costs, bounds, line, color=color, label=f"error of {alpha:.0%}" if line == "-" else None
            )
    for line, label in kinds.values():
        ax.plot([], [], line, color=GREY, label=label)
    ax.plot([3e6, 3e7, 1e8, 1e8], [1e-2, 1e-2, 1e-2, 1e-12], "k+", markersize=8, label="quoted in the paper")
    ax.set(xlabel="cost", ylabel="bound on the chance of that error", ylim=(1e-14, 3))
    return figure


def table() -> Table:
    plans = [rarely.plan(10.0**-k, 1e8) for k in _PRINTED_THRESHOLDS]
    return [
        ["probability", *(f"1e-{k}" for k in _PRINTED_THRESHOLDS)],
        ["thresholds, in the paper", *map(str, _PRINTED_THRESHOLDS.values())],
        ["thresholds, from `plan`", *(str(plan.thresholds) for plan in plans)],
        ["factor", *(f"{plan.factor:.1f}" for plan in plans)],
    ]


def knapsack() -> Table:
    """Her chain is uniform on the solutions, so it is at the empty one with chance 1 over their number."""
    cost, repeats, capacity = 2600, 200, 3

    def chances(event: Any, method: Any, seed: int) -> np.ndarray:
        return rarely.estimate(event, method, runs=repeats, seed=seed).runs

    def ends_within(inner: int, outer: int) -> Any:
        return rarely.Endpoint(rarely.Markov(_lazy_chain(outer), 0), _weight, below=inner, time=_MIXED)

    step = _lazy_chain(capacity)

    def solution(rng: Generator) -> np.ndarray:
        chosen = 0
        for _ in range(_MIXED):
            chosen = step(chosen, 0.0, rng)
        return np.array([chosen])

    def move(x: np.ndarray, rng: Generator) -> np.ndarray:
        return np.array([step(x[0], 0.0, rng)])

    empty = rarely.Static(rarely.Sampler(solution, kernel=move), lambda x: _weight(x[0]), below=0)
    each, staged = (
        rarely.MonteCarlo(cost // 4),
        theory.fixed_effort_variance([2 / 5, 1 / 2], particles=cost // 4),
    )
    ratios = chances(ends_within(1, capacity), each, 2) * chances(ends_within(0, 1), each, 3)
    rows = [
        ("crude", 4.088, chances(ends_within(0, capacity), rarely.MonteCarlo(cost), 1), 4 / cost),
        ("independent ratios", 5.44, ratios, staged),
        ("splitting", 5.019, chances(empty, rarely.FixedEffort(cost // 4, levels=(1,)), 4), staged),
    ]
    return [["estimator", "in the paper", f"mean of {repeats} runs", "deviation of one", "in theory"]] + [
        [name, f"{hers}", f"{np.mean(1 / runs):.2f}", f"{np.std(1 / runs):.2f}", f"{5 * variance**0.5:.2f}"]
        for name, hers, runs, variance in rows
    ]


def large_knapsack() -> Table:
    problem: Any = gallery.get("knapsack", items=50, capacity=100)
    split = problem.solve(method=rarely.AdaptiveSplitting(2000), runs=4, seed=1)
    crude = problem.solve(method=rarely.MonteCarlo(split.calls), runs=1, seed=1)
    rows = [["estimator", "calls", "solutions", "95% interval"]]
    for name, result in (("crude", crude), ("splitting", split)):
        count, low, high = (f"{2**50 * chance:.3g}" for chance in (result.probability, *result.interval()))
        rows.append([name, f"{result.calls:,}", count, f"{low} to {high}"])
    return [*rows, ["exact", "", f"{2**50 * problem.exact:,.0f}", ""]]


def _weight(chosen: int) -> int:
    """Bit i of `chosen` says whether the item of weight i + 1 is in."""
    return (chosen & 1) + 2 * (chosen >> 1 & 1) + 3 * (chosen >> 2 & 1) + 4 * (chosen >> 3 & 1)


def _lazy_chain(capacity: int) -> Callable[[int, float, Generator], int]:
    def step(chosen: int, t: float, rng: Generator) -> int:
        item = int(8 * rng.random())  # half of the time, none
        changed = chosen ^ (1 << item)
        return changed if item < 4 and _weight(changed) <= capacity else chosen

    return step


ITEMS = [figure_1, figure_4, figure_5, table, knapsack, large_knapsack]
