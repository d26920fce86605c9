"""A fitted committor, in a form that is cheap to evaluate and can be printed and saved.

It is a single-index model: log h(x) = g(s(x)), where the link g is piecewise linear, and the index s is the
event's guide, or a sum of ramp functions of the state's numbers and of products of two such.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rarely import checks, jit
from rarely.backends.particles import LARGEST, Particles
from rarely.models import states
from rarely.results.sketch import located

MOST_KNOTS = 64
NO_INPUT = -1


@dataclass(frozen=True, repr=False)
class LearnedGuide:
    """A committor, the probability of the event from a state, as the pilot fits it for `GuidedSplitting`.

    Its logarithm is piecewise linear in an index, and constant beyond the first and the last knot.

    Parameters
    ----------
    knots : sequence of float
        Up to 64 increasing values of the index.
    logs : sequence of float
        The natural logarithm of the committor at each knot.
    terms : sequence of tuple, optional
        With none, the index is the event's guide, or else its score, negated for `below`. Otherwise it is
        the sum of the terms. A term is a coefficient followed by one or two ramps, which multiply it. A ramp
        ``input, low, high`` runs from -1 to 1 as its input runs from low to high. Input 0 is the index
        without terms, and the others are the state's numbers, in order.

    Examples
    --------
    A committor that rises from exp(-11) at the score -2 to 1 at the score 9:

    >>> rarely.LearnedGuide(knots=[-2, 9], logs=[-11, 0])
    LearnedGuide(knots=(-2.0, 9.0), logs=(-11.0, 0.0))
    """

    knots: tuple[float, ...]
    logs: tuple[float, ...]
    terms: tuple[tuple[float, ...], ...] = ()

    def __post_init__(self) -> None:
        for name in ("knots", "logs"):
            object.__setattr__(self, name, checks.numbers(name, getattr(self, name)))
        object.__setattr__(self, "terms", tuple(checks.numbers("a term", term) for term in self.terms))
        if not 1 <= len(self.knots) == len(self.logs) <= MOST_KNOTS or (np.diff(self.knots) <= 0).any():
            raise ValueError(
                f"knots must be up to {MOST_KNOTS} increasing numbers, with one of logs for each"
            )
        for term in self.terms:
            if len(term) not in (4, 7) or min(term[1::3]) < 0 or (np.array(term[2::3]) >= term[3::3]).any():
                raise ValueError(
                    f"a term must be a coefficient and one or two of input, low, high, not {term}"
                )

    def __repr__(self) -> str:
        terms = f", terms={self.terms}" if self.terms else ""
        return f"LearnedGuide(knots={self.knots}, logs={self.logs}{terms})"

    @cached_property
    def _link(self) -> np.ndarray:
        """The knots, and the value at each and the slope after it."""
        return np.array([self.knots, self.logs, np.append(np.diff(self.logs) / np.diff(self.knots), 0.0)])

    @cached_property
    def _table(self) -> np.ndarray:
        return term_table(self.terms)


def log_committors_and_bins(guide: LearnedGuide, particles: Particles) -> tuple[np.ndarray, np.ndarray]:
    """For each particle, the guide's value, and the last knot at or under its index."""
    index = particles.guide
    if guide.terms:
        inputs = inputs_of(index, particles.states)
        if (needed := guide._table[:, 1::3].max()) >= len(inputs):
            raise ValueError(
                f"the learned guide is for states of {needed:.0f} numbers, not {len(inputs) - 1}"
            )
        index = summed(guide._table, inputs)
    return _interpolate(guide._link, index)


def log_committor(guide: LearnedGuide, inputs: np.ndarray) -> np.ndarray:
    """The guide's value for each column of `inputs`."""
    return np.interp(summed(guide._table, inputs) if guide.terms else inputs[0], guide.knots, guide.logs)


def inputs_of(guides: np.ndarray, batch: np.ndarray) -> np.ndarray:
    """One row an input, and one column a particle."""
    return np.vstack([guides, states.coordinates(batch).T])


def term_table(terms: Iterable[Sequence[float]]) -> np.ndarray:
    return np.array([(*term, NO_INPUT, 0.0, 1.0)[:7] for term in terms], float).reshape(-1, 7)


@jit.cached
def _interpolate(link: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Several times faster than `np.interp`, and it tells the bins too."""
    knots, logs, slopes = link[0], link[1], link[2]
    bins, values = located(knots, index), np.empty(len(index))
    for i in range(len(index)):
        beyond = index[i] - knots[bins[i]]
        beyond = beyond if beyond > 0 else 0.0
        values[i] = logs[bins[i]] + slopes[bins[i]] * (beyond if beyond < LARGEST else 0.0)
    return values, bins


@jit.cached
def summed(table: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    total = np.zeros(inputs.shape[1])
    for row in range(len(table)):
        coefficient, first, low, high, second, other_low, other_high = table[row]
        values, others = inputs[int(first)], inputs[max(int(second), 0)]
        middle, scale = low / 2 + high / 2, 2 / (high - low)
        other_middle, other_scale = other_low / 2 + other_high / 2, 2 / (other_high - other_low)
        for i in range(len(total)):
            term = coefficient * _clipped((values[i] - middle) * scale)
            total[i] += (
                term if second == NO_INPUT else term * _clipped((others[i] - other_middle) * other_scale)
            )
    return total


@jit.cached
def _clipped(value: float) -> float:
    """NaN, which a decided particle may hold, becomes -1."""
    value = value if value > -1.0 else -1.0
    return value if value < 1.0 else 1.0
