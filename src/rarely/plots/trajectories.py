"""How the event happens: the paths that lead to it, and how they are related."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rarely import checks
from rarely.plots.drawing import ACCENT, MAIN, axes, checked, legend, mark_threshold
from rarely.results.grids import are_values
from rarely.results.paths import Path, entries
from rarely.results.result import Result

_TIMES, _MOST_POINTS, _STEPS = 200, 2000, 24


def paths(result: Result, of: Callable[[Path], Any] | None = None, *, most: int = 30, ax: Any = None) -> Any:
    """Up to `most` paths given the event, with the weighted mean of all and their middle 80%.

    `of(path)` gives the number to draw at each of its times, by default the score. In the mean and the
    spread, a path that has ended stays at its last value. In a steady state, their ends are lined up.
    """
    checked(result)
    if of is not None:
        checks.function("of", of, "path")
    most, kept = checks.count("most", most, least=0), result._some_paths()
    lines, is_steady = [_values(path, of, result._threshold) for path in kept], result._kind == "SteadyState"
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
    ax.set(xlabel="step" if result._kind == "Static" else "time", ylabel="score" if of is None else "")
    rises = table[:, -1].mean() > table[:, 0].mean()
    if is_steady and len(times) > 1:
        ax.set(xlabel="time before the event", xlim=(times[0], -times[0] / 40))
        legend(ax, loc="upper left" if rises else "lower left")
    else:
        legend(ax, loc="lower right" if rises else "upper right")
    return ax


def tree(result: Result, levels: Any = None, *, most: int = 60, ax: Any = None) -> Any:
    """The ancestral tree of up to `most` paths: lines part at the level after which their histories do.

    `levels` are scores toward the threshold. Without them, an `Endpoint` event's tree is drawn against time.
    """
    checked(result)
    chosen = _relatives(result._some_paths(), checks.count("most", most))
    if by_time := levels is None and result._kind == "Endpoint":
        at = np.linspace(chosen[0].times[0], chosen[0].times[-1], min(len(chosen[0].times), 4 * _STEPS))
        nodes = [_at(at, path, path._nodes) for path in chosen]
    else:
        at = _even_levels(result, chosen) if levels is None else result._levels(levels)
        nodes = [path._nodes[entries(path, at, result._sign)] for path in chosen]
    ax = axes(ax)
    _draw_tree(ax, at, np.column_stack([[path._run for path in chosen], nodes]))
    ax.set(xlabel="time" if by_time else "level", ylabel=f"{len(chosen)} path{'s' * (len(chosen) > 1)}")
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    ax.xaxis.set_inverted(at[-1] < at[0])
    return ax


def _values(path: Path, of: Callable[[Path], Any] | None, threshold: float) -> np.ndarray:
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
    sizes = Counter(path._run for path in kept)
    return sorted(kept, key=lambda path: (-sizes[path._run], path._run))[:most]


def _even_levels(result: Result, chosen: list[Path]) -> np.ndarray:
    scores = result._sign * np.concatenate([path.scores for path in chosen])
    starts = result._sign * np.array([path.scores[0] for path in chosen])
    target = result._sign * result._threshold
    first = max(starts.min(), scores[are_values(scores, target)].min(initial=target))
    return result._sign * np.unique(np.linspace(min(first, target), target, _STEPS + 1))


def _draw_tree(ax: Any, at: np.ndarray, rows: np.ndarray) -> None:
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
