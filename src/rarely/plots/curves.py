"""The tail and the density of the score."""

from typing import Any

import numpy as np

from rarely.plots.drawing import ACCENT, axes, legend, literal, log_scale
from rarely.results import grids
from rarely.results.curves import Curve, Curves
from rarely.results.result import Result

_MARKED = 45  # with no more points than this, each gets a marker


def tail(result: Any, thresholds: Any = None, *, ax: Any = None, **options: Any) -> Any:
    """The chance of being past each threshold, for a result or a combination. `options` are `curve`'s."""
    at = _scores(thresholds, grids.thresholds, result)
    ax = curve(result.tail(at), ax=ax, **options)
    if isinstance(result, Result) and np.min(at) <= result._threshold <= np.max(at):
        place = log_scale(ax, np.array([result.log10]))
        ax.plot(result._threshold, place(result.log10), "o", color=ACCENT, markersize=5, zorder=5)
    return ax


def density(result: Any, edges: Any = None, *, ax: Any = None, **options: Any) -> Any:
    """The density of the score in the bins between `edges`. `options` are `curve`'s."""
    edges = _scores(edges, grids.edges, result)
    return curve(result.density(edges), ax=ax, **options)


def curve(
    curve: Curve, *, reference: Any = None, label: str | None = None, color: Any = None, ax: Any = None
) -> Any:
    """A curve on a log scale, with its band.

    `reference` is drawn beside it: a function of the score, one value for each point, or another curve.
    """
    if not isinstance(curve, Curve):
        raise TypeError(f"curve must come from tail() or density(), not be a {type(curve).__name__}")
    beside = None if reference is None else _reference(reference, curve.at)
    ax, order = axes(ax), np.argsort(curve.at)
    at, log10, band = curve.at[order], curve.log10[order], curve._log10_band[:, order]
    place = log_scale(ax, log10)
    label = literal(label) if label else None if beside is None else "estimate"
    marker = "." if len(at) <= _MARKED else None
    (line,) = ax.plot(at, place(log10), marker=marker, markersize=4, linewidth=1.4, color=color, label=label)
    # A band that rests on a few samples spans many decades, and must not set the limits.
    if (seen := log10[np.isfinite(log10)]).size:
        band = np.clip(band, seen.min() - 1, seen.max() + 1)
    ax.fill_between(at, *place(band), color=line.get_color(), alpha=0.25, linewidth=0)
    if len(at) == 1:
        ax.vlines(at, *place(band), color=line.get_color())
    if beside is not None:
        ax.plot(beside[0], place(beside[1]), "--", color="black", linewidth=1, label="reference")
    if grids.spans_decades(at):
        ax.set_xscale("log")
    ax.set(xlabel="threshold" if curve.kind == "tail" else "score")
    ax.set(ylabel="probability" if curve.kind == "tail" else "density")
    legend(ax)
    return ax


def _scores(given: Any, grid: Any, result: Any) -> Any:
    if not isinstance(result, Curves):
        raise TypeError(f"this plot takes a result or a combination, not a {type(result).__name__}")
    if given is not None:
        return given
    if not len(scores := grid(result)):
        raise ValueError("there is no curve to draw: the runs recorded too few different scores")
    return scores


def _reference(reference: Any, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scores in order, and log10 of the reference at each."""
    if isinstance(reference, Curve):
        at, log10 = reference.at, reference.log10
    else:
        values = np.array([reference(x) for x in at] if callable(reference) else reference, float)
        if values.shape != at.shape:
            raise ValueError(
                f"reference must be a function of the score, a curve, or {len(at)} values, one for each point"
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            log10 = np.log10(values)
    return np.sort(at), log10[np.argsort(at)]
