"""Fitting exponential tilts, by rounds of the cross-entropy method (Rubinstein 1999).

Where the event comes by many ordinary steps, one tilt often serves a path for most of its way. Selections can
then be few, and a step costs little more than a plain one. The first tilt is read off the committor's fit. Each
trial's paths to the event give the next, whose mean draws are theirs (for a Jump: Daigle et al. 2011).

A part of the tree gets a tilt of its own only where it differs by more than the largest of so many chance
errors would (the universal threshold of Donoho and Johnstone 1994).
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtr

from rarely.backends.draws.stream import EXPONENTIAL, NORMAL
from rarely.backends.draws.tilts import MOST_UNIFORM_TILT
from rarely.backends.steering import NO_SLOTS, Slots, Tilts
from rarely.methods.cells import Tree
from rarely.methods.steered_splitting import SteeredSplitting
from rarely.tuning.steering.committor import Committor
from rarely.tuning.steering.laws import pooled
from rarely.tuning.steering.sample import Reactive

_MOST_CHANGE = math.log(4)  # of a rate in one round, since a move that no path made is still needed
_MOST_MEAN = 50.0  # of an exponential


def first_tilts(fit: Committor, slots: Slots, has_deadline: bool) -> Tilts | None:
    """One for all cells. `slots` are those of the exploration. None if nothing is drawn."""
    draws, kinds = fit.sample.draws, Tilts(slots, np.empty((0, 0))).kinds
    uses = fit.fluxes @ draws.uses
    means = _shifted_means(kinds, fit.fluxes @ draws.sums / np.maximum(uses, 1e-300))
    if draws.moves.shape[1]:
        made = fit.fluxes @ draws.moves
        usual = (np.bincount(fit.cells, fit.fluxes)[fit.cells] * fit.chances) @ draws.moves
        factors = np.where(usual > 0, made / np.maximum(usual, 1e-300), 1.0) / (
            means[0] if has_deadline else 1
        )
        return Tilts(NO_SLOTS, np.log(np.clip(factors, *np.exp([-2 * _MOST_CHANGE, 2 * _MOST_CHANGE])))[None])
    used = tuple(len(np.trim_zeros(uses[kinds == kind], "b")) for kind in range(len(slots)))
    kept = np.concatenate([np.arange(count) < some for count, some in zip(slots, used, strict=True)])
    return Tilts(used, _with_means(kinds[kept], means[kept])[None]) if any(used) else None


def refitted(tilts: Tilts, tree: Tree, reactive: Reactive) -> Tilts:
    """From the paths of a trial under `tilts`."""
    assert reactive.draws is not None
    cells, weights = tree.cells(reactive.inputs), reactive.weights / reactive.weights.sum()
    sums, uses = reactive.draws.sums, reactive.draws.uses
    if tilts.moves:  # the integrals of the model's own rates
        uses = uses / np.resize(tilts.laws, (tree.size, tilts.moves))[cells]

    def by_cell(factors: np.ndarray, table: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(cells, factors * column, tree.size) for column in table.T]).T

    sums, counts = by_cell(weights, sums), np.maximum(by_cell(weights, uses), 1e-150)
    means, totals, parents, depths = pooled(tree.splits, sums / counts, counts)
    squares = pooled(tree.splits, sums, by_cell(weights**2, uses))[1]
    threshold = 2 * math.log(means.size + 1)
    if tilts.moves:
        earlier = np.log(tilts.laws).mean(axis=0)
        least, most = np.exp(earlier - _MOST_CHANGE), np.exp(earlier + _MOST_CHANGE)
        means[0] = np.where(squares[0] > 0, np.clip(means[0], least, most), 1.0)
    else:
        means[0] = np.where(squares[0] > 0, means[0], _shifted_means(tilts.kinds, 0 * means[0]))
    for level in depths[1:]:
        inherited = means[parents[level]]
        change, wider = means[level] - inherited, np.maximum(means[level], inherited)
        variances = wider if tilts.moves else _variances(tilts.kinds, wider)
        clearness = change**2 * totals[level] ** 2 / np.maximum(variances * squares[level], 1e-300)
        kept = (squares[level] > 0) * (1 - threshold / np.maximum(clearness, threshold))
        means[level] = inherited + kept * change
    means = means[len(tree.splits) :]
    return Tilts(tilts.slots, np.log(means) if tilts.moves else _with_means(tilts.kinds, means))


def tilted_method(steered: SteeredSplitting, tilts: Tilts, particles: int, steps: int) -> SteeredSplitting:
    """With the committor and the start of `steered`."""
    table = tilts.tilts.round(4) + 0.0
    table = table[:1] if (table == table[0]).all() else table
    return replace(
        steered,
        particles=particles,
        steps=steps,
        draws=None,
        factors=None,
        tilts=(tilts.slots, table.tolist()),
    )


def _shifted_means(kinds: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Of the numbers of these kinds, when the standard normals that they are made from are shifted."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    of_exponentials = -log_ndtr(-(shifts[:, None] + nodes)) @ (weights / weights.sum())
    return np.select(
        [kinds == NORMAL, kinds == EXPONENTIAL], [shifts, of_exponentials], ndtr(shifts / 2**0.5)
    )


def _with_means(kinds: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The tilts under which numbers of these kinds have these means."""
    grid = np.linspace(-MOST_UNIFORM_TILT, MOST_UNIFORM_TILT, 2000)
    of_uniforms = np.interp(means, -1 / np.expm1(-grid) - 1 / grid, grid)
    of_exponentials = 1 - 1 / np.clip(means, 1 / _MOST_MEAN, _MOST_MEAN)
    return np.select([kinds == NORMAL, kinds == EXPONENTIAL], [means, of_exponentials], of_uniforms)


def _variances(kinds: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Of such numbers, or for a uniform no less."""
    return np.where(kinds == NORMAL, 1.0, np.where(kinds == EXPONENTIAL, means**2, 1 / 12))
