"""Which plots a result has, and all of them in one figure."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from rarely.plots import curves, diagnostics, inputs, trajectories
from rarely.plots.drawing import ACCENT, checked, literal
from rarely.problem import Kind
from rarely.results.paths import lineage_of
from rarely.results.records import (
    BaseResult,
    printed,
    record_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Panel(NamedTuple):
    draw: Callable[..., Axes]
    title: str
    caption: str


_TAIL = Panel(
    curves.tail,
    "Tail",
    "The probability for other thresholds, from the same runs, with its 95% band.",
)
_DENSITY = Panel(curves.density, "Density of the score", "With its 95% band.")
_PATHS = Panel(
    trajectories.paths,
    "Paths to the event",
    "Some trajectories given the event. In the mean, a path that has ended stays at its last value.",
)
_SAMPLES = Panel(inputs.samples, "Failing samples", "Inputs given the event, in those that matter most.")
_IMPORTANCE = Panel(
    inputs.importance,
    "Which inputs matter",
    "How far failure takes each input from its usual law: to the left if it is low, to the right if high.",
)
_CONVERGENCE = Panel(
    diagnostics.convergence,
    "Estimate against cost",
    "The mean of the runs so far. It should settle; a late jump means that one run carries much of it.",
)
_LEVELS = Panel(
    diagnostics.levels,
    "Levels of the first run",
    "Independent ancestors left at each level, of at most 64. A sudden fall shows where the guide misleads.",
)
_TREE = Panel(
    trajectories.tree,
    "Ancestral tree",
    "Lines part where the histories of the paths do. Many separate lines mean much independent evidence.",
)


def panels(result: BaseResult) -> list[Panel]:
    """The plots for which this result has something to show."""
    record = record_of(result)
    is_static, has_paths = record.kind is Kind.STATIC, bool(record.paths)
    bins = 0 if record.law is None else len(record.law.default_edges()) - 1
    has_curves, was_reached = bins > 0, result.log10 > -math.inf
    has_inputs = is_static and "shift" in record.means
    fits = {
        _TAIL: has_curves,
        _DENSITY: bins > 2 and record.kind is not Kind.HITTING,
        _PATHS: has_paths and not is_static,
        _SAMPLES: has_paths and has_inputs,
        _IMPORTANCE: has_inputs,
        _CONVERGENCE: was_reached and (len(result.runs) > 1 or not has_curves),
        _LEVELS: len(result.stages) > 1,
        _TREE: not is_static and _are_related(result),
    }
    return [panel for panel, fit in fits.items() if fit]


def overview(result: BaseResult) -> Figure:
    """Draw the answer, its warnings, and every plot that fits the result. `Result.plot` does the same.

    Parameters
    ----------
    result : Result
        From `estimate`.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.

    Examples
    --------
    >>> event = rarely.Static(3, lambda x: 2 * x[:, 0] + x[:, 2], above=8.0, mode="vectorized")
    >>> result = rarely.estimate(event, rarely.AdaptiveSplitting(1000), runs=2, seed=1)
    >>> figure = rarely.plots.overview(result)
    >>> figure.axes[0].get_title("left")
    'Tail'
    """
    from matplotlib import pyplot

    checked(result)
    chosen = panels(result)
    columns = 3 if len(chosen) in (3, 5, 6) else 2
    rows, width = math.ceil(len(chosen) / columns), 50 * columns
    value, low, high = printed(result)
    lines = textwrap.wrap(result.event, width)
    lines.append(f"probability {value}, 95% interval {low} to {high}")
    doubts = [line for one in result.warnings for line in textwrap.wrap(f"NOT RELIABLE: {one}", width + 10)]
    height = 3.2 * rows + 0.25 * (len(lines) + len(doubts)) + 0.3
    figure = pyplot.figure(figsize=(4.4 * columns, height), layout="constrained")
    figure.suptitle(literal("\n".join(lines)))
    if doubts:
        figure.supxlabel(literal("\n".join(doubts)), color=ACCENT, fontsize="medium")
    for place, panel in enumerate(chosen, 1):
        panel.draw(result, ax=figure.add_subplot(rows, columns, place)).set_title(panel.title, loc="left")
    return figure


def _are_related(result: BaseResult) -> bool:
    roots = [(one.run, one.nodes[0]) for one in map(lineage_of, record_of(result).paths or ())]
    return len(set(roots)) < len(roots)
