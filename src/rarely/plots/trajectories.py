"""How the event happens: the paths that lead to it, and how they are related."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rarely import checks
from rarely.plots.drawing import ACCENT, MAIN, axes, checked, legend, mark_threshold
from rarely.problem import Kind
from rarely.results.curves import are_values
from rarely.results.paths import Path, entries, lineage_of
from rarely.results.records import (
    BaseResult,
    ResultRecord,
    record_of,
    some_paths,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMES, _MOST_POINTS, _STEPS = 200, 2000, 24


def paths(
    result: BaseResult,
    of: Callable[[Path], ArrayLike] | None = None,
    *,
    most: int = 30,
    ax: Axes | None = None,
) -> Axes:
    """Draw some paths that lead to the event, with the weighted mean of all and their middle 80%.

    In the mean and the spread, a path that has ended stays at its last value. For a `SteadyState` event, the
    ends of the paths are lined up.

    Parameters
    ----------
    result : Result
        From `estimate`, with `paths=`.
    of : callable, optional
        `of(path)` gives the number to draw at each of the path's times. By default, the score.
    most : int, default 30
        How many single paths to draw.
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
    >>> result = rarely.estimate(event, rarely.Genealogical(1000, alpha=1.0), runs=4, paths=100, seed=1)
    >>> rarely.plots.paths(result, of=lambda path: path.states - path.times).get_xlabel()
    'time'
    """
    checked(result)
    if of is not None:
        checks.function("of", of, "path")
    most, kept = checks.count("most", most, least=0), some_paths(result)
    record = record_of(result)
    lines, is_steady = (
        [_values(path, of, record.threshold) for path in kept],
        record.kind is Kind.STEADY_STATE,
    )
    if is_steady:
        kept = tuple(replace(path, times=path.times - path.times[-1]) for path in kept)
    ax, weights = axes(ax), np.array([path.weight for path in kept])
    for path, values in list(zip(kept, lines, strict=True))[:most]:
        shown = np.unique(np.linspace(0, len(values) - 1, _MOST_POINTS).astype(int))
        ax.plot(path.times[shown], values[shown], color=MAIN, alpha=0.3, linewidth=0.6)
    times = np.unique(np.concatenate([path.times for path in kept]))
    if is_steady:
        times = times[times >= np.median([path.times[0] for path in kept]) / 2]
    times = times if len(times) <= _TIMES else np.linspace(times[0], times[-1], _TIMES)
    table = np.array([_at(times, path, values) for path, values in zip(kept, lines, strict=True)])
    spread = np.quantile(table, [0.1, 0.9], axis=0, weights=weights, method="inverted_cdf")
    ax.fill_between(times, *spread, color=ACCENT, alpha=0.18, linewidth=0, label="middle 80%", zorder=2.5)
    ax.plot(times, weights @ table, color=ACCENT, linewidth=2, label="mean", zorder=3)
    if of is None:
        mark_threshold(ax.axhline, result)
    ax.set(xlabel="step" if record.kind is Kind.STATIC else "time", ylabel="score" if of is None else "")
    rises = table[:, -1].mean() > table[:, 0].mean()
    if is_steady and len(times) > 1:
        ax.set(xlabel="time before the event", xlim=(times[0], -times[0] / 40))
        legend(ax, loc="upper left" if rises else "lower left")
    else:
        legend(ax, loc="lower right" if rises else "upper right")
    return ax


def tree(
    result: BaseResult, levels: ArrayLike | None = None, *, most: int = 60, ax: Axes | None = None
) -> Axes:
    """Draw the ancestral tree of the paths: lines part at the level after which their histories do.

    Many separate lines mean much independent evidence. A single trunk means that the genealogy has collapsed.

    Parameters
    ----------
    result : Result
        From `estimate`, with `paths=`.
    levels : sequence of float, optional
        Scores, in order toward the threshold. By default they are evenly spaced, but the tree of an
        `Endpoint` event is drawn against time.
    most : int, default 60
        How many paths to draw.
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
    >>> result = rarely.estimate(event, rarely.Genealogical(1000, alpha=1.0), runs=4, paths=100, seed=1)
    >>> rarely.plots.tree(result, most=20).get_ylabel()
    '20 paths'
    """
    checked(result)
    record, chosen = record_of(result), _relatives(some_paths(result), checks.count("most", most))
    if by_time := levels is None and record.kind is Kind.ENDPOINT:
        at = np.linspace(chosen[0].times[0], chosen[0].times[-1], min(len(chosen[0].times), 4 * _STEPS))
        nodes = [_at(at, path, lineage_of(path).nodes) for path in chosen]
    else:
        at = _even_levels(record, chosen) if levels is None else record.checked_levels(levels)
        nodes = [lineage_of(path).nodes[entries(path, at, record.sign)] for path in chosen]
    ax = axes(ax)
    _draw_tree(ax, at, np.column_stack([[lineage_of(path).run for path in chosen], nodes]))
    ax.set(xlabel="time" if by_time else "level", ylabel=f"{len(chosen)} path{'s' * (len(chosen) > 1)}")
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    ax.xaxis.set_inverted(at[-1] < at[0])
    return ax


def _values(path: Path, of: Callable[[Path], ArrayLike] | None, threshold: float) -> np.ndarray:
    if of is None:
        return np.where(are_values(path.scores, threshold), path.scores, np.nan)
    values = np.array(of(path), float)
    if values.shape != path.times.shape:
        raise ValueError(f"of(path) must give one number for each time, not an array of shape {values.shape}")
    return values


def _at(times: np.ndarray, path: Path, values: np.ndarray) -> np.ndarray:
    """The latest value at each time, allowing for rounding in the times."""
    return values[np.maximum(np.searchsorted(path.times, times + 1e-12 * abs(times), "right") - 1, 0)]


def _relatives(kept: tuple[Path, ...], most: int) -> list[Path]:
    """Paths of different runs are unrelated, so the runs with the most paths come first."""
    sizes = Counter(lineage_of(path).run for path in kept)
    return sorted(kept, key=lambda path: (-sizes[lineage_of(path).run], lineage_of(path).run))[:most]


def _even_levels(record: ResultRecord, chosen: list[Path]) -> np.ndarray:
    scores = record.sign * np.concatenate([path.scores for path in chosen])
    starts = record.sign * np.array([path.scores[0] for path in chosen])
    target = record.sign * record.threshold
    first = max(starts.min(), scores[are_values(scores, target)].min(initial=target))
    return record.sign * np.unique(np.linspace(min(first, target), target, _STEPS + 1))


def _draw_tree(ax: Axes, at: np.ndarray, rows: np.ndarray) -> None:
    """Each row is a run and then a node at each place. A node lies midway between its last descendants."""
    from matplotlib.collections import LineCollection

    rows = rows[np.lexsort(rows.T[::-1])]
    parted = np.logical_or.accumulate(rows[1:] != rows[:-1], axis=1)[:, 1:]
    families = np.vstack([np.zeros(len(at), int), np.cumsum(parted, axis=0)]).T
    places = np.arange(len(rows))
    heights = np.array([(np.bincount(one, places) / np.bincount(one))[one] for one in families])
    edges = {
        ((at[k], before), (at[k + 1], after))
        for k in range(len(at) - 1)
        for before, after in zip(heights[k], heights[k + 1], strict=True)
    }
    ax.add_collection(LineCollection(sorted(edges), colors=MAIN, linewidths=0.9, capstyle="round"))
    ax.plot(np.full(len(rows), at[-1]), heights[-1], ".", color=ACCENT, markersize=3)
    ax.autoscale_view()
