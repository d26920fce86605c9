"""Pictures of a result. Each function draws on `ax`, or on a new figure, and returns the axes.

Matplotlib is imported when the first one is drawn.
"""

from rarely.plots.curves import curve, density, tail
from rarely.plots.diagnostics import convergence, levels
from rarely.plots.inputs import importance, samples
from rarely.plots.panels import overview
from rarely.plots.trajectories import paths, tree

__all__ = [
    "convergence", "curve", "density", "importance", "levels", "overview", "paths", "samples", "tail", "tree",
]  # fmt: skip
