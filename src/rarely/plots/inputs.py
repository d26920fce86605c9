"""For a static event: where it fails, and which inputs bring that about."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rarely import checks
from rarely.models.inputs.names import listed
from rarely.plots.drawing import ACCENT, MAIN, MUTED, axes, checked, legend, literal
from rarely.problem import Kind
from rarely.results.input_table import InputTable
from rarely.results.records import (
    BaseResult,
    record_of,
    some_paths,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = {1: ACCENT, -1: MAIN, 0: MUTED}
_LONGEST_LABEL = 28  # characters


def samples(
    result: BaseResult,
    inputs: Sequence[int | str] | None = None,
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the failing inputs of a `Static` event, and its design point. A dot's area follows its weight.

    Parameters
    ----------
    result : Result
        From `estimate`, with `paths=`.
    inputs : sequence of int or str, optional
        Two inputs, by name or by index, or one for a histogram. By default, the two that matter most.
    names : sequence of str, optional
        A name for every input. By default their own, or `x[0]` and so on.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> event = rarely.Static(3, lambda x: 2 * x[:, 0] + x[:, 2], above=8.0, mode="vectorized")
    >>> result = rarely.estimate(event, rarely.AdaptiveSplitting(1000), runs=2, paths=100, seed=1)
    >>> ax = rarely.plots.samples(result, names=["load", "idle", "wear"])
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('load', 'wear')
    """
    table, kept = _table(result), some_paths(result)
    points = np.array([np.ravel(path.states[-1]) for path in kept], float)
    weights, labels = np.array([path.weight for path in kept]), _labels(names, table)
    if inputs is None:
        inputs = sorted(table.ranked[:2].tolist())
    chosen = [_place(one, table.labels if names is None else list(names)) for one in _each(inputs)]
    if len(chosen) not in (1, 2) or max(chosen) >= len(labels):
        raise ValueError(f"inputs must be one or two names, or numbers under {len(labels)}, not {inputs!r}")
    ax = axes(ax)
    if len(chosen) == 1:
        ax.hist(points[:, chosen[0]], bins=30, weights=weights, color=MAIN)
    else:
        distinct, which = np.unique(points[:, chosen], axis=0, return_inverse=True)
        areas = np.clip(14 * len(weights) * np.bincount(which.ravel(), weights), 1, 500)
        ax.margins(0.1)
        ax.scatter(distinct[:, 0], distinct[:, 1], s=areas, color=MAIN, alpha=0.5, linewidths=0)
    if (point := table.point) is not None:
        if len(chosen) == 1:
            ax.axvline(point.values[chosen[0]], color=ACCENT, label=point.name)
        else:
            ax.plot(*point.values[chosen], "*", color=ACCENT, markersize=14, mec="white", label=point.name)
        legend(ax)
    ax.set(xlabel=labels[chosen[0]], ylabel=labels[chosen[1]] if len(chosen) == 2 else "share of failures")
    return ax


def importance(
    result: BaseResult, *, names: Sequence[str] | None = None, most: int = 12, ax: Axes | None = None
) -> Axes:
    """Draw `Result.importance` as bars: each input's share in bringing a `Static` event about.

    A bar goes to the right for an input that is high in failures, to the left for one that is low, and to
    both sides for one that leans to neither. The design point is written beside the bars.

    Parameters
    ----------
    result : Result
        From `estimate`.
    names : sequence of str, optional
        A name for every input. By default their own, or `x[0]` and so on.
    most : int, default 12
        How many inputs to show, the largest share first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> event = rarely.Static(3, lambda x: 2 * x[:, 0] + x[:, 2], above=8.0, mode="vectorized")
    >>> result = rarely.estimate(event, rarely.AdaptiveSplitting(1000), runs=2, seed=1)
    >>> ax = rarely.plots.importance(result, names=["load", "idle", "wear"])
    >>> ax.get_yticklabels()[0].get_text()
    'load'
    """
    table, most = _table(result), checks.count("most", most)
    labels, top, rest = _labels(names, table), table.ranked[:most], table.ranked[most:]
    ax, rows, widths, signs = axes(ax), np.arange(len(top)), 100 * table.shares[top], table.signs[top]
    ax.barh(rows, widths, left=widths * (signs - 1) / 2, color=[_COLOURS[sign] for sign in signs], height=0.7)
    ax.axvline(0, color=MUTED, linewidth=0.8)
    ax.set_yticks(rows, [labels[index] for index in top])
    ax.set(xlim=(-1.08 * widths[0], 1.08 * widths[0]), ylim=(max(len(top), 4) - 0.4, -0.6))
    others = f"\nthe other {len(rest):,} have {table.shares[rest].sum():.0%}" * bool(len(rest))
    ax.set_xlabel(f"importance (%): \N{MINUS SIGN} if low, + if high{others}")
    if table.point is not None:
        beside = ax.secondary_yaxis("right")
        beside.set_ticks(rows, [f"{value:.5g}" for value in table.point.values[top]])
        beside.set_ylabel(table.point.name, color=MUTED)
        beside.tick_params(length=0, labelcolor=MUTED)
        beside.spines["right"].set_visible(False)
    return ax


def _table(result: BaseResult) -> InputTable:
    checked(result)
    if (record := record_of(result)).kind is not Kind.STATIC:
        raise ValueError(f"only a Static event has inputs, and this is a {record.kind.value} event")
    if (table := record.input_table()) is None:
        raise ValueError("there are no failing inputs to draw, because the event was never reached")
    return table


def _each(inputs: Sequence[int | str]) -> Sequence[int | str]:
    return [inputs] if isinstance(inputs, str) else inputs


def _place(chosen: int | str, names: list[str]) -> int:
    if not isinstance(chosen, str):
        return checks.count("each of inputs", chosen, least=0)
    if chosen not in names:
        raise ValueError(f"no input is called {chosen!r}: they are {listed(names)}")
    return names.index(chosen)


def _labels(names: Sequence[str] | None, table: InputTable) -> list[str]:
    if names is None:
        return [literal(_shortened(label)) for label in table.labels]
    if isinstance(names, str) or len(names) != len(table.labels):
        raise ValueError(
            f"names must have one name for each of the {len(table.labels)} inputs, not {names!r}"
        )
    return [literal(name) for name in names]


def _shortened(label: str) -> str:
    half = _LONGEST_LABEL // 2
    return (
        label
        if len(label) <= _LONGEST_LABEL
        else f"{label[: half - 1]}\N{HORIZONTAL ELLIPSIS}{label[-half:]}"
    )
