"""The look that the figures share."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

Table = list[list[str]]

GREY, BLUE, RED, GREEN = "#6b7280", "#1f6fb2", "#c8502a", "#2e8b57"
THEORY: dict[str, Any] = {"color": "black", "linewidth": 1}


def panels(count: int) -> tuple[Figure, Any]:
    figure = Figure((6.2, 3.8) if count == 1 else (9.6, 3.8), layout="constrained")
    axes = figure.subplots(1, count)
    for ax in np.atleast_1d(axes):
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def points(ax: Any, x: Any, y: Any, marker: str, color: str, label: str | None = None) -> None:
    """Those that are positive, for a log scale."""
    x, y = np.asarray(x), np.asarray(y)
    ax.semilogy(x[y > 0], y[y > 0], marker, color=color, fillstyle="none", markersize=4.5, label=label)


def bars(ax: Any, x: Any, values: Any, intervals: Any, color: str, label: str, marker: str = "o") -> None:
    reach = abs(np.transpose(intervals) - values)
    ax.errorbar(x, values, reach, fmt=marker, color=color, markersize=4, elinewidth=1, capsize=2, label=label)


def save(figure: Figure, path: Path) -> None:
    """With a palette, which makes the file a third of the size."""
    for ax in figure.axes:
        if ax.get_legend() is None and ax.get_legend_handles_labels()[0]:
            ax.legend(frameon=False, fontsize="small")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120)
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.open(image).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
