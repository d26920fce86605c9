"""The stored names of all that a result file takes from our objects whole. docs/files.md has the format.

The strings are the format, and never change. When an attribute is renamed, only its keyword here is.
"""

import numpy as np

from rarely.io.layout import Layout
from rarely.results.curves import Law
from rarely.results.intervals import Precision
from rarely.results.sketch import Sketch

PRECISION = Layout(
    Precision,
    {"log_bound", "open"},
    log_value=("log_value", float),
    variance=("variance", float),
    degrees_of_freedom=("freedom", float),
    effective_size=("carriers", float),
    log_ceiling=("log_ceiling", float),
    hits=("hits", int),
    trials=("trials", int),
    log_bound=("log_bound", float),
    is_open=("open", int),
)
LAW = Layout(
    Law,
    sizes=("sizes", np.ndarray),
    drift=("drift", float),
    sign=("sign", float),
    target=("target", float),
    covered_to=("covered_to", float),
)
SKETCH = Layout(
    Sketch, knots=("knots", np.ndarray), log_scales=("log_scales", np.ndarray), masses=("masses", np.ndarray)
)
# The fields of `Result.stages`, which are public.
STAGES = ("level", "log10", "ancestors", "calls")

# The only classes that a file can have built, by their public names, with the arguments that they first had.
# An argument that is added later stays out of this table: it is stored where it is given.
METHODS = {
    "AdaptiveSplitting": ("particles", "proposal", "keep"),
    "Bump": ("mean", "weight", "spread", "axes", "spreads"),
    "FixedEffort": ("particles", "proposal", "levels", "selection"),
    "FixedSplitting": ("particles", "proposal", "levels", "factors", "roulette"),
    "Genealogical": ("particles", "proposal", "alpha", "beta", "potential", "every", "resampling"),
    "GuidedSplitting": (
        *("particles", "guides", "steps", "clocks", "efforts", "reserve"),
        *("starts", "caution", "temperatures", "hottest"),
    ),
    "HalfSpaces": ("normals", "distances", "copies"),
    "ImportanceSampling": ("particles", "proposal"),
    "LastParticle": ("particles", "proposal"),
    "LearnedGuide": ("knots", "logs", "terms"),
    "MonteCarlo": ("particles",),
    "NormalMixture": ("bumps",),
    "Restart": ("particles", "levels", "factors", "burn_in", "window", "lookahead"),
    "SteeredSplitting": (
        *("particles", "logs", "splits", "index", "steps", "efforts", "draws"),
        *("start_draws", "factors", "even_share", "tilts", "cycles"),
    ),
    "Surrogate": ("points", "scores", "lengths", "amplitude", "noise", "trend", "origin", "scale"),
    "SurrogateSampling": ("particles", "proposal", "surrogate", "candidates"),
}
