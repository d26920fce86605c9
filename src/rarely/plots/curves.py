"""The tail and the density of the score."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rarely.plots.drawing import ACCENT, axes, legend, literal, log_scale
from rarely.results.curves import BaseCurve, ScoreLaw, log10_band, spans_decades
from rarely.results.records import (
    BaseCombination,
    BaseResult,
    law_of,
    record_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_Reference = Callable[[float], float] | ArrayLike | BaseCurve
_MARKED = 45  # with no more points than this, each gets a marker


def tail(
    result: BaseResult | BaseCombination,
    thresholds: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Draw the probability of being past each threshold, with its 95% band.

    A dot marks the result's own threshold.

    Parameters
    ----------
    result : Result or Combination
        From `estimate` or `combine`.
    thresholds : sequence of float, optional
        By default, the range of scores that the runs know well.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.
    **options
        `reference`, `label` and `color`, as in `curve`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> walk = rarely.Markov(lambda x, t, rng: x + rng.standard_normal(len(x)), 0.0, mode="vectorized")
    >>> event = rarely.Endpoint(walk, above=10.0, time=10)
    >>> result = rarely.estimate(event, rarely.Genealogical(1000, alpha=1.0), runs=4, seed=1)
    >>> from scipy import stats
    >>> rarely.plots.tail(result, reference=stats.norm(scale=10**0.5).sf).get_ylabel()
    'probability'
    """
    at = _scores(thresholds, ScoreLaw.default_thresholds, result)
    ax = curve(drawn := law_of(result).tail(at), ax=ax, **options)
    if isinstance(result, BaseResult) and drawn.at.min() <= record_of(result).threshold <= drawn.at.max():
        place = log_scale(ax, np.array([result.log10]))
        ax.plot(record_of(result).threshold, place(result.log10), "o", color=ACCENT, markersize=5, zorder=5)
    return ax


def density(
    result: BaseResult | BaseCombination,
    edges: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Draw the density of the score, with its 95% band.

    Parameters
    ----------
    result : Result or Combination
        From `estimate` or `combine`.
    edges : sequence of float, optional
        The edges of the bins. By default, up to 40 bins over the scores that the runs know well.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.
    **options
        `reference`, `label` and `color`, as in `curve`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> walk = rarely.Markov(lambda x, t, rng: x + rng.standard_normal(len(x)), 0.0, mode="vectorized")
    >>> event = rarely.Endpoint(walk, above=10.0, time=10)
    >>> result = rarely.estimate(event, rarely.Genealogical(1000, alpha=1.0), runs=4, seed=1)
    >>> rarely.plots.density(result, np.arange(8, 14)).get_ylabel()
    'density'
    """
    edges = _scores(edges, ScoreLaw.default_edges, result)
    return curve(law_of(result).density(edges), ax=ax, **options)


def curve(
    curve: BaseCurve,
    *,
    reference: _Reference | None = None,
    label: str | None = None,
    color: ColorType | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a `Curve` on a log scale, with its band.

    Parameters
    ----------
    curve : Curve
        From `tail` or `density` of a result or a combination.
    reference : callable, sequence of float or Curve, optional
        Drawn beside it, dashed: a function of the score, one value for each point, or another curve.
    label : str, optional
        Its name in the legend.
    color : color, optional
        Any colour that Matplotlib knows.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> walk = rarely.Markov(lambda x, t, rng: x + rng.standard_normal(len(x)), 0.0, mode="vectorized")
    >>> event = rarely.Endpoint(walk, above=10.0, time=10)
    >>> result = rarely.estimate(event, rarely.Genealogical(1000, alpha=1.0), runs=4, seed=1)
    >>> rarely.plots.curve(result.tail([8, 10, 12], confidence=0.99), label="99% band").get_yscale()
    'log'
    """
    if not isinstance(curve, BaseCurve):
        raise TypeError(f"curve must come from tail() or density(), not be a {type(curve).__name__}")
    beside = None if reference is None else _reference(reference, curve.at)
    ax, order = axes(ax), np.argsort(curve.at)
    at, log10, band = curve.at[order], curve.log10[order], log10_band(curve)[:, order]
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
    if spans_decades(at):
        ax.set_xscale("log")
    ax.set(xlabel="threshold" if curve.kind == "tail" else "score")
    ax.set(ylabel="probability" if curve.kind == "tail" else "density")
    legend(ax)
    return ax


def _scores(given: ArrayLike | None, default: Callable[[ScoreLaw], np.ndarray], result: object) -> ArrayLike:
    if not isinstance(result, BaseResult | BaseCombination):
        raise TypeError(f"this plot takes a result or a combination, not a {type(result).__name__}")
    if given is not None:
        return given
    has_law = isinstance(result, BaseCombination) or record_of(result).law is not None
    if not has_law or not len(scores := default(law_of(result))):
        raise ValueError("there is no curve to draw: the runs recorded too few different scores")
    return scores


def _reference(reference: _Reference, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scores in order, and log10 of the reference at each."""
    if isinstance(reference, BaseCurve):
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
