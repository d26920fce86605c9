"""Cérou and Guyader (2007), Adaptive multilevel splitting for rare event analysis: Figures 2 and 3."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import rarely
from papers.drawing import BLUE, GREY, THEORY, bars, panels
from rarely import gallery, theory

KEEP, DT = 0.9, 0.02


def figure_2() -> Figure:
    figure, ax = panels(1)
    problem: Any = gallery.get("drifted-brownian", dt=DT)
    sizes = np.geomspace(200, 20_000, 15).round().astype(int)
    results = [problem.solve(method=rarely.AdaptiveSplitting(n, KEEP), runs=1, seed=n) for n in sizes]
    spread = np.sqrt(theory.adaptive_variance(problem.exact, keep=KEEP) / sizes)
    low, high = (100 * np.expm1(side * 1.96 * spread - spread**2 / 2) for side in (-1, 1))
    ax.fill_between(sizes, low, high, color=GREY, alpha=0.2, linewidth=0, label="95% of runs, by Theorem 1")
    errors = [100 * (result.probability / problem.exact - 1) for result in results]
    intervals = [100 * (np.array(result.interval()) / problem.exact - 1) for result in results]
    bars(ax, sizes, errors, intervals, BLUE, "one run, with its own 95% interval")
    ax.axhline(0, **THEORY)
    ax.set(xscale="log", xlabel="particles", ylabel="relative error (%)", ylim=(-100, 150))
    return figure


def figure_3() -> Figure:
    figure, ax = panels(1)
    exact, particles = 0.1244, 1000
    problem = gallery.get("drifted-brownian", threshold=math.log1p(math.expm1(2) / exact) / 2, dt=DT)
    errors = problem.solve(method=rarely.AdaptiveSplitting(particles, KEEP), runs=1000, seed=3).runs - exact
    spread = exact * math.sqrt(theory.adaptive_variance(exact, keep=KEEP, particles=particles))
    at = np.linspace(-4 * spread, 4 * spread, 161)
    label = f"1,000 runs: deviation {errors.std(ddof=1):.4f}"
    ax.hist(errors, at[::5], density=True, color=BLUE, alpha=0.6, rwidth=0.92, label=label)
    ax.plot(at, stats.norm.pdf(at, scale=spread), label=f"Theorem 1: deviation {spread:.4f}", **THEORY)
    ax.set(xlabel=f"estimate less {exact}", ylabel="density", ylim=(0, 0.55 / spread))
    return figure


ITEMS = [figure_2, figure_3]
