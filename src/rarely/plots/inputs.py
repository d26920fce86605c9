"""For a static event: where it fails, and which inputs bring that about."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rarely import checks
from rarely.plots.drawing import MAIN, axes, checked, literal
from rarely.results.result import Result


def samples(
    result: Result, inputs: Sequence[int] | None = None, *, names: Sequence[str] | None = None, ax: Any = None
) -> Any:
    """The failing samples in two `inputs`, by default the two that matter most; areas follow weights.

    One input gives a histogram. `names` has a name for every input.
    """
    _check_static(result)
    kept = result._some_paths()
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
        ax.scatter(*distinct.T, s=areas, color=MAIN, alpha=0.5, linewidths=0)
    ax.set(xlabel=labels[chosen[0]], ylabel=labels[chosen[1]] if len(chosen) == 2 else "share of failures")
    return ax


def importance(result: Result, *, names: Sequence[str] | None = None, most: int = 12, ax: Any = None) -> Any:
    """The shares of `result.importance`, for the `most` inputs that have the largest."""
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


def _check_static(result: Result) -> None:
    checked(result)
    if result._kind != "Static":
        raise ValueError(f"only a Static event has inputs, and this is a {result._kind} event")


def _ranked(result: Result) -> np.ndarray:
    return np.argsort(-result.importance, kind="stable")


def _labels(names: Sequence[str] | None, count: int) -> list[str]:
    if names is None:
        return [f"x[{index}]" for index in range(count)]
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"names must have one name for each of the {count} inputs, not {names!r}")
    return [literal(name) for name in names]
