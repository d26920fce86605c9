"""Del Moral and Garnier (2005), Genealogical particle analysis of rare events: Figures 1 to 5."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from scipy import stats

import rarely
from papers.drawing import BLUE, GREEN, GREY, RED, THEORY, panels, points
from rarely import gallery, theory

PARTICLES, STEPS, SECTION_DELAY = 20_000, 15, 0.5
STYLES = (("s", GREY), ("^", BLUE), ("*", RED))
# The mean delay at sections 4, 8 and 12, from importance sampling with no selection.
_REFERENCE_DELAYS = {6.1: (1.72, 3.36, 5.02), 7.0: (1.92, 3.80, 5.67)}


def figure_1() -> Figure:
    return _walk("alpha", 1.0)


def figure_2() -> Figure:
    return _walk("beta", 0.15)


def figure_3() -> Figure:
    return _fibre("beta", 0.33, 1.0)


def figure_4() -> Figure:
    return _fibre("alpha", 2.0, 6.0)


def figure_5() -> Figure:
    figure, ax = panels(1)
    sections, width = [4, 8, 12], 0.18
    for final, alpha, color in ((7.0, 7.0, RED), (6.1, 5.0, BLUE), (5.2, 4.0, GREEN)):
        method = _selection("alpha", alpha)
        result = rarely.estimate(
            gallery.get("pmd", threshold=final).event, method, runs=8, seed=5, paths=3000
        )
        moments = result.expect(lambda path: [path.scores, path.scores**2], final=(final, final + width))
        mean, square = moments.value[:, sections]
        label = f"final delay in [{final:g}, {final + width:g})"
        ax.errorbar(sections, mean, np.sqrt(square - mean**2), fmt="o", color=color, capsize=3, label=label)
        ax.plot([0, STEPS], [0, final + width / 2], color=color, linewidth=0.8)
    references = np.ravel(list(_REFERENCE_DELAYS.values()))
    ax.plot(sections * 2, references, "+", color="black", zorder=5, label="importance sampling")
    ax.set(xlabel="section", ylabel="delay: mean and standard deviation", xticks=[0, *sections, STEPS])
    return figure


def densities(event: Any, edges: np.ndarray, name: str, *strengths: float) -> tuple[Figure, Any]:
    """One run of plain Monte Carlo and one for each strength: the densities, and the paper's p2 / p."""
    figure, (left, right) = panels(2)
    methods = {"Monte Carlo": rarely.MonteCarlo(PARTICLES)}
    methods |= {rf"$\{name}$ = {strength:g}": _selection(name, strength) for strength in strengths}
    for (label, method), style in zip(methods.items(), STYLES, strict=False):
        curve = rarely.estimate(event, method, runs=1, seed=1).density(edges, variance="narrow-bin")
        points(left, curve.at, curve.values, *style, label)
        points(right, curve.at, curve.relative_error * np.sqrt(PARTICLES * np.diff(edges)), *style)
    left.set(ylabel="density")
    right.set(ylabel="relative standard deviation, $p_2 / p$")
    right.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    right.yaxis.set_major_formatter("{x:g}")
    right.yaxis.set_minor_formatter("")
    return figure, (left, right)


def _selection(name: str, strength: float) -> Any:
    settings: dict[str, Any] = {name: strength}
    return rarely.Genealogical(PARTICLES, resampling="multinomial", **settings)


def _walk(name: str, strength: float) -> Figure:
    edges = np.arange(-10.0, 32.0, 0.75)
    figure, (left, right) = densities(gallery.get("gaussian-walk").event, edges, name, strength)
    left.plot(edges, stats.norm.pdf(edges, scale=math.sqrt(STEPS)), label="normal density", **THEORY)
    limits = right.get_ylim()
    for value, color in ((0.0, GREY), (strength, BLUE)):
        settings: dict[str, Any] = {name: value}
        ratios = [math.sqrt(theory.walk_density_variance(at, STEPS, **settings)) for at in edges]
        equation = "(4.3)" if name == "alpha" else "(4.5)"
        right.plot(edges, ratios, color=color, linewidth=1, label=rf"{equation}, $\{name}$ = {value:g}")
    right.set(xlabel="final position", ylim=(1, 4 * limits[1]))
    right.legend(frameon=False, fontsize="small", loc="lower right")
    left.set(xlabel="final position")
    return figure


def _fibre(name: str, *strengths: float) -> Figure:
    edges = np.linspace(0, STEPS * SECTION_DELAY, 43)
    figure, (left, right) = densities(gallery.get("pmd").event, edges, name, *strengths)
    at = np.linspace(0.08, edges[-1], 200)
    maxwellian = theory.maxwellian_density(at, rms=SECTION_DELAY * math.sqrt(STEPS))
    left.plot(at, maxwellian, label="Maxwellian, for white noise", **THEORY)
    for ax in (left, right):
        ax.set(xlabel="differential group delay")
    return figure


ITEMS = [figure_1, figure_2, figure_3, figure_4, figure_5]
