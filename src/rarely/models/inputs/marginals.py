"""The map from standard normal space to independent inputs: x = F^-1(Phi(z)), input by input.

Going through Phi(z) would lose the upper tail past z = 8, and SciPy's quantiles are slow. So each
distinct law is tabulated once, as cubic pieces in z, and a uniform grid over z finds the piece.
Normal and lognormal inputs need no table.
"""

import warnings
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from rarely.jit import cached
from rarely.models.inputs.laws import Law, read
from rarely.models.inputs.quantiles import HUGE, REACH, Pieces, fit
from rarely.models.inputs.tails import with_integrated_tails

_INPUT = np.dtype(
    [("location", "f8"), ("scale", "f8"), ("grid", "i8"), ("stretch", "f8"), ("round_up", "?")],
    align=True,
)
_NORMAL, _LOGNORMAL = -1, -2  # in place of a grid
_CANCELLING = 9.0  # a tail that ends before this z is likely 1 less the rest, and the density does better
_EDGE = REACH + 1  # every grid runs from -_EDGE to _EDGE


class Table(NamedTuple):
    # A record an input. Its cells begin at `grid`; `stretch` turns z into cells, or into a lognormal's log.
    inputs: np.ndarray
    cells: np.ndarray  # the first piece that reaches into each cell
    pieces: np.ndarray  # a row a piece: its first z, 1 / its width, and four coefficients
    exact: np.ndarray  # a row an input: the lowest and highest z between which the map is exact


def tabulate(distributions: Iterable[Any], labels: Sequence[str] = ()) -> Table:
    """The table for a list of frozen SciPy distributions.

    Within `exact`, x is right to rounding or to about 1e-8 in z (up to 1e-4 at its ends, if SciPy's own
    tail is noisy). Outside it x is approximate, and in the end constant: see `beyond`.
    """
    if isinstance(distributions, str) or not isinstance(distributions, Iterable):
        raise TypeError(f"inputs must be a list of frozen scipy.stats distributions, not {distributions!r}")
    distributions = list(distributions)  # keeps each alive, since some laws are told apart by identity
    if not distributions:
        raise ValueError("inputs must hold at least one distribution")
    inputs = np.zeros(len(distributions), _INPUT)
    exact = np.tile([-np.inf, np.inf], (inputs.size, 1))
    cells, rows = [np.empty(0, np.int32)], [np.empty((0, 6))]
    known: dict[Hashable, tuple[Pieces, int, int]] = {}
    for i, distribution in enumerate(distributions):
        label = labels[i] if labels else f"inputs[{i}]"
        law, location, scale = read(label, distribution)
        if law is None:
            inputs[i] = location, scale, _NORMAL, 0, False
            continue
        if law.log_spread:
            inputs[i] = location, scale, _LOGNORMAL, law.log_spread, False
            exact[i, 1] = np.log(HUGE) / law.log_spread
            continue
        if law.key not in known:
            pieces = _fit(label, law)
            cells_per_unit = min(len(pieces.cubics) // 4 + 16, 2048)
            known[law.key] = pieces, sum(map(len, cells)), cells_per_unit
            cells.append(_grid(pieces.breaks, cells_per_unit) + sum(map(len, rows)))
            rows.append(_rows(pieces))
        pieces, grid, cells_per_unit = known[law.key]
        inputs[i] = location, scale, grid, cells_per_unit, pieces.round_up
        exact[i] = pieces.exact
    return Table(inputs, np.concatenate(cells), np.concatenate(rows), exact)


def _fit(name: str, law: Law) -> Pieces:
    # The search goes on until SciPy overflows or loses its accuracy; the exact range records where.
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            pieces = fit(with_integrated_tails(law) if law.slow_tails else law)
        except (ArithmeticError, RuntimeError, ValueError) as error:
            raise ValueError(f"{name} cannot be mapped from a normal variable: {error}") from error
        if not (law.discrete or law.slow_tails) and _reach(pieces) < _CANCELLING:
            with suppress(ArithmeticError, RuntimeError, ValueError):
                return max(pieces, fit(with_integrated_tails(law)), key=_reach)
    return pieces


def _reach(pieces: Pieces) -> float:
    return min(-pieces.exact[0], pieces.exact[1])


def _grid(breaks: np.ndarray, cells_per_unit: int) -> np.ndarray:
    cell_of_break = ((breaks + _EDGE) * cells_per_unit).astype(int)
    return np.searchsorted(cell_of_break, np.arange(2 * _EDGE * cells_per_unit + 2)).astype(np.int32)


def _rows(pieces: Pieces) -> np.ndarray:
    starts = np.append(-_EDGE, pieces.breaks)
    widths = np.diff(starts, append=_EDGE)
    return np.column_stack([starts, 1 / np.maximum(widths, 1e-300), pieces.cubics])


@cached
def map_row(table: Table, z: np.ndarray, x: np.ndarray) -> None:
    """Fill x with the inputs that the standard normals z stand for. Lengths are not checked."""
    inputs, cells, pieces, _ = table
    for i in range(z.size):
        entry, value = inputs[i], z[i]
        if entry["grid"] == _LOGNORMAL:
            value = np.exp(entry["stretch"] * value)
        elif entry["grid"] != _NORMAL and not np.isnan(value):
            value = min(max(value, -_EDGE), _EDGE)
            # Unsigned indices spare Numba's test for negative ones.
            cell = entry["grid"] + int((value + _EDGE) * entry["stretch"])
            first, last = cells[np.uint64(cell)], cells[np.uint64(cell + 1)]
            while first < last:
                middle = (first + last + 1) >> 1
                if pieces[np.uint64(middle), 0] <= value:
                    first = middle
                else:
                    last = middle - 1
            row = np.uint64(first)
            t = (value - pieces[row, 0]) * pieces[row, 1]
            value = pieces[row, 2] + t * (pieces[row, 3] + t * (pieces[row, 4] + t * pieces[row, 5]))
            if entry["round_up"]:
                value = np.ceil(value)
        x[i] = entry["location"] + entry["scale"] * value


@cached
def _map_rows(table: Table, z: np.ndarray, x: np.ndarray) -> None:
    for row in range(len(z)):
        map_row(table, z[row], x[row])


def map_rows(table: Table, z: np.ndarray) -> np.ndarray:
    """The inputs for a batch of standard normals, one row a particle."""
    z = _batch(table, z)
    x = np.empty_like(z)
    _map_rows(table, z, x)
    return x


def beyond(table: Table, z: np.ndarray) -> np.ndarray:
    """For each row of a batch, whether some input lies outside the range in which its map is exact."""
    z = _batch(table, z)
    return np.logical_or.reduce((z < table.exact[:, 0]) | (z > table.exact[:, 1]), axis=1)


def _batch(table: Table, z: np.ndarray) -> np.ndarray:
    z = np.ascontiguousarray(z, dtype=float)
    if z.ndim != 2 or z.shape[1] != table.inputs.size:
        raise ValueError(f"z must have the shape (particles, {table.inputs.size}), not {z.shape}")
    return z
