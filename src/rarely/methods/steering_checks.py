"""Checks of the tables that `SteeredSplitting` is given. Each returns its table as tuples."""

import math
from typing import Any

import numpy as np

from rarely import checks
from rarely.backends.draws.slots import KINDS, MOST_SLOTS, TAIL_BINS
from rarely.backends.draws.stream import EXPONENTIAL, NORMAL
from rarely.backends.draws.tilts import MOST_UNIFORM_TILT
from rarely.errors import brief
from rarely.methods.cells import INDEX, MOST_NUMBERS, OWN_INPUTS

Table = tuple[tuple[float, ...], ...]
Law = tuple[Any, ...]


def checked_table(name: str, given: Any, rows: int | None = None, columns: int | None = None) -> Table:
    return tuple(map(tuple, _array(name, given, rows, columns).tolist()))


def _array(name: str, given: Any, rows: int | None, columns: int | None) -> np.ndarray:
    try:
        table = np.array(given, float)
    except (TypeError, ValueError):
        table = np.array(math.nan)
    if table.shape == (0,):
        table = table.reshape(0, columns or 0)
    if table.ndim != 2 or not np.isfinite(table).all():
        raise ValueError(f"{name} must be rows of finite numbers, all of one length, not {brief(given)}")
    if rows not in (None, len(table)):
        raise ValueError(f"{name} must have {rows} rows, not {len(table)}")
    if columns not in (None, table.shape[1]):
        raise ValueError(f"the rows of {name} must each have {columns} numbers")
    return table


def _is_input(number: float) -> bool:
    return number.is_integer() and 0 <= number < OWN_INPUTS + MOST_NUMBERS


def checked_splits(given: Any, cells: int) -> Table:
    if not cells:
        raise ValueError("logs must have an entry for each cell, and there is at least one")
    splits = _array("splits", given, cells - 1, 4)
    numbers, ways, places = splits[:, 0], splits[:, 2:], np.arange(cells - 1)[:, None]
    lead_on = ((-cells <= ways) & (ways < 0)) | ((places < ways) & (ways < cells - 1))
    sound = (numbers >= INDEX) & (numbers < OWN_INPUTS + MOST_NUMBERS) & lead_on.all(axis=1)
    if len(bad := np.flatnonzero(~sound | (splits[:, [0, 2, 3]] % 1).any(axis=1))):
        raise ValueError(
            f"split {bad[0]} must name an input, and two later splits or cells: {splits[bad[0]].tolist()}"
        )
    return tuple(
        zip(numbers.astype(int).tolist(), splits[:, 1].tolist(), *ways.T.astype(int).tolist(), strict=True)
    )


def _checked_slots(name: str, given: Any) -> tuple[int, ...]:
    slots = tuple(checks.count(f"each of the slots of {name}", count, 0) for count in given)
    if max(slots) > MOST_SLOTS:
        raise ValueError(f"{name} may have at most {MOST_SLOTS} slots of a kind")
    return slots


def checked_tilts(given: Law, cells: int) -> tuple[tuple[int, ...], Table]:
    if len(given) != 2 or np.shape(given[0]) != (len(KINDS),):
        raise ValueError("tilts must be slots (four counts) and a table")
    slots = _checked_slots("tilts", given[0])
    table = checked_table("the table of tilts", given[1], columns=sum(slots) or None)
    if len(table) not in (1, cells) or not table[0]:
        raise ValueError(
            f"the table of tilts must have one row of numbers, or one for each of the {cells} cells"
        )
    tilts, kinds = np.array(table), np.repeat(KINDS, slots) if any(slots) else -1
    if ((kinds == EXPONENTIAL) & (tilts >= 1)).any():
        raise ValueError("the tilt of an exponential must be under 1")
    if ((kinds != EXPONENTIAL) & (kinds != NORMAL) & (abs(tilts) > MOST_UNIFORM_TILT)).any():
        raise ValueError(f"the tilt of a uniform or of a move must be within {MOST_UNIFORM_TILT:g} of 0")
    return slots, table


def checked_law(name: str, given: Law, rows: int) -> Law:
    if len(given) != 4 or len(given[0]) != len(KINDS):
        raise ValueError(f"{name} must be slots (four counts), histograms, shifts and tail_shares")
    slots = _checked_slots(name, given[0])
    histograms = checked_table(f"the histograms of {name}", given[1], sum(slots), TAIL_BINS)
    shifts = checked_table(f"the shifts of {name}", given[2], rows, sum(slots))
    shares = checked_table(f"the tail_shares of {name}", given[3], rows, sum(slots))
    if any(min(row) < 0 or not max(row) for row in histograms):
        raise ValueError(f"each histogram of {name} must hold some weight, and none under 0")
    if not all(0 <= share < 1 for row in shares for share in row):
        raise ValueError(f"the tail_shares of {name} must be at least 0, and under 1")
    return slots, histograms, shifts, shares


def checked_cycles(burn_in: float, span: float, usual: Any) -> tuple[float, float, Table]:
    bounds = checked_table("usual", usual, columns=3)
    if not bounds or not all(_is_input(number) and low <= high for number, low, high in bounds):
        raise ValueError(f"usual must list an input with its least and its greatest value, not {usual!r}")
    times = checks.positive("burn_in", burn_in), checks.positive("span", span)
    return *times, tuple((int(number), low, high) for number, low, high in bounds)
