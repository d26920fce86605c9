"""The picture on the first page."""

import numpy as np
from matplotlib.figure import Figure

import rarely


def first_estimate() -> Figure:
    result = rarely.gallery.get("drifted-walk").solve(rtol=0.02, seed=1, paths=200)
    thresholds = np.arange(2.0, 13.0)
    exact = [rarely.gallery.get("drifted-walk", threshold=threshold).exact for threshold in thresholds]
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    rarely.plots.tail(result, thresholds, reference=exact, ax=left)
    rarely.plots.paths(result, most=25, ax=right)
    return figure


ITEMS = [first_estimate]
