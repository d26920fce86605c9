"""A fitted chance of success, in a form that is cheap to evaluate and can be printed and saved."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rarely import checks, jit
from rarely.backends.particles import Particles
from rarely.models import states

MOST_KNOTS = 64
NO_INPUT = -1


@dataclass(frozen=True, repr=False)
class LearnedGuide:
    """The log of the chance of success is piecewise linear in an index, with the values `logs` at `knots`.

    With no `terms` the index is the event's guide. Otherwise it is their sum. A term is a coefficient
    followed by one or two ramps, which multiply it. A ramp `input, low, high` runs from -1 to 1 as its
    input runs from low to high, where input 0 is the event's guide and the rest are the state's numbers.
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

    def _index(self, particles: Particles) -> np.ndarray:
        if not self.terms:
            return particles.guide
        inputs = inputs_of(particles.guide, particles.states)
        if (needed := self._table[:, 1::3].max()) >= len(inputs):
            raise ValueError(
                f"the learned guide is for states of {needed:.0f} numbers, not {len(inputs) - 1}"
            )
        return summed(self._table, inputs)


def log_committor(guide: LearnedGuide, inputs: np.ndarray) -> np.ndarray:
    """The guide's value for each column of `inputs`."""
    return np.interp(summed(guide._table, inputs) if guide.terms else inputs[0], guide.knots, guide.logs)


def inputs_of(guides: np.ndarray, batch: np.ndarray) -> np.ndarray:
    """One row an input, and one column a particle."""
    return np.vstack([guides, states.coordinates(batch).T])


def term_table(terms: Any) -> np.ndarray:
    return np.array([(*term, NO_INPUT, 0.0, 1.0)[:7] for term in terms], float).reshape(-1, 7)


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
