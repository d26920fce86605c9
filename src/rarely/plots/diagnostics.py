"""Why the number is right: how it settled, and how the particles fared on the way."""

import math
from typing import Any

import numpy as np

from rarely.plots.drawing import ACCENT, MAIN, MUTED, axes, checked, legend, log_scale
from rarely.results.grids import are_values
from rarely.results.result import Result
from rarely.results.variance import GROUPS

_MOST_POINTS = 400


def convergence(result: Result, *, reference: float | None = None, ax: Any = None) -> Any:
    """The estimate against the calls spent, pilot included, beside a `reference` probability.

    The band is the final 95% interval, widened for the runs that had not yet been made.
    """
    checked(result)
    if result.log10 == -math.inf:
        raise ValueError("there is no estimate to follow, because the event was never reached")
    ax, count = axes(ax), len(result._log_runs)
    made = np.unique(np.linspace(1, count, _MOST_POINTS).round().astype(int))
    pilot = result.calls - result._run_calls.sum()
    calls = pilot + np.cumsum(result._run_calls)[made - 1]
    means = (np.logaddexp.accumulate(result._log_runs)[made - 1] - np.log(made)) / math.log(10)
    margins = np.outer(np.subtract(result.log10_interval(), result.log10), np.sqrt(count / made))
    # The first few of many runs say little, and would set the limits.
    shown = (made >= count / 50) & np.isfinite(means)
    calls, means, margins = calls[shown], means[shown], np.clip(margins[:, shown], -3, 3)
    place = log_scale(ax, means)
    ax.fill_between(calls, *place(means + margins), color=MAIN, alpha=0.2, linewidth=0)
    ax.plot(calls, place(means), color=MAIN, marker="." if count <= 40 else None, linewidth=1.4)
    ax.plot([calls[-1]] * 2, place(result.log10_interval()), color=ACCENT, marker="_")
    ax.plot(calls[-1], place(result.log10), "o", color=ACCENT, markersize=5)
    if reference is not None:
        ax.axhline(float(place(np.log10(reference))), color="black", ls="--", linewidth=1, label="reference")
    if pilot > 0.02 * calls[-1]:
        ax.axvspan(0, pilot, color=MUTED, alpha=0.12, linewidth=0, label="pilot")
    span = max(calls[-1] - pilot, 1)
    ax.set(xlabel="calls", ylabel="estimate", xlim=(max(pilot - span / 3, 0), calls[-1] + span / 20))
    ax.xaxis.set_major_formatter(_short)
    legend(ax)
    return ax


def levels(result: Result, *, ax: Any = None) -> Any:
    """Level by level in the first run: how many independent ancestors are left, and the calls spent.

    Ancestors are counted in groups, so there are at most 64. A sudden fall shows where the guide misleads.
    """
    checked(result)
    if not len(stages := result.stages):
        raise ValueError(f"there are no levels to draw: {result.method!r} recorded none")
    ax, marker = axes(ax), "." if len(stages) <= 40 else None
    # A learned guide's stages need not rise in the score, and are then drawn by their number.
    steps = np.diff(stages["level"])
    in_order = ((steps > 0).all() or (steps < 0).all()) and are_values(
        stages["level"], result._threshold
    ).all()
    at = stages["level"] if in_order else np.arange(1, len(stages) + 1)
    (ancestors,) = ax.plot(at, stages["ancestors"], color=MAIN, marker=marker, linewidth=1.4)
    ax.xaxis.set_inverted(at[-1] < at[0])
    ax.set(xlabel="level" if in_order else "stage", ylim=(0, 1.05 * max(GROUPS, stages["ancestors"].max())))
    ax.set_ylabel("effective ancestors", color=ancestors.get_color())
    cost = ax.twinx()
    cost.plot(at, stages["calls"], "--", color=MUTED, linewidth=1)
    cost.set_ylim(0, 1.05 * max(stages["calls"].max(), 1))
    cost.set_ylabel("calls so far", color=MUTED)
    cost.yaxis.set_major_formatter(_short)
    cost.spines["top"].set_visible(False)
    return ax


def _short(count: float, _: Any) -> str:
    for unit, size in (("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if count >= size:
            return f"{count / size:g}{unit}"
    return f"{count:g}"
