"""What the plots share: their axes, their colours, and a log scale without a floor."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rarely.results.records import (
    BaseResult,
    record_of,
    scientific,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAIN, ACCENT, MUTED = "#1f6fb2", "#c8502a", "#6b7280"
_SMALLEST_LOG10 = -290  # Matplotlib's margins and ticks need some room over the smallest float


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def checked(result: object) -> None:
    if not isinstance(result, BaseResult):
        raise TypeError(f"this plot takes a result of rarely.estimate, not a {type(result).__name__}")


def literal(text: object) -> str:
    """Matplotlib would read what lies between two dollar signs as a formula."""
    return str(text).replace("$", r"\$")


def legend(ax: Axes, **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small", **options)


def mark_threshold(line: Callable[..., object], result: BaseResult) -> None:
    """`line` is `ax.axvline` or `ax.axhline`."""
    line(record_of(result).threshold, color=MUTED, linestyle=":", linewidth=1)


def log_scale(ax: Axes, log10: np.ndarray) -> Callable[[ArrayLike], np.ndarray]:
    """Make the y axis logarithmic for these values, and return what takes a log10 to its place there.

    Where a float cannot hold them, the axis is linear in log10 and is labelled with the values.
    """
    from matplotlib.ticker import FuncFormatter

    ax.grid(True, color="0.92", linewidth=0.8)
    ax.set_axisbelow(True)
    is_deep = (log10[np.isfinite(log10)] < _SMALLEST_LOG10).any()
    if ax.get_yscale() == "log" or not (is_deep or ax.yaxis.get_gid() == "log10"):
        ax.set_yscale("log")
        return lambda values: 10.0 ** _finite(values)
    ax.yaxis.set_gid("log10")  # so that the next curve on these axes follows suit
    ax.yaxis.set_major_formatter(FuncFormatter(_power))
    return _finite


def _finite(values: ArrayLike) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _power(log10: float, _: object) -> str:
    mantissa, _, exponent = scientific(min(log10, 300)).partition("e")
    if abs(log10 - round(log10)) < 1e-9:
        return f"$10^{{{round(log10)}}}$"
    return rf"${float(mantissa):.3g}\times10^{{{exponent}}}$" if exponent else mantissa
