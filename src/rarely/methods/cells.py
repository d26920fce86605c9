"""Cells: the leaves of a decision tree over a particle's numbers, on which a committor is constant.

A tree can hold separate routes and discrete regimes, and ignores the numbers that have no bearing. It may
also split on one weighted sum of them, along which the committor mostly grows.
"""

from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np

from rarely import jit
from rarely.backends.particles import Particles
from rarely.models import states

INDEX, SCORE, GUIDE, CLOCK, OWN_INPUTS = range(-1, 4)  # the state's numbers come after these
MOST_NUMBERS = 256  # of a state; the cells cannot tell later ones apart
_BLOCK = 64


def inputs_of(particles: Particles, width: int) -> np.ndarray:
    """The first `width` inputs, one row a particle. Those that a state lacks are 0."""
    inputs = np.zeros((len(particles), width))
    inputs[:, SCORE], inputs[:, GUIDE], inputs[:, CLOCK] = particles.score, particles.guide, particles.clock
    if not (room := width - OWN_INPUTS) or not len(particles):
        return inputs
    if (batch := _lined_up(particles.states)).dtype == object:
        for row, state in zip(inputs, batch, strict=True):
            numbers = _numbers_in(state, room)
            row[OWN_INPUTS : OWN_INPUTS + len(numbers)] = numbers
    else:
        columns = states.coordinates(batch)[:, :room]
        inputs[:, OWN_INPUTS : OWN_INPUTS + columns.shape[1]] = columns
    return inputs


def width_of(particles: Particles) -> int:
    """How many inputs these particles have."""
    if (batch := _lined_up(particles.states)).dtype != object:
        return OWN_INPUTS + min(states.coordinates(batch[:1]).shape[1], MOST_NUMBERS)
    return OWN_INPUTS + max(len(_numbers_in(state, MOST_NUMBERS)) for state in particles.states)


def _lined_up(batch: np.ndarray) -> np.ndarray:
    """Plain Python keeps even numbers as objects."""
    if batch.dtype == object and states.is_numeric(batch[0]):
        with suppress(ValueError):  # arrays may differ in length
            return np.array(batch.tolist())
    return batch


def _numbers_in(state: Any, most: int) -> list[float]:
    """Breadth first, so that a list which grows moves no number outside it. Its length is one of them."""
    numbers: list[float] = []
    waiting = deque(_parts_of(state) or [state])
    for _ in range(4 * most):  # objects may refer to each other
        if not waiting or len(numbers) == most:
            break
        if states.is_number(part := waiting.popleft()):
            numbers.append(min(max(part.real, -1e300), 1e300))
        else:
            numbers += [len(part)] if isinstance(part, list | deque | set) else []
            waiting += _parts_of(part)
    return numbers


def _parts_of(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        return value.ravel()[:MOST_NUMBERS].tolist()
    if isinstance(value, tuple | list | deque):
        return list(value)[:MOST_NUMBERS]
    if isinstance(value, Mapping):
        return list(value.values())[:MOST_NUMBERS]
    if callable(value):
        return []
    if is_dataclass(value):
        return [getattr(value, field.name, None) for field in fields(value)]
    return list(getattr(value, "__dict__", {}).values())


class Tree(NamedTuple):
    """A split is an input, a threshold, and where to go up to it and past it: a later split, or -1 - a cell.

    The input `INDEX` is the sum of the others, times `index`.
    """

    splits: np.ndarray = np.empty((0, 4))
    index: np.ndarray = np.empty(0)  # type: ignore[assignment]

    @property
    def size(self) -> int:
        return len(self.splits) + 1

    @property
    def width(self) -> int:
        """Of the inputs that it reads."""
        return max(int(self.splits[:, 0].max(initial=0)) + 1, len(self.index), OWN_INPUTS)

    def cells(self, inputs: np.ndarray) -> np.ndarray:
        return _cells(self.splits, self.index, inputs)  # type: ignore[no-any-return]


@jit.cached
def _cells(splits: np.ndarray, index: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    cells, numbers = np.zeros(len(inputs), np.int64), np.empty((_BLOCK, inputs.shape[1] + 1))
    for first in range(0, len(inputs) if len(splits) else 0, _BLOCK):
        block = inputs[first : first + _BLOCK]
        for row in range(len(block)):
            total = 0.0
            for column in range(len(index)):
                total += index[column] * block[row, column] if index[column] else 0.0
            numbers[row, 0] = total
            for column in range(block.shape[1]):
                numbers[row, column + 1] = block[row, column]
        _descend(splits, numbers, cells[first : first + _BLOCK])
    return cells


@jit.cached
def _descend(splits: np.ndarray, numbers: np.ndarray, nodes: np.ndarray) -> None:
    """All rows go down a level at a time, so that none waits for a load or takes a wrong branch.

    `numbers` has the inputs from `INDEX` on. `nodes` begin at the root, and end as cells.
    """
    waiting, count = np.arange(len(nodes)).astype(np.uint32), len(nodes)
    while count:
        left = 0
        for k in range(count):
            row = waiting[k]
            node = np.uint32(nodes[row])
            is_upper = numbers[row, np.uint32(splits[node, 0] - INDEX)] > splits[node, 1]
            nodes[row] = splits[node, np.uint32(2 + is_upper)]
            waiting[np.uint32(left)] = row
            left += nodes[row] >= 0
        count = left
    for row in range(len(nodes)):
        nodes[row] = -1 - nodes[row]
