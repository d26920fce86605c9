"""The probability against its parameters."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rarely.plots.drawing import ACCENT, MAIN, MUTED, axes, legend, literal, log_scale
from rarely.results.parameters import (
    BaseCalibration,
    BaseSensitivities,
    BaseSweep,
    are_numbers,
    in_words,
    points_of,
    rows_of,
    shown,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 10  # lines in a legend: Matplotlib has as many colours
_MOST_BARS = 30


def draw_sweep(sweep: BaseSweep[Any], *, ax: Axes | None = None, against: str | None = None) -> Axes:
    from matplotlib import colormaps

    grid = sweep.values
    if against is None:
        against = max(
            grid, key=lambda name: (are_numbers(grid[name]) and len(grid[name]) > 1, len(grid[name]))
        )
    elif against not in grid:
        raise ValueError(f"against must be one of {', '.join(map(repr, grid))}, not {against!r}")
    ax, values = axes(ax), grid[against]
    is_numeric = are_numbers(values) and bool(np.isfinite(np.array(values, float)).all())
    at = np.array(values, float) if is_numeric else np.arange(len(values))
    figures = [(result.log10, *result.log10_interval(), result.reliable) for _, result in rows_of(sweep)]
    table = np.moveaxis(np.reshape(figures, (*sweep.log10.shape, 4)), list(grid).index(against), -1)
    lines, at = table.reshape(-1, 4, len(at))[..., np.argsort(at)], np.sort(at)
    others = points_of({name: grid[name] for name in grid if name != against and len(grid[name]) > 1})
    place, step = log_scale(ax, sweep.log10), -(-len(lines) // _MOST_NAMED)
    seen = sweep.log10[np.isfinite(sweep.log10)]
    for number, (point, (log10, *ends, _)) in enumerate(zip(others, lines, strict=True)):
        label = _label(in_words(point)) if point and number % step == 0 else None
        colour = colormaps["viridis"](0.9 * number / len(lines)) if step > 1 else None
        (line,) = ax.plot(
            at, place(log10), ".-" if is_numeric else "o", linewidth=1.4, color=colour, label=label
        )
        # An interval that rests on a few samples spans many decades, and must not set the limits.
        band = place(np.clip(ends, seen.min(initial=0.0) - 1, seen.max(initial=-np.inf) + 1))
        band[:, ~np.isfinite(log10)] = np.nan
        ax.vlines(at, *band, color=line.get_color(), linewidth=1)
        if is_numeric:
            ax.fill_between(at, *band, color=line.get_color(), alpha=0.25, linewidth=0)
    _mark_doubts(ax, np.tile(at, len(lines)), place(lines[:, 0].ravel()), lines[:, 3].ravel() == 0)
    if is_numeric:
        _scale_for(ax, values)
    else:
        ax.set_xticks(at, [literal(shown(value)) for value in values])
        ax.margins(x=0.5 / len(at))
    ax.set(xlabel=literal(against), ylabel="probability")
    legend(ax)
    return ax


def draw_calibration(found: BaseCalibration, *, ax: Axes | None = None) -> Axes:
    ax = draw_sweep(found.sweep, ax=ax)
    wanted = np.log10([found.probability])
    ax.axhline(log_scale(ax, wanted)(wanted)[0], color=MUTED, linestyle=":", label=f"{found.probability:g}")
    if np.isfinite(found.value):
        name = next(iter(found.sweep.values))
        ax.axvline(float(found), color=ACCENT, linewidth=1, label=_label(f"{name} = {found.value:.5g}"))
        ax.axvspan(*np.clip(np.array(found.interval()), *ax.get_xlim()), color=ACCENT, alpha=0.2, linewidth=0)
    legend(ax)
    return ax


def draw_sensitivities(slopes: BaseSensitivities[Any], *, ax: Axes | None = None) -> Axes:
    """A parameter that is 0 has no elasticity, so its derivative is written in place of a bar."""
    ax, elasticities = axes(ax), slopes.elasticities
    names = sorted(slopes, key=lambda name: -abs(np.nan_to_num(elasticities[name])))[:_MOST_BARS]
    for row, name in enumerate(names):
        slope, value, elasticity = slopes[name], slopes.at[name], elasticities[name]
        if value and np.isfinite(slope.error):
            hatch = None if slope.reliable else "//"
            ax.barh(row, elasticity, 0.6, color=ACCENT if elasticity > 0 else MAIN, hatch=hatch, alpha=0.85)
            ax.hlines(row, *np.multiply(value, slope.interval()), color="black", linewidth=1.2)
        else:
            text = f"d ln P / d value = {slope.value:.3g}" if np.isfinite(slope.error) else "not known"
            ax.text(0.02, row, text, transform=ax.get_yaxis_transform(), va="center", color=MUTED)
    doubts = ["" if slopes[name].reliable else "\n(not reliable)" for name in names]
    labels = [
        literal(f"{name} = {slopes.at[name]:.4g}{doubt}") for name, doubt in zip(names, doubts, strict=True)
    ]
    ax.axvline(0, color=MUTED, linewidth=1)
    ax.set_yticks(range(len(names)), labels)
    ax.set(
        ylim=(len(names) - 0.4, -0.6), xlabel="elasticity: % change in the probability for 1% in the value"
    )
    return ax


def _label(text: str) -> str:
    """A legend leaves out a label that begins with an underscore."""
    return " " * text.startswith("_") + literal(text)


def _mark_doubts(ax: Axes, at: np.ndarray, heights: np.ndarray, is_doubted: np.ndarray) -> None:
    """A point with no estimate above 0 is marked on the x axis."""
    if (marked := is_doubted & np.isfinite(heights)).any():
        ax.plot(at[marked], heights[marked], "x", color="black", label="not reliable")
    if (missing := ~np.isfinite(heights)).any():
        on_axis: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(at[missing], 0 * at[missing], "v", color="black", label="failed, or never reached", **on_axis)


def _scale_for(ax: Axes, values: list[Any]) -> None:
    """Logarithmic where that spaces the values more evenly."""
    from matplotlib.ticker import MaxNLocator

    at = np.sort(np.array(values, float))
    if len(at) > 2 and at[0] > 0 and at[-1] >= 30 * at[0] and np.median(at) < 0.3 * at[-1]:
        ax.set_xscale("log")
    elif all(isinstance(value, int) for value in values):
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
