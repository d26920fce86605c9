"""For a static event: where it fails, and which inputs bring that about."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rarely import checks
from rarely.plots.drawing import MAIN, axes, checked, literal
from rarely.problem import Kind
from rarely.results.records import (
    BaseResult,
    record_of,
    some_paths,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def samples(
    result: BaseResult,
    inputs: Sequence[int] | None = None,
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the failing inputs of a `Static` event. The area of each dot follows its weight.

    Parameters
    ----------
    result : Result
        From `estimate`, with `paths=`.
    inputs : sequence of int, optional
        The indices of two inputs, or of one for a histogram. By default, the two that matter most.
    names : sequence of str, optional
        A name for every input. By default `x[0]`, `x[1]` and so on.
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
    _check_static(result)
    kept = some_paths(result)
    points = np.array([np.ravel(path.states[-1]) for path in kept], float)
    weights, labels = np.array([path.weight for path in kept]), _labels(names, points.shape[1])
    if inputs is None:
        inputs = sorted(_ranked(result)[:2].tolist())
    chosen = [checks.count("each of inputs", one, least=0) for one in inputs]
    if len(chosen) not in (1, 2) or max(chosen) >= len(labels):
        raise ValueError(f"inputs must be one or two numbers under {len(labels)}, not {inputs!r}")
    ax = axes(ax)
    if len(chosen) == 1:
        ax.hist(points[:, chosen[0]], bins=30, weights=weights, color=MAIN)
    else:
        distinct, which = np.unique(points[:, chosen], axis=0, return_inverse=True)
        areas = np.clip(14 * len(weights) * np.bincount(which.ravel(), weights), 1, 500)
        ax.margins(0.1)
        ax.scatter(distinct[:, 0], distinct[:, 1], s=areas, color=MAIN, alpha=0.5, linewidths=0)
    ax.set(xlabel=labels[chosen[0]], ylabel=labels[chosen[1]] if len(chosen) == 2 else "share of failures")
    return ax


def importance(
    result: BaseResult, *, names: Sequence[str] | None = None, most: int = 12, ax: Axes | None = None
) -> Axes:
    """Draw `Result.importance` as bars: each input's share in bringing a `Static` event about.

    Parameters
    ----------
    result : Result
        From `estimate`.
    names : sequence of str, optional
        A name for every input. By default `x[0]`, `x[1]` and so on.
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
    _check_static(result)
    shares, most = result.importance, checks.count("most", most)
    labels, ranked = _labels(names, len(shares)), _ranked(result)
    ax, top = axes(ax), ranked[:most]
    ax.barh(np.arange(len(top)), 100 * shares[top], color=MAIN, height=0.7)
    ax.set_yticks(np.arange(len(top)), [labels[index] for index in top])
    ax.set_ylim(max(len(top), 4) - 0.4, -0.6)
    others = f"; the other {len(ranked) - most:,} have {shares[ranked[most:]].sum():.0%}" * (
        len(ranked) > most
    )
    ax.set_xlabel(f"share of importance (%){others}")
    return ax


def _check_static(result: BaseResult) -> None:
    checked(result)
    if record_of(result).kind is not Kind.STATIC:
        raise ValueError(
            f"only a Static event has inputs, and this is a {record_of(result).kind.value} event"
        )


def _ranked(result: BaseResult) -> np.ndarray:
    return np.argsort(-result.importance, kind="stable")


def _labels(names: Sequence[str] | None, count: int) -> list[str]:
    if names is None:
        return [f"x[{index}]" for index in range(count)]
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"names must have one name for each of the {count} inputs, not {names!r}")
    return [literal(name) for name in names]
