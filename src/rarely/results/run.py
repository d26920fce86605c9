"""The record of one run."""

from dataclasses import dataclass, field

import numpy as np

from rarely.results.likeliest import NO_SAMPLES
from rarely.results.paths import Candidate
from rarely.results.sketch import Outcomes

SMALL_EFFECTIVE_SIZE = 6.0
STAGE = np.dtype([("level", "f8"), ("log10", "f8"), ("ancestors", "f8"), ("calls", "i8")])


@dataclass(eq=False)
class Run:
    log_probability: float
    variance: float  # relative
    degrees_of_freedom: float
    concentration: float  # the sum of squared shares, over groups or over independent weights
    fourths: float  # the sum of the fourth powers of the independent weights' shares
    particles: int
    independent: bool
    hits: int | None  # of plain Monte Carlo
    drift: float  # see `variance.without_drift`
    shares: np.ndarray  # of the estimate, by group
    durations: np.ndarray  # by group: the mean clock of its hits, times its share
    log_ceiling: float  # the weight of the highest outcome
    lowest: float  # this and `highest` are outcomes, times the event's sign
    highest: float
    calls: int
    propagations: int
    outcomes: Outcomes
    candidates: list[Candidate]
    stages: np.ndarray
    notes: tuple[str, ...]
    means: dict[str, np.ndarray] = field(default_factory=dict)
    likeliest: np.ndarray = field(default_factory=NO_SAMPLES.copy)  # of a static event: see `likeliest`
    # The independent weights that the estimate sums, of hits or else of groups: see `pareto`.
    summands: int = 0
    log_largest: np.ndarray = field(default_factory=lambda: np.empty(0))
